"""Where a series stands: its images and maps, and what they leave of the data."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ir2d2_core.physics.pixelwise import TINY, energy, length, power
from ir2d2_core.physics.problem import Problem, coarse, map_residual


@dataclass(frozen=True)
class Estimate:
    """A group's images and maps. Each residual is computed when first asked for, and once only."""

    problem: Problem
    images: Tensor
    """(frames, y, x)."""
    maps: Tensor
    """(coils, y, x), of root sum of squares 1."""
    blank: bool = False
    """Whether these are the zero images that a series starts from."""
    known_residuals: Tensor | None = None
    """The coil residuals, where the caller has them at no cost."""
    memory: Tensor | None = None
    """What the last image network left for the next, (frames, planes, y, x)."""
    doubt: Tensor | None = None
    """Where that network thinks each frame wrong, (frames, y, x)."""

    @classmethod
    def start(cls, problem: Problem, maps: Tensor) -> "Estimate":
        """Zero images with maps (coils, y, x)."""
        return cls(problem, torch.zeros_like(problem.back_projections[:, 0]), maps, blank=True)

    @classmethod
    def warm(cls, problem: Problem, images: Tensor, maps: Tensor) -> "Estimate":
        """Earlier images (frames, y, x) and maps, at the brightness and the phase that fit the data best."""
        coil_images = maps * images[:, None]
        predicted = problem.normal(coil_images)
        measured, expected = (
            (coil_images.conj() * each).sum((1, 2, 3), keepdim=True)
            for each in (problem.back_projections, predicted)
        )
        gain = measured / (expected + TINY)
        return cls(
            problem, images * gain[:, 0], maps, known_residuals=problem.back_projections - gain * predicted
        )

    def remembering(self, other: "Estimate") -> "Estimate":
        """This estimate with what the last network left in another."""
        return replace(self, memory=other.memory, doubt=other.doubt)

    @cached_property
    def coil_residuals(self) -> Tensor:
        """(frames, coils, y, x)."""
        if self.blank:
            return self.problem.back_projections
        if self.known_residuals is not None:
            return self.known_residuals
        return self.problem.coil_residuals(self.images, self.maps)

    @cached_property
    def image_residual(self) -> Tensor:
        """The paper's r, (frames, y, x)."""
        return self.problem.image_residual(self.coil_residuals, self.maps)

    @cached_property
    def residual_energy(self) -> Tensor:
        """‖r‖², (frames, 1, 1)."""
        return energy(self.image_residual)

    @cached_property
    def apparent_noise(self) -> Tensor:
        """The problem's noise level (frames, 1, 1), or more if even the quietest coil's residual holds more.

        Whatever no image and no maps explain acts as noise, though its estimate from the readouts misses it.
        """
        if self.blank:
            return self.problem.noise
        lengths = length(self.coil_residuals.detach()).masked_fill_(self.problem.silent_coils, math.inf)
        quietest = lengths.amin(1).view(-1, 1, 1)
        return torch.maximum(self.problem.noise, quietest / math.sqrt(self.images[0].numel()))

    @cached_property
    def coarse_images(self) -> Tensor:
        """(frames, y, x) on the maps' grid, times the problem's trust in each frame."""
        return coarse(self.images) * self.problem.trust[:, 0]

    @cached_property
    def coarse_residuals(self) -> Tensor:
        """(frames, coils, y, x) on the maps' grid, times the same."""
        return coarse(self.coil_residuals) * self.problem.trust

    @cached_property
    def central_residuals(self) -> Tensor:
        """Fᴴ D M (y_l − F(s_l x)), (frames, coils, y, x): by the problem's `centre`, or on the maps' grid."""
        centre = self.problem.centre
        return self.coarse_residuals if centre is None else centre.coil_residuals(self.images, self.maps)

    def map_energy(self, through: "Estimate") -> Tensor:
        """Σ‖r̄_l‖², a scalar, seen through the images of an estimate."""
        images = through.coarse_images if self.problem.centre is None else through.images
        return power(map_residual(self.central_residuals, images)).sum()

    @cached_property
    def own_map_energy(self) -> Tensor:
        """The same through its own images."""
        return self.map_energy(self)

    def where(self, accepted: Tensor, other: "Estimate") -> "Estimate":
        """This estimate where `accepted`, and else the other.

        Only a CPU looks at the answer, to save the copies. A GPU would have to wait for it.

        Args:
            accepted: a scalar, or (frames, 1, 1) if the two have the same maps.
        """
        if accepted.device.type == "cpu" and bool(accepted.all() | ~accepted.any()):
            return self if accepted.all() else other

        def either(own: Tensor | None, others: Tensor | None) -> Tensor | None:
            if own is None or own is others:
                return own
            chosen = accepted[:, None] if own.ndim == 4 and accepted.ndim else accepted
            return torch.where(chosen, own, torch.zeros_like(own) if others is None else others)

        fields = {name: either(getattr(self, name), getattr(other, name)) for name in _CHOSEN}
        merged = Estimate(self.problem, **fields)  # type: ignore[arg-type]
        for name in _KEPT_IF_KNOWN:
            if name in vars(self) and name in vars(other):
                vars(merged)[name] = either(vars(self)[name], vars(other)[name])
        return merged


_CHOSEN = ("images", "maps", "memory", "doubt")
_KEPT_IF_KNOWN = ("coil_residuals", "image_residual", "residual_energy")
