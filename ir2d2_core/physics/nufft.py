"""The non-uniform Fourier transform F and its adjoint.

    (F x)(k) = 1/√pixels · Σ x[y, x] · exp(-2πi (kx·x/nx + ky·y/ny)),  x and y counted from pixel n // 2.

torchkbnufft runs on every device and under autograd. Plain CPU tensors go to finufft, which needs
a few milliseconds where torchkbnufft needs hundreds.
"""

import math
from functools import lru_cache
from typing import Any

import finufft
import torch
from torch import Tensor

from ir2d2_core.physics.grids import Shape, shape_of

_ACCURACY = 1e-4
_LONGEST_IN_SINGLE_PRECISION = 1024  # Rounding errors grow with the grid, until finufft refuses it.
# Spokes are few for their grid, so a small FFT with a wide kernel is several times faster than the usual.
_FINUFFT_OPTIONS: dict[str, Any] = {"nthreads": 1, "upsampfac": 1.25}


def nufft(images: Tensor, points: Tensor) -> Tensor:
    """Sample the spectrum of images.

    Args:
        images: (coils, y, x), complex64.
        points: (samples, 2) as (kx, ky) in cycles per FOV.

    Returns:
        (coils, samples).
    """
    shape = shape_of(images)
    radians = _radians(points, shape)
    if _suits_finufft(images):
        arrays = _arrays(radians, images, shape)
        result = finufft.nufft2d2(*arrays, isign=-1, eps=_ACCURACY, **_FINUFFT_OPTIONS)
        samples = torch.from_numpy(result).to(images.dtype)
    else:
        samples = _kaiser_bessel("KbNufft", shape, images, radians)
    return samples / math.sqrt(math.prod(shape))


def nufft_adjoint(samples: Tensor, points: Tensor, shape: Shape) -> Tensor:
    """The adjoint of `nufft`, from samples (coils, samples) to images (coils, *shape)."""
    radians = _radians(points, shape)
    samples = samples / math.sqrt(math.prod(shape))
    if _suits_finufft(samples):
        arrays = _arrays(radians, samples, shape)
        result = finufft.nufft2d1(*arrays, shape, isign=1, eps=_ACCURACY, **_FINUFFT_OPTIONS)
        return torch.from_numpy(result).to(samples.dtype)
    return _kaiser_bessel("KbNufftAdjoint", shape, samples, radians)


def _radians(points: Tensor, shape: Shape) -> Tensor:
    """Both libraries want (2, samples) in radians per pixel, in the order of the image's axes."""
    return torch.stack([points[:, 1] / shape[0], points[:, 0] / shape[1]]) * (2 * math.pi)


def _suits_finufft(values: Tensor) -> bool:
    return values.device.type == "cpu" and not values.requires_grad


def _arrays(radians: Tensor, values: Tensor, shape: Shape) -> tuple[Any, Any, Any]:
    """finufft's arguments: the coordinates along y, those along x, and the values."""
    if max(shape) > _LONGEST_IN_SINGLE_PRECISION:
        radians, values = radians.double(), values.to(torch.complex128)
    along_y, along_x = radians.contiguous().numpy()
    return along_y, along_x, values.resolve_conj().contiguous().numpy()


def _kaiser_bessel(name: str, shape: Shape, values: Tensor, radians: Tensor) -> Tensor:
    # It makes its tables and its bookkeeping on the default device, and reads them on the host.
    with torch.device("cpu"):
        return _module(name, shape, values.device)(values[None], radians)[0]


@lru_cache(maxsize=8)
def _module(name: str, shape: Shape, device: torch.device) -> torch.nn.Module:
    import torchkbnufft  # half a second to import

    return getattr(torchkbnufft, name)(im_size=shape, table_oversamp=2**13).to(device)
