"""The interlaced series: a map step, then an image step, each kept only if its residual falls."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ir2d2_core.physics.pixelwise import TINY, energy
from ir2d2_core.physics.problem import Problem, coarse, map_residual

DESCENT = 0.99
"""The paper's ζ: an update must bring the energy of its residual below this share of what it was."""


@dataclass(frozen=True)
class Iteration:
    """What one iteration of a series did."""

    image_residual: float
    """‖r‖ after it, over that of the back-projection: the paper's RDR."""
    map_residual: float
    """‖r̄‖ after it, over that after the first iteration."""
    image_accepted: bool
    maps_accepted: bool
    """False also where no map step ran, as in the default method's first iteration."""


@dataclass(frozen=True)
class Estimate:
    """An image and its maps. Each residual is computed when first asked for, and once only."""

    problem: Problem
    image: Tensor
    """(y, x)."""
    maps: Tensor
    """(coils, y, x), of root sum of squares 1."""
    blank: bool = False
    """Whether this is the zero image that a series starts from."""
    known_residuals: Tensor | None = None
    """The coil residuals, where the caller has them at no cost."""
    memory: Tensor | None = None
    """What the last image network left for the next."""

    @classmethod
    def start(cls, problem: Problem, maps: Tensor) -> "Estimate":
        """The zero image with maps (coils, y, x)."""
        return cls(problem, torch.zeros_like(maps[0]), maps, blank=True)

    @cached_property
    def coil_residuals(self) -> Tensor:
        """(coils, y, x)."""
        if self.blank:
            return self.problem.back_projections
        if self.known_residuals is not None:
            return self.known_residuals
        return self.problem.coil_residuals(self.image, self.maps)

    @cached_property
    def image_residual(self) -> Tensor:
        """The paper's r, (y, x)."""
        return self.problem.image_residual(self.coil_residuals, self.maps)

    @cached_property
    def coarse_image(self) -> Tensor:
        """(y, x) on the maps' grid."""
        return coarse(self.image)

    @cached_property
    def coarse_residuals(self) -> Tensor:
        """(coils, y, x) on the maps' grid."""
        return coarse(self.coil_residuals)

    @cached_property
    def central_residuals(self) -> Tensor:
        """Fᴴ D M (y_l − F(s_l x)), (coils, y, x): by the problem's `centre`, or else on the maps' grid."""
        centre = self.problem.centre
        return self.coarse_residuals if centre is None else centre.coil_residuals(self.image, self.maps)

    def map_energy(self, through: "Estimate") -> Tensor:
        """Σ‖r̄_l‖², seen through the image of an estimate."""
        image = through.coarse_image if self.problem.centre is None else through.image
        return energy(map_residual(self.central_residuals, image).contiguous())


Step = Callable[[Estimate], Estimate]
"""Proposes a better estimate. A map step may rescale the image, to keep maps × image as fitted."""

Stage = tuple[Step | None, Step]
"""The map step, if any, and the image step of one iteration."""


def update_maps(estimate: Estimate, step: Step | None, *, always: bool = False) -> Estimate:
    """The step's proposal if the map residual falls enough, or `always`; else `estimate` itself."""
    if step is None:
        return estimate
    proposal = step(estimate)
    falls = _falls(estimate.map_energy(estimate), proposal.map_energy(estimate))
    return proposal if always or falls else estimate


def update_image(estimate: Estimate, step: Step, *, always: bool = False) -> Estimate:
    """The step's proposal if the image residual falls enough, or `always`; else `estimate` itself."""
    proposal = step(estimate)
    falls = _falls(energy(estimate.image_residual), energy(proposal.image_residual))
    return proposal if always or falls else estimate


def run_series(
    estimate: Estimate,
    stages: Iterable[Stage],
    observe: Callable[[Estimate], None] | None = None,
    *,
    conditions: bool = True,
    maps_first: bool = False,
) -> tuple[Estimate, tuple[Iteration, ...]]:
    """Run the iterations from `estimate`, and return the last estimate and the history.

    Args:
        conditions: whether updates are rejected when their residuals do not fall. Those of a blank
            estimate, and the first of the image, never are.
        maps_first: take the map step even while there is no image.

    Raises:
        FloatingPointError: a step proposed values that are not finite.
    """
    back_projection = energy(Estimate.start(estimate.problem, estimate.maps).image_residual)
    energies, decisions = [], []
    for index, (map_step, image_step) in enumerate(stages):
        map_step = map_step if maps_first or not estimate.blank else None
        mapped = update_maps(estimate, map_step, always=estimate.blank or not conditions)
        updated = update_image(mapped, image_step, always=index == 0 or not conditions)
        decisions.append((updated is not mapped, mapped is not estimate))
        estimate = updated
        if observe:
            observe(estimate)
        energies.append(torch.stack([energy(estimate.image_residual), estimate.map_energy(estimate)]))
    reference = torch.stack([back_projection, energies[0][1]])
    ratios = (torch.stack(energies) / (reference + TINY)).sqrt().tolist()
    history = (Iteration(r[0], r[1], *accepted) for r, accepted in zip(ratios, decisions, strict=True))
    return estimate, tuple(history)


def _falls(before: Tensor, after: Tensor) -> bool:
    ratio = float((after / (before + TINY)).detach())
    # NaN compares false, and a broken network would pass for one whose updates are merely rejected.
    if not float(after.detach()) < float("inf"):
        raise FloatingPointError("a step gave values that are not finite")
    return ratio < DESCENT
