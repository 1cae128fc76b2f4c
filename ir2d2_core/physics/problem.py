"""The inverse problem y_tl = F_t S (s_l · x_t) + noise: frames t with one set of coil maps s_l."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import torch
from torch import Tensor

from ir2d2_core.physics.conjugate_gradient import conjugate_gradient
from ir2d2_core.physics.fourier import Fourier
from ir2d2_core.physics.grids import Size, crop, resample, shape_of
from ir2d2_core.physics.operators import Coils, Operator, Slices
from ir2d2_core.physics.pixelwise import TINY, length, power
from ir2d2_core.physics.samples import HOST, Samples, sent, stacked

MAP_GRID = 48
"""Maps are fitted on this many pixels a side. Its band, ±24 cycles per FOV, is the paper's mask M."""
_VOLUME_MAP_GRID = 32
_MOST_AT_ONCE = 1 << 24  # values in the coil images of a frame. A larger slab goes coil by coil.
_SILENT = 1e-3  # of the strongest coil


@dataclass(frozen=True)
class Problem:
    """The samples and the grid. Images are (frames, z, y, x), and maps (z, coils, y, x).

    In a volume, and with `slices`, all z are one system. Otherwise each z is a scan of its own, as in a batch
    for training. Numbers for each plane are (frames, z, 1, 1), in which z may be 1 if all have the same.
    """

    back_projections: Tensor
    """Sᴴ Fᴴ D y_l, (frames, z, coils, y, x)."""
    fourier: Fourier
    noise: Tensor
    """The standard deviation of the noise in a pixel of each plane's back-projection."""
    trust: Tensor
    """The factor on each plane's image and residuals in a fit of the maps."""
    slices: Slices | None = None
    samples: Sequence[Samples] = ()
    """Each frame's, on the host. A problem that was stored has none."""
    centre: "Problem | None" = None
    """The same with D M for D, for the paper's own map residual."""

    @classmethod
    def from_samples(
        cls,
        frames: Sequence[Samples],
        size: Size,
        noise: Tensor | float = 0.0,
        device: torch.device = HOST,
        slices: Slices | None = None,
        regrid: bool | None = None,
    ) -> "Problem":
        """On `device`, for planes (y, x) or a volume (z, y, x) of `size`.

        Args:
            noise: (frames,), the standard deviation in a sample.
            regrid: as for `Fourier.of`.
        """
        values, points, weights = stacked(frames)
        gains = weights.square().sum(2)[..., None, None] / math.prod(size)
        levels = torch.as_tensor(noise, device=HOST).view(-1, 1, 1, 1)
        noise = sent(levels * (slices.shares(gains) if slices else gains).sqrt(), device)
        fourier = Fourier.of(sent(points, device), sent(weights, device), size, regrid)
        slices = slices and Slices(sent(slices.phases, device))
        gridded = (fourier @ slices if slices else fourier).adjoint(sent(values, device))
        return cls(gridded, fourier, noise, torch.ones_like(noise), slices, frames)

    def confined(self, grids: Sequence[Size]) -> "Problem":
        """This problem, knowing that each frame is empty beyond the middle part of the size in `grids`."""
        shape = shape_of(self.back_projections)
        if set(grids) == {shape} or self.fourier.is_volume:
            return self
        support = torch.zeros(len(grids), 1, 1, *shape, dtype=torch.complex64, device=HOST)
        for plane, grid in zip(support, grids, strict=True):
            crop(plane, grid).fill_(1)
        support = sent(support, self.noise.device)
        return replace(
            self,
            back_projections=self.back_projections * support,
            fourier=Fourier(self.fourier.form, support),
        )

    def with_centre(self, radius: float) -> "Problem":
        """This problem with its `centre`. M keeps a disc of `radius`, where 1 is the edge of the band."""
        size = self.size
        edge = self.samples[0].points.new_tensor(size[::-1]) / 2
        central = [each.only((each.points / edge).square().sum(1) <= radius**2) for each in self.samples]
        return replace(self, centre=self.like(central, size))

    def like(self, frames: Sequence[Samples], size: Size) -> "Problem":
        """The problem of other samples of the same slices, without noise."""
        slices = self.slices and Slices(self.slices.phases.cpu())
        return Problem.from_samples(frames, size, device=self.noise.device, slices=slices)

    def to(self, device: torch.device) -> "Problem":
        """The same problem on `device`."""
        gridded, noise, trust = (each.to(device) for each in (self.back_projections, self.noise, self.trust))
        slices, centre = (
            self.slices and Slices(self.slices.phases.to(device)),
            self.centre and self.centre.to(device),
        )
        return Problem(gridded, self.fourier.to(device), noise, trust, slices, self.samples, centre)

    def frame(self, number: int) -> "Problem":
        """The problem of one frame."""
        one = slice(number, number + 1)
        parts = self.back_projections[one], self.fourier.frame(number), self.noise[one]
        return Problem(*parts, torch.ones_like(self.trust[one]), self.slices, self.samples[one])

    @property
    def encoding(self) -> Operator:
        """All of the forward model that is known: from coil images to samples."""
        return self.fourier @ self.slices if self.slices else self.fourier

    @property
    def size(self) -> Size:
        """Of the grid: (y, x) of each plane, or (z, y, x) of a volume."""
        return self.fourier.form.size

    def mean(self, values: Tensor) -> Tensor:
        """Of values (frames, z, y, x), over each plane or over the volume."""
        return values.mean(tuple(range(-len(self.size), 0)), keepdim=True)

    def lengths(self, coil_images: Tensor) -> Tensor:
        """The norms (frames, z, coils) of coil images, in each plane or in the volume."""
        return (
            length(coil_images).norm(dim=1, keepdim=True) if self.fourier.is_volume else length(coil_images)
        )

    def summed(self, values: Tensor) -> Tensor:
        """Numbers (..., z, 1, n) for each plane, added up over the planes that are one system."""
        return values.sum(-3, keepdim=True) if self.slices or self.fourier.is_volume else values

    @cached_property
    def coverage(self) -> Tensor:
        """The peak of each plane's point spread, 1/κ: about the share of k-space that was measured."""
        return self._of_slices(self.fourier.peak())

    @cached_property
    def squared_coverage(self) -> Tensor:
        """Every iteration needs it, and on a GPU each operation counts."""
        return self.coverage.square()

    @cached_property
    def gaps(self) -> Tensor:
        """For each plane, from 0 if all of k-space was measured towards 1 if hardly any was."""
        return 1 - self.coverage.clamp_max(1).sqrt()

    @cached_property
    def silent_coils(self) -> Tensor:
        """(frames, z, coils): true for the empty virtual coils that dead or duplicate channels leave."""
        lengths = self.lengths(self.back_projections)
        return lengths < _SILENT * lengths.amax(-1, keepdim=True)

    @cached_property
    def noise_variance(self) -> Tensor:
        """For each plane, the variance of the noise in what was measured."""
        return self.noise.square() / self.coverage

    @cached_property
    def density(self) -> Tensor:
        """How fully each point of an image's FFT is sampled, from 0 to about 1: (frames, z, y, x)."""
        return self._of_slices(self.fourier.density())

    def coil_residuals(self, images: Tensor, maps: Tensor) -> Tensor:
        """Sᴴ Fᴴ D (y_l − F S (s_l x)), (frames, z, coils, y, x). The paper's residuals follow from it."""
        coils = Coils(maps)
        if not self.slices and self.fourier.is_compiled(images, maps):
            return self.fourier.residual_after(coils, images, self.back_projections)
        return self.by_frame(
            lambda part, some: part.encoding.residual_after(coils, some, part.back_projections), images
        )

    def image_residual(self, coil_residuals: Tensor, maps: Tensor) -> Tensor:
        """r = κ Σ conj(s_l) · coil residual, (frames, z, y, x). With unit-norm maps κ is a constant."""
        return self.by_frame(lambda _, some: Coils(maps).adjoint(some), coil_residuals) / self.coverage

    def sense(self, images: Tensor, maps: Tensor) -> Tensor:
        """The normal operator of the images, for `maps` as `Coils` takes them."""
        if not self.slices and self.fourier.is_compiled(images, maps):
            return self.fourier.gram_after(Coils(maps), images)
        own = maps if maps.ndim == 5 else maps.expand(len(images), *maps.shape)
        if maps.shape[-4:].numel() > _MOST_AT_ONCE and maps.shape[-3] > 1 and not self.fourier.is_volume:
            return cast(Tensor, sum(self.sense(images, coil) for coil in own.split(1, dim=-3)))
        return self.by_frame(lambda part, some, its: (part.encoding @ Coils(its)).gram(some), images, own)

    def solved(
        self,
        maps: Tensor,
        target: Tensor,
        damping: Tensor | float,
        steps: int,
        extrapolation: Tensor | None = None,
        preconditioner: Callable[[Tensor], Tensor] | None = None,
        linked: bool = False,
    ) -> Tensor:
        """SENSE: images x for which sense(x) + damping · x nears `target`, as by `conjugate_gradient`.

        Args:
            linked: whether the preconditioner mixes the frames, which then are one system.
        """
        total = (lambda each: self.summed(each.sum(0))) if linked else self.summed
        operator = partial(self.sense, maps=maps)
        return conjugate_gradient(operator, target, damping, steps, extrapolation, preconditioner, total)

    def by_frame(self, function: Callable[..., Tensor], *values: Tensor) -> Tensor:
        """`function(problem, *values)`, for values and a result (frames, ...) in which no frame sees another.

        A CPU takes the frames one by one, so that their coil images stay in its cache and take little memory.
        """
        count = len(values[0])
        if count == 1 or values[0].device.type != "cpu" or torch.is_grad_enabled():
            return function(self, *values)
        result = None
        for number, part in enumerate(self._frames):
            one = function(part, *(each[number : number + 1] for each in values))
            result = one.new_empty(count, *one.shape[1:]) if result is None else result
            result[number] = one[0]
        return cast(Tensor, result)

    @cached_property
    def _frames(self) -> list["Problem"]:
        return [self.frame(number) for number in range(len(self.noise))]

    def _of_slices(self, values: Tensor) -> Tensor:
        return self.slices.shares(values) if self.slices else values


def map_grid(size: Size) -> Size:
    """The grid of the maps of a plane or a volume, which keeps the centre of k-space."""
    return tuple(min(n, MAP_GRID if len(size) == 2 else _VOLUME_MAP_GRID) for n in size)


def coarse(images: Tensor) -> Tensor:
    """Planes (..., y, x) on the maps' grid."""
    return resample(images, map_grid(shape_of(images)))


def map_residual(central_residuals: Tensor, images: Tensor, is_volume: bool = False) -> Tensor:
    """r̄_l = κ̄ conj(x) Fᴴ D M (y_l − F(s_l x)), summed over the frames: (z, coils, y, x).

    The paper takes κ̄ from the centre pixel, so it explodes where that is dark. The mean does not.

    Args:
        central_residuals: Fᴴ D M (y_l − F(s_l x)), (frames, z, coils, y, x).
        images: (frames, z, y, x), on the same grid.
    """
    brightness = power(images).mean((0, 1, 2, 3) if is_volume else (0, 2, 3)).view(-1, 1, 1, 1)
    return (images.conj().unsqueeze(-3) * central_residuals).mean(0) / (brightness + TINY)
