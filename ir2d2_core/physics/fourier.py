"""The Fourier operator of a group's frames, in the plane or in a volume."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ir2d2_core import stopwatch
from ir2d2_core.physics.grids import Size
from ir2d2_core.physics.interpolation import Interpolation
from ir2d2_core.physics.operators import Coils, Operator
from ir2d2_core.physics.samples import HOST
from ir2d2_core.physics.toeplitz import Toeplitz

_TAPS = {2: 5, 3: 4}  # by the number of axes
_MOST_SAMPLES_A_PIXEL = 1  # With many more, a Toeplitz product is faster, and takes less memory.
_FEW_FOR_A_GPU = 1 << 16
_MOST_IN_FURTHER_PLANES = 1 << 19  # The tables of a whole stack of stars would not fit in memory.
MOST_IN_A_VOLUMES_TABLE = 1 << 21
"""Samples, of which each takes 1 kB there."""
_MOST_AT_ONCE = 3 << 23  # values in a volume's coil images. More go a few coils at a time.


@dataclass(frozen=True)
class Fourier(Operator):
    """From coil images (frames, z, coils, y, x) to samples (frames, planes, coils, samples).

    With points of two columns, each z is a plane with its own points. With three, all z are one volume, and
    `planes` is 1.
    """

    form: Interpolation | Toeplitz
    """How `gram` is computed. Few samples are gridded again, with FFTs of 40% of the points."""
    support: Tensor | None = None
    """(frames, 1, 1, y, x) of ones and zeros, which confines each frame to a part of the grid."""

    @classmethod
    def of(cls, points: Tensor, weights: Tensor, size: Size, regrid: bool | None = None) -> "Fourier":
        """For images of `size`, (y, x) or (z, y, x), on the device of the points.

        Args:
            points: (frames, planes, samples, 2 or 3) as (kx, ky, kz) in cycles per FOV.
            weights: (frames, planes, samples), the diagonal of D.
            regrid: which form to take; by default the faster.
        """
        if regrid is None:
            planes, samples = weights.shape[1:]
            most = max(_MOST_SAMPLES_A_PIXEL * math.prod(size), _FEW_FOR_A_GPU * (points.device != HOST))
            most = most if len(size) == 2 else MOST_IN_A_VOLUMES_TABLE
            regrid = samples <= most and (planes - 1) * samples <= _MOST_IN_FURTHER_PLANES
        if regrid:
            return cls(Interpolation.of(points, weights, size, _TAPS[len(size)]))
        return cls(Toeplitz.of(points, weights, size))

    @property
    def is_volume(self) -> bool:
        """Whether it transforms along z too."""
        return len(self.form.size) == 3

    def forward(self, values: Tensor) -> Tensor:
        parts = [self.form.sampled(self._packed(some)) for some in self._few_coils(self._confined(values))]
        return torch.cat(parts, 2) if len(parts) > 1 else parts[0]

    def adjoint(self, values: Tensor) -> Tensor:
        return self._confined(self._by_coils(self.form.gridded, values))

    def gram(self, values: Tensor) -> Tensor:
        with stopwatch.timed("residuals"):
            return _Hermitian.apply(values, self) if values.requires_grad else self._gram(values)

    def gram_after(self, inner: Operator, values: Tensor) -> Tensor:
        if isinstance(inner, Coils):
            if form := self._in_one_pass(inner.maps, values):
                with stopwatch.timed("residuals"):
                    result = form.combined(
                        form.sampled(self._confined(values[:, :, None]), inner.maps), inner.maps
                    )
                return result if self.support is None else result.mul_(self.support[:, :, 0])
            if len(parts := self._few_coils(inner.maps)) > 1:
                return reduce(torch.add, (self.gram_after(Coils(some), values) for some in parts))
        return super().gram_after(inner, values)

    def residual_after(self, inner: Operator, values: Tensor, back_projections: Tensor) -> Tensor:
        if isinstance(inner, Coils):
            if form := self._in_one_pass(inner.maps, values):
                with stopwatch.timed("residuals"):
                    samples = form.sampled(self._confined(values[:, :, None]), inner.maps)
                    return form.residual(samples, back_projections, self.support)
            if len(self._few_coils(inner.maps)) > 1:
                result = back_projections.clone()
                for some, own in zip(self._few_coils(inner.maps), self._few_coils(result), strict=True):
                    own -= self.gram(Coils(some).forward(values))
                return result
        return super().residual_after(inner, values, back_projections)

    def is_compiled(self, *values: Tensor) -> bool:
        """Whether it takes these values through the cache by itself, however many frames they have."""
        return isinstance(self.form, Interpolation) and self.form.is_compiled(*values)

    def peak(self) -> Tensor:
        """The middle of the point spread, (frames, planes, 1, 1)."""
        return self.form.peak()[..., None, None]

    def density(self) -> Tensor:
        """How fully each point of the images' FFT is sampled, from 0 to about 1: (frames, z, y, x)."""
        spread, axes = self.form.spread(), tuple(range(-len(self.form.size), 0))
        for axis, n in zip(
            axes, self.form.size, strict=True
        ):  # A triangular window keeps the result positive.
            window = 1 - (torch.arange(n, device=spread.device) - n // 2).abs() / (n / 2)
            spread = spread * window.view(-1, *[1] * (-1 - axis))
        return torch.fft.fftn(torch.fft.ifftshift(spread, axes), dim=axes).real.clamp_min(0).flatten(1, -3)

    def frame(self, number: int) -> "Fourier":
        """That of one frame."""
        return Fourier(self.form.frame(number), None if self.support is None else self.support[number, None])

    def to(self, device: torch.device) -> "Fourier":
        """The same on `device`."""
        support = None if self.support is None else self.support.to(device)
        return replace(self, form=self.form.to(device), support=support)

    def _gram(self, values: Tensor) -> Tensor:
        result = self._by_coils(lambda some: self.form.gram(self._packed(some)), self._confined(values))
        return result if self.support is None else result.mul_(self.support)

    def _few_coils(self, values: Tensor, axis: int = -3) -> tuple[Tensor, ...]:
        """A volume's coils in parts whose padded spectra take little memory. Training takes all at once."""
        most = max(1, _MOST_AT_ONCE // math.prod(self.form.size))
        is_large = self.is_volume and values.shape[axis] > most and not values.requires_grad
        return values.split(most, axis) if is_large else (values,)

    def _by_coils(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        """Coil images, from a function of the form, and values with their coils on axis 2."""
        if len(parts := self._few_coils(values, 2)) == 1:
            return self._unpacked(function(values))
        depth, *shape = self.form.size
        result = values.new_empty(len(values), depth, values.shape[2], *shape)
        for some, own in zip(parts, self._few_coils(result), strict=True):
            own.copy_(self._unpacked(function(some)))
        return result

    def _in_one_pass(self, maps: Tensor, images: Tensor) -> Interpolation | None:
        """The form, if it can take the maps too. What all coils share is then applied once, not to each."""
        is_plain = not (self.is_volume or images.requires_grad or maps.requires_grad)
        return self.form if is_plain and isinstance(self.form, Interpolation) else None

    def _confined(self, values: Tensor) -> Tensor:
        return values if self.support is None else values * self.support

    def _packed(self, coil_images: Tensor) -> Tensor:
        """As the forms take them: (frames, planes, coils, *size)."""
        return coil_images.transpose(1, 2)[:, None] if self.is_volume else coil_images

    def _unpacked(self, coil_images: Tensor) -> Tensor:
        return coil_images[:, 0].transpose(1, 2) if self.is_volume else coil_images


class _Hermitian(torch.autograd.Function):
    """Fᴴ D F is its own adjoint, so autograd need keep nothing of the forward pass."""

    @staticmethod
    def forward(context: Any, images: Tensor, operator: Fourier) -> Tensor:
        context.operator = operator
        return operator._gram(images.detach())

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return context.operator._gram(gradients[0].resolve_conj().contiguous()), None
