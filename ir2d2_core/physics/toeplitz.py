"""The normal operator Fᴴ D F as a convolution, so that no NUFFT runs inside a loop."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ir2d2_core.physics.grids import Shape, fast_length, shape_of
from ir2d2_core.physics.nufft import nufft_adjoint

_CACHE_BYTES = 1 << 20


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
        rows, columns = shape_of(images)
        result = torch.empty_like(images)
        for part, out in zip(self.batches(images), self.batches(result), strict=True):
            spectrum = torch.fft.fft2(part, s=shape_of(self.kernel)).mul_(self.kernel)
            out.copy_(torch.fft.ifft2(spectrum, norm="forward")[:, :rows, :columns])
        return result

    def batches(self, images: Tensor) -> tuple[Tensor, ...]:
        """Images (coils, y, x) in groups whose padded spectra stay in the processor's cache."""
        if images.device.type != "cpu":
            return (images,)
        return images.split(torch.get_num_threads() * max(1, _CACHE_BYTES // self.kernel.nbytes))
