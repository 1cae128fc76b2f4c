"""Where a series stands: its images and maps, and what they leave of the data."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ir2d2_core.physics.grids import resample
from ir2d2_core.physics.operators import Coils
from ir2d2_core.physics.pixelwise import TINY, energy
from ir2d2_core.physics.problem import Problem, map_grid, map_residual


@dataclass(frozen=True)
class Estimate:
    """A group's images and maps. Each residual is computed when first asked for, and once only."""

    problem: Problem
    images: Tensor
    """(frames, z, y, x)."""
    maps: Tensor
    """(z, coils, y, x), of root sum of squares 1."""
    blank: bool = False
    """Whether these are the zero images that a series starts from."""
    known_residuals: Tensor | None = None
    """The coil residuals, where the caller has them at no cost."""
    memory: Tensor | None = None
    """What the last image network left for the next, (frames, z, features, y/2, x/2)."""
    doubt: Tensor | None = None
    """Where that network thinks each frame wrong, (frames, z, y, x)."""

    @classmethod
    def start(cls, problem: Problem, maps: Tensor) -> "Estimate":
        """Zero images with maps (z, coils, y, x)."""
        return cls(problem, torch.zeros_like(problem.back_projections[:, :, 0]), maps, blank=True)

    @classmethod
    def warm(cls, problem: Problem, images: Tensor, maps: Tensor) -> "Estimate":
        """Earlier images (frames, z, y, x) and maps, at the brightness and phase that fit the data best."""
        coils = Coils(maps)
        predicted = problem.encoding.gram(coils.forward(images))
        measured, expected = (
            problem.summed((images.conj() * coils.adjoint(each)).sum((2, 3), keepdim=True))
            for each in (problem.back_projections, predicted)
        )
        gain = measured / (expected + TINY)
        residuals = torch.addcmul(problem.back_projections, gain[..., None], predicted, value=-1)
        return cls(problem, images * gain, maps, known_residuals=residuals)

    def remembering(self, other: "Estimate") -> "Estimate":
        """This estimate with what the last network left in another."""
        return replace(self, memory=other.memory, doubt=other.doubt)

    @cached_property
    def coil_residuals(self) -> Tensor:
        """(frames, z, coils, y, x)."""
        if self.blank:
            return self.problem.back_projections
        if self.known_residuals is not None:
            return self.known_residuals
        return self.problem.coil_residuals(self.images, self.maps)

    @cached_property
    def image_residual(self) -> Tensor:
        """The paper's r, (frames, z, y, x)."""
        return self.problem.image_residual(self.coil_residuals, self.maps)

    @property
    def gradient(self) -> Tensor:
        """r / κ, the right side of the normal equations for a step of the images."""
        return self.image_residual * self.problem.coverage

    @cached_property
    def residual_energy(self) -> Tensor:
        """‖r‖² of each system, (frames, systems, 1, 1)."""
        return self.problem.summed(energy(self.image_residual))

    @cached_property
    def apparent_noise(self) -> Tensor:
        """The problem's noise level in each plane, or more if even the quietest coil's residual holds more.

        Whatever no image and no maps explain acts as noise, though its estimate from the readouts misses it.
        """
        if self.blank:
            return self.problem.noise
        lengths = self.problem.lengths(self.coil_residuals.detach())
        lengths.masked_fill_(self.problem.silent_coils, math.inf)
        quietest = lengths.amin(2)[..., None, None]
        return torch.maximum(self.problem.noise, quietest / math.sqrt(math.prod(self.problem.size)))

    @cached_property
    def coarse_images(self) -> Tensor:
        """(frames, z, y, x) on the maps' grid, times the problem's trust in each frame."""
        return resample(self.images, map_grid(self.problem.size)) * self.problem.trust

    @cached_property
    def coarse_residuals(self) -> Tensor:
        """(frames, z, coils, y, x) on the maps' grid, times the same."""
        return (
            resample(self.coil_residuals, map_grid(self.problem.size), z=-4) * self.problem.trust[..., None]
        )

    @cached_property
    def central_residuals(self) -> Tensor:
        """Fᴴ D M (y_l − F(s_l x)), as coil images: by the problem's `centre`, or on the maps' grid."""
        centre = self.problem.centre
        return self.coarse_residuals if centre is None else centre.coil_residuals(self.images, self.maps)

    def map_energy(self, through: "Estimate") -> Tensor:
        """Σ‖r̄_l‖² of each system, (systems, 1, 1), seen through the images of an estimate."""
        images = through.coarse_images if self.problem.centre is None else through.images
        residual = map_residual(self.central_residuals, images, self.problem.fourier.is_volume)
        return self.problem.summed(energy(residual.flatten(1, 2)))

    @cached_property
    def own_map_energy(self) -> Tensor:
        """The same through its own images."""
        return self.map_energy(self)

    def where(self, accepted: Tensor, other: "Estimate") -> "Estimate":
        """This estimate where `accepted`, and else the other.

        Only a CPU looks at the answer, to save the copies. A GPU would have to wait for it.

        Args:
            accepted: (systems, 1, 1), or (frames, systems, 1, 1) if the two have the same maps.
        """
        if accepted.device.type == "cpu" and bool(accepted.all() | ~accepted.any()):
            return self if accepted.all() else other

        def either(name: str) -> Tensor | None:
            own, others = vars(self)[name], vars(other)[name]
            if own is None or own is others:
                return own
            chosen = accepted[..., None] if name in _WITH_CHANNELS else accepted
            return torch.where(chosen, own, torch.zeros_like(own) if others is None else others)

        merged = Estimate(self.problem, **{name: either(name) for name in _CHOSEN})  # type: ignore[arg-type]
        for name in _KEPT_IF_KNOWN:
            if name in vars(self) and name in vars(other):
                vars(merged)[name] = either(name)
        return merged


_CHOSEN = ("images", "maps", "memory", "doubt")
_WITH_CHANNELS = ("maps", "memory", "coil_residuals")
_KEPT_IF_KNOWN = ("coil_residuals", "image_residual", "residual_energy")
