"""The inverse problem y_tl = F_t(s_l · x_t) + noise: frames t with one set of coil maps s_l."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from ir2d2_core.physics.grids import Shape, crop, resample, shape_of
from ir2d2_core.physics.interpolation import Interpolation
from ir2d2_core.physics.normal import Normal, Regridding
from ir2d2_core.physics.pixelwise import TINY, combine, length, power
from ir2d2_core.physics.samples import HOST, Samples, sent, stacked
from ir2d2_core.physics.toeplitz import Toeplitz, toeplitz_kernel

MAP_GRID = 48
"""Maps are fitted on this many pixels a side. Its band, ±24 cycles per FOV, is the paper's mask M."""
_TAPS = 5
_MOST_SAMPLES_A_PIXEL = 0.75  # With more, a Toeplitz product is faster.
_FEW_FOR_A_GPU = 1 << 16
_SILENT = 1e-3  # of the strongest coil


@dataclass(frozen=True)
class Problem:
    """The back-projected data and the normal operator. Images are (frames, y, x), maps (coils, y, x)."""

    back_projections: Tensor
    """Fᴴ D y_l, (frames, coils, y, x)."""
    normal: Normal
    """Fᴴ D F."""
    noise: Tensor
    """The standard deviation of the noise in a pixel of a back-projection, (frames, 1, 1)."""
    trust: Tensor
    """(frames, 1, 1, 1): the factor on a frame's images and residuals in a fit of the maps."""
    samples: Sequence[Samples] = ()
    """What it was made from, on the host, if that is still at hand."""
    centre: "Problem | None" = None
    """The same with D M for D, for the paper's own map residual."""

    @classmethod
    def from_samples(
        cls, frames: Sequence[Samples], shape: Shape, noise: Tensor | float = 0.0, device: torch.device = HOST
    ) -> "Problem":
        """On `device`, for images of `shape`. `noise` (frames,) is the standard deviation in a sample."""
        gains = torch.stack([each.weights.square().sum() for each in frames]) / math.prod(shape)
        noise = sent((noise * gains.sqrt()).view(-1, 1, 1), device)
        trust = torch.ones_like(noise[:, None])
        if not is_sparse(frames, shape, device):
            moved = [Samples(*(sent(part, device) for part in each)) for each in frames]
            kernels = torch.stack([toeplitz_kernel(each.points, each.weights, shape) for each in moved])
            return cls(
                torch.stack([each.gridded(shape) for each in moved]), Toeplitz(kernels), noise, trust, frames
            )
        values, points, weights = stacked(frames, device)
        normal = Regridding(Interpolation.of(points, weights, shape, _TAPS), weights)
        if device == HOST:  # Frame by frame, to stay in the cache.
            parts = enumerate(values.split(1))
            gridded = torch.cat([normal.interpolation.frame(n).gridded(some) for n, some in parts])
        else:
            gridded = normal.interpolation.gridded(values)
        return cls(gridded, normal, noise, trust, frames)

    def confined(self, grids: Sequence[Shape]) -> "Problem":
        """This problem, knowing that each frame is empty beyond the middle part of the size in `grids`."""
        shape = shape_of(self.back_projections)
        if set(grids) == {shape}:
            return self
        support = torch.zeros(len(grids), 1, *shape, dtype=torch.complex64, device=HOST)
        for plane, grid in zip(support, grids, strict=True):
            crop(plane, grid).fill_(1)
        support = sent(support, self.noise.device)
        return replace(
            self, back_projections=self.back_projections * support, normal=self.normal.within(support)
        )

    def with_centre(self, radius: float) -> "Problem":
        """This problem with its `centre`. M keeps a disc of `radius`, where 1 is the edge of the band."""
        shape = shape_of(self.back_projections)
        edge = self.samples[0].points.new_tensor(shape[::-1]) / 2
        central = [each.only((each.points / edge).square().sum(1) <= radius**2) for each in self.samples]
        return replace(self, centre=Problem.from_samples(central, shape, device=self.noise.device))

    def to(self, device: torch.device) -> "Problem":
        """The same problem on `device`, without its samples."""
        support, centre = self.normal.support, self.centre and self.centre.to(device)
        normal = self.normal.to(device).within(None if support is None else support.to(device))
        return Problem(
            self.back_projections.to(device),
            normal,
            self.noise.to(device),
            self.trust.to(device),
            centre=centre,
        )

    @cached_property
    def coverage(self) -> Tensor:
        """The peak of the point spread, 1/κ, (frames, 1, 1): about the share of k-space that was measured."""
        return self.normal.peak()

    @cached_property
    def squared_coverage(self) -> Tensor:
        """(frames, 1, 1). Every iteration needs it, and on a GPU each operation counts."""
        return self.coverage.square()

    @cached_property
    def gaps(self) -> Tensor:
        """(frames, 1, 1), from 0 if all of k-space was measured towards 1 if hardly any was."""
        return 1 - self.coverage.clamp_max(1).sqrt()

    @cached_property
    def silent_coils(self) -> Tensor:
        """(frames, coils): true for the empty virtual coils that dead or duplicate channels leave."""
        lengths = length(self.back_projections)
        return lengths < _SILENT * lengths.amax(1, keepdim=True)

    @cached_property
    def noise_variance(self) -> Tensor:
        """The variance of the noise in what was measured, (frames, 1, 1)."""
        return self.noise.square() / self.coverage

    @cached_property
    def density(self) -> Tensor:
        """How fully each frame samples each point of an image's FFT, from 0 to about 1: (frames, y, x)."""
        return self.normal.density(shape_of(self.back_projections))

    def frame(self, number: int) -> "Problem":
        """The problem of one frame, without its samples."""
        one, support = slice(number, number + 1), self.normal.support
        normal = self.normal.frame(number).within(None if support is None else support[one])
        return Problem(self.back_projections[one], normal, self.noise[one], torch.ones_like(self.trust[one]))

    def coil_residuals(self, images: Tensor, maps: Tensor) -> Tensor:
        """Fᴴ D (y_l − F(s_l x)), (frames, coils, y, x). Both of the paper's residuals follow from it."""
        return self.by_frame(
            lambda part, some: part.normal.residuals(part.back_projections, some, maps), images
        )

    def image_residual(self, coil_residuals: Tensor, maps: Tensor) -> Tensor:
        """r = κ Σ conj(s_l) Fᴴ D (y_l − F(s_l x)), (frames, y, x). With unit-norm maps κ is a constant."""
        return self.by_frame(lambda _, some: combine(maps, some), coil_residuals) / self.coverage

    def sense(self, images: Tensor, maps: Tensor) -> Tensor:
        """Σ conj(s_l) Fᴴ D F (s_l x), (frames, y, x): the normal operator of the images.

        Args:
            maps: (coils, y, x), or (frames, coils, y, x) if each frame has its own.
        """
        if maps.ndim == 4:
            return self.by_frame(lambda part, some, own: part.normal.sense(some, own), images, maps)
        return self.by_frame(lambda part, some: part.normal.sense(some, maps), images)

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


def is_sparse(frames: Sequence[Samples], shape: Shape, device: torch.device) -> bool:
    """Whether the frames have so few samples that to grid them again beats a Toeplitz product."""
    most = max(_MOST_SAMPLES_A_PIXEL * math.prod(shape), 0 if device == HOST else _FEW_FOR_A_GPU)
    return all(len(each.points) <= most for each in frames)


def coarse(images: Tensor) -> Tensor:
    """Images (..., y, x) on the maps' grid, which keeps the centre of k-space."""
    rows, columns = shape_of(images)
    return resample(images, (min(rows, MAP_GRID), min(columns, MAP_GRID)))


def map_residual(central_residuals: Tensor, images: Tensor) -> Tensor:
    """r̄_l = κ̄ conj(x) Fᴴ D M (y_l − F(s_l x)), summed over the frames: (coils, y, x).

    The paper takes κ̄ from the centre pixel, so it explodes where that is dark. The mean does not.

    Args:
        central_residuals: Fᴴ D M (y_l − F(s_l x)), (frames, coils, y, x).
        images: (frames, y, x), on the same grid.
    """
    return (images.conj()[:, None] * central_residuals).mean(0) / (power(images).mean() + TINY)
