"""The normal operator Fᴴ D F as a convolution, so that no NUFFT runs inside a loop."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ir2d2_core.physics.grids import Shape, crop, fast_length, shape_of
from ir2d2_core.physics.nufft import nufft_adjoint

_CACHE_BYTES = 1 << 20


def point_spread(points: Tensor, weights: Tensor, shape: Shape) -> Tensor:
    """The response of Fᴴ D F to an impulse, at every distance that two pixels can have.

    Args:
        points: (samples, 2) as (kx, ky) in cycles per FOV.
        weights: (samples,), the diagonal of D.

    Returns:
        (at least 2 y, at least 2 x), with distance 0 at the centre.
    """
    padded = fast_length(2 * shape[0]), fast_length(2 * shape[1])
    stretch = points.new_tensor([padded[1] / shape[1], padded[0] / shape[0]])
    scaled = weights * (math.sqrt(math.prod(padded)) / math.prod(shape))
    return nufft_adjoint(scaled.to(torch.complex64)[None], points * stretch, padded)[0]


@dataclass(frozen=True)
class Toeplitz:
    """A circular convolution on a zero-padded grid."""

    kernel: Tensor
    """The spectrum of the point spread, (padded y, padded x): real, but held as complex64 for speed."""

    @classmethod
    def exact(cls, spread: Tensor) -> "Toeplitz":
        """Fᴴ D F, from its `point_spread`."""
        return cls(_spectrum(spread).to(torch.complex64))

    @classmethod
    def approximate(cls, spread: Tensor, padding: float) -> "Toeplitz":
        """A positive operator close to Fᴴ D F, on a grid only `padding` times the image's size.

        It is wrong mainly between pixels on opposite sides of the FOV, which few coils see together.
        """
        rows, columns = (min(size, fast_length(round(size * padding / 2))) for size in shape_of(spread))
        return cls(_spectrum(crop(spread, (rows, columns))).clamp_min(CLAMP).to(torch.complex64))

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


CLAMP = 0.0


def _spectrum(spread: Tensor) -> Tensor:
    return torch.fft.fft2(torch.fft.ifftshift(spread), norm="forward").real
