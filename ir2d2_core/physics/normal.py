"""The normal operator Fᴴ D F of a group's frames. Few spokes are sampled and gridded again."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, TypeVar

import torch
from torch import Tensor

from ir2d2_core import stopwatch
from ir2d2_core.physics.grids import Shape
from ir2d2_core.physics.interpolation import Interpolation
from ir2d2_core.physics.pixelwise import combine

_Same = TypeVar("_Same", bound="Normal")


class Normal(ABC):
    """What all forms of the operator share."""

    support: Tensor | None = None
    """(frames, 1, y, x) of ones and zeros, which confines each frame to a part of the grid."""

    @abstractmethod
    def _applied(self, images: Tensor) -> Tensor: ...

    @abstractmethod
    def spread(self, shape: Shape) -> Tensor:
        """The response to an impulse in the middle of images of `shape`: (frames, *shape)."""

    @abstractmethod
    def peak(self) -> Tensor:
        """The middle of that response, (frames, 1, 1)."""

    @abstractmethod
    def frame(self, number: int) -> "Normal":
        """That of one frame, with no support."""

    @abstractmethod
    def to(self, device: torch.device) -> "Normal":
        """The same on `device`, with no support."""

    def within(self: _Same, support: Tensor | None) -> _Same:
        """The same with this `support`."""
        confined = copy.copy(self)
        confined.support = support
        return confined

    def density(self, shape: Shape) -> Tensor:
        """How fully each frame samples each point of an image's FFT, from 0 to about 1: (frames, *shape)."""
        spread = self.spread(shape)
        # A triangular window keeps the result positive.
        along_y, along_x = (
            1 - (torch.arange(n, device=spread.device) - n // 2).abs() / (n / 2) for n in shape
        )
        windowed = torch.fft.ifftshift(spread * (along_y[:, None] * along_x), dim=(1, 2))
        return torch.fft.fft2(windowed).real.clamp_min(0)

    def __call__(self, images: Tensor) -> Tensor:
        """Apply each frame's operator to its images (frames, coils, y, x)."""
        with stopwatch.timed("residuals"):
            return _Hermitian.apply(images, self) if images.requires_grad else self._confined(images)

    def sense(self, images: Tensor, maps: Tensor) -> Tensor:
        """Σ conj(s_l) Fᴴ D F (s_l x), for images (frames, y, x) and maps (coils, y, x)."""
        return combine(maps, self(maps * images[:, None]))

    def residuals(self, back_projections: Tensor, images: Tensor, maps: Tensor) -> Tensor:
        """Back-projections (frames, coils, y, x) less Fᴴ D F (s_l x), for the same."""
        return back_projections - self(maps * images[:, None])

    def _confined(self, images: Tensor) -> Tensor:
        if self.support is None:
            return self._applied(images)
        return self._applied(images * self.support).mul_(self.support)


class Regridding(Normal):
    """Its FFTs have 40% of the points of a Toeplitz product's, but its time grows with the samples.

    Args:
        weights: (frames, samples), the diagonal of D, as `interpolation` has it.
    """

    def __init__(self, interpolation: Interpolation, weights: Tensor) -> None:
        self.interpolation, self.weights = interpolation, weights

    def _applied(self, images: Tensor) -> Tensor:
        return self.interpolation.gridded(self.interpolation.sampled(images))

    def sense(self, images: Tensor, maps: Tensor) -> Tensor:
        if images.requires_grad or maps.requires_grad:
            return super().sense(images, maps)
        with stopwatch.timed("residuals"):
            coil_images, correction = self._in_one_pass(images, maps)
            return combine(maps, coil_images) * correction.squeeze(-3)

    def residuals(self, back_projections: Tensor, images: Tensor, maps: Tensor) -> Tensor:
        if images.requires_grad or maps.requires_grad:
            return super().residuals(back_projections, images, maps)
        with stopwatch.timed("residuals"):
            return torch.addcmul(back_projections, *self._in_one_pass(images, maps), value=-1)

    def _in_one_pass(self, images: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
        """Two factors of Fᴴ D F (s_l x). What all coils share is applied once, and not to each of them."""
        images, correction = images[:, None], self.interpolation.correction[None]
        if self.support is not None:
            images, correction = images * self.support, correction * self.support
        return self.interpolation.uncorrected(self.interpolation.sampled(images, maps)), correction

    def spread(self, shape: Shape) -> Tensor:
        flat = torch.full_like(self.weights[:, None], math.prod(shape) ** -0.5, dtype=torch.complex64)
        return self.interpolation.gridded(flat)[:, 0]

    def peak(self) -> Tensor:
        return self.weights.sum(1).view(-1, 1, 1) / math.prod(self.interpolation.shape)

    def frame(self, number: int) -> "Regridding":
        return Regridding(self.interpolation.frame(number), self.weights[number, None])

    def to(self, device: torch.device) -> "Regridding":
        return Regridding(self.interpolation.to(device), self.weights.to(device))


class _Hermitian(torch.autograd.Function):
    """The operator is its own adjoint, so autograd need keep nothing of the forward pass."""

    @staticmethod
    def forward(context: Any, images: Tensor, operator: Normal) -> Tensor:
        context.operator = operator
        return operator._confined(images.detach())

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return context.operator._confined(gradients[0].resolve_conj().contiguous()), None
