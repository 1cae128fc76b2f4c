"""The normal operator Fᴴ D F as a convolution, whose time does not grow with the samples."""

import math

import torch
from torch import Tensor

from ir2d2_core.physics.grids import Shape, crop, fast_length, shape_of
from ir2d2_core.physics.normal import Normal
from ir2d2_core.physics.nufft import nufft_adjoint

_CACHE_BYTES = 1 << 20
_SLACK = 8  # a cache line after each row, or the values of a column compete for the same few cache sets


def toeplitz_kernel(points: Tensor, weights: Tensor, shape: Shape) -> Tensor:
    """The spectrum (padded y, padded x) of one frame's point spread, for images of `shape`. It is real.

    Args:
        points: (samples, 2) as (kx, ky) in cycles per FOV.
        weights: (samples,), the diagonal of D.
    """
    # The response to an impulse, at every distance that two pixels can have.
    padded = fast_length(2 * shape[0]), fast_length(2 * shape[1])
    stretched = torch.stack([points[:, 0] * (padded[1] / shape[1]), points[:, 1] * (padded[0] / shape[0])], 1)
    scaled = weights * (math.sqrt(math.prod(padded)) / math.prod(shape))
    spread = nufft_adjoint(scaled.to(torch.complex64)[None], stretched, padded)[0]
    return torch.fft.fft2(torch.fft.ifftshift(spread), norm="forward").real


class Toeplitz(Normal):
    """A circular convolution on a zero-padded grid, with `kernels` (frames, padded y, padded x)."""

    def __init__(self, kernels: Tensor) -> None:
        # For speed they are complex, and lie in memory as torch leaves a transform along y.
        self.kernels = kernels.to(torch.complex64).mT.contiguous().mT

    def spread(self, shape: Shape) -> Tensor:
        return crop(torch.fft.fftshift(torch.fft.ifft2(self.kernels, norm="forward"), dim=(1, 2)), shape)

    def peak(self) -> Tensor:
        return self.kernels.real.sum((1, 2), keepdim=True)

    def frame(self, number: int) -> "Toeplitz":
        return Toeplitz(self.kernels[number, None])

    def to(self, device: torch.device) -> "Toeplitz":
        return Toeplitz(self.kernels.to(device))

    def _applied(self, images: Tensor) -> Tensor:
        rows, columns = shape_of(images)
        if images.device.type != "cpu":
            spectra = torch.fft.fft2(images, s=shape_of(self.kernels)).mul_(self.kernels[:, None])
            return torch.fft.ifft2(spectra, norm="forward")[..., :rows, :columns].contiguous()
        result = torch.empty_like(images)
        # As many spectra as stay in the cache.
        coils = min(images.shape[1], torch.get_num_threads() * max(1, _CACHE_BYTES // self.kernels[0].nbytes))
        height, width = shape_of(self.kernels)
        # One axis at a time, so that the rows which are all padding, or all cropped, need no transform.
        wide = images.new_zeros(coils, rows, width)
        padded = images.new_zeros(coils, height, width + _SLACK)[..., :width]
        for frame, kernel in enumerate(self.kernels):
            for coil in range(0, images.shape[1], coils):
                part, count = (frame, slice(coil, coil + coils)), min(coils, images.shape[1] - coil)
                wide[:count, :, :columns] = images[part]
                padded[:count, :rows] = torch.fft.fft(wide[:count])
                spectrum = torch.fft.fft(padded[:count], dim=1).mul_(kernel)
                low = torch.fft.ifft(spectrum, dim=1, norm="forward")[:, :rows]
                result[part] = torch.fft.ifft(low, norm="forward")[..., :columns]
        return result
