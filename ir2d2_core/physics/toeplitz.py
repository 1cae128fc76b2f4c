"""The normal operator Fᴴ D F as a convolution, so that no NUFFT runs inside a loop."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ir2d2_core import stopwatch
from ir2d2_core.physics.grids import Shape, fast_length, shape_of
from ir2d2_core.physics.nufft import nufft_adjoint

_CACHE_BYTES = 1 << 20
_SLACK = 8  # a cache line after each row, or the values of a column compete for the same few cache sets


@dataclass(frozen=True)
class Toeplitz:
    """A circular convolution on a zero-padded grid."""

    kernel: Tensor
    """The spectrum of the point spread, (padded y, padded x): real, but held as complex64 for speed."""

    @classmethod
    def of(cls, points: Tensor, weights: Tensor, shape: Shape) -> "Toeplitz":
        """Fᴴ D F for images of `shape`.

        Args:
            points: (samples, 2) as (kx, ky) in cycles per FOV.
            weights: (samples,), the diagonal of D.
        """
        # The response to an impulse, at every distance that two pixels can have.
        padded = fast_length(2 * shape[0]), fast_length(2 * shape[1])
        stretch = points.new_tensor([padded[1] / shape[1], padded[0] / shape[0]])
        scaled = weights * (math.sqrt(math.prod(padded)) / math.prod(shape))
        spread = nufft_adjoint(scaled.to(torch.complex64)[None], points * stretch, padded)[0]
        return cls(torch.fft.fft2(torch.fft.ifftshift(spread), norm="forward").real.to(torch.complex64))

    def __call__(self, images: Tensor) -> Tensor:
        """Apply the operator to each of images (coils, y, x)."""
        with stopwatch.timed("residuals"):
            return _Hermitian.apply(images, self) if images.requires_grad else self._convolved(images)

    def _convolved(self, images: Tensor) -> Tensor:
        rows, columns = shape_of(images)
        result = torch.empty_like(images)
        batch = self._batch(images)
        height, width = self.kernel.shape
        # One axis at a time, so that the rows which are all padding, or all cropped, need no transform.
        wide = images.new_zeros(batch, rows, width)
        padded = images.new_zeros(batch, height, width + _SLACK)[..., :width]
        for part, out in zip(images.split(batch), result.split(batch), strict=True):
            count = len(part)
            wide[:count, :, :columns] = part
            padded[:count, :rows] = torch.fft.fft(wide[:count])
            spectrum = torch.fft.fft(padded[:count], dim=1).mul_(self._by_columns)
            low = torch.fft.ifft(spectrum, dim=1, norm="forward")[:, :rows]
            out.copy_(torch.fft.ifft(low, norm="forward")[..., :columns])
        return result

    @cached_property
    def _by_columns(self) -> Tensor:
        """The kernel, laid out in memory as torch leaves a transform along y."""
        return self.kernel.mT.contiguous().mT

    def _batch(self, images: Tensor) -> int:
        """How many images to take at once: on a CPU, as many padded spectra as stay in its cache."""
        if images.device.type != "cpu":
            return len(images)
        return min(len(images), torch.get_num_threads() * max(1, _CACHE_BYTES // self.kernel.nbytes))


class _Hermitian(torch.autograd.Function):
    """The operator is its own adjoint, so autograd need keep nothing of the forward pass."""

    @staticmethod
    def forward(context: Any, images: Tensor, operator: Toeplitz) -> Tensor:
        context.operator = operator
        return operator._convolved(images)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return context.operator._convolved(gradients[0].resolve_conj().contiguous()), None
