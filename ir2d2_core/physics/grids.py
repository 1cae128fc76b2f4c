"""Image grids: their sizes, cropping, and separable filters in a cosine basis."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import torch
from torch import Tensor

from ir2d2_core.physics import compiled

Shape = tuple[int, int]
"""(rows, columns), that is (y, x)."""
Size = tuple[int, ...]
"""(y, x) of a plane, or (z, y, x) of a volume."""


def shape_of(images: Tensor) -> Shape:
    """The size of images (..., y, x)."""
    return images.shape[-2], images.shape[-1]


def fast_length(least: int, axes: int = 2) -> int:
    """From `least` on, one with no prime factor above 5. With three axes, each spare point costs more."""
    step = 16 if axes == 2 else 2
    length = step * math.ceil(least / step)
    while 30**16 % length:
        length += step
    return length


def crop(images: Tensor, size: Size) -> Tensor:
    """The middle of the last axes of images, such that pixel n // 2 stays the centre."""
    for axis, new in enumerate(size, -len(size)):
        images = images.narrow(axis, images.shape[axis] // 2 - new // 2, new)
    return images


@contextmanager
def constant() -> Iterator[None]:
    """For making a tensor that is cached: on the host, and such that it also serves training."""
    with torch.inference_mode(False), torch.device("cpu"):
        yield


@lru_cache(maxsize=64)
def cosines(orders: int, pixels: int, device: torch.device) -> Tensor:
    """The first DCT-II functions, (orders, pixels), each with a mean square of 1."""
    with constant():
        position = (torch.arange(pixels, dtype=torch.float64) + 0.5) / pixels
        order = torch.arange(orders, dtype=torch.float64)
        basis = math.sqrt(2) * torch.cos(math.pi * order[:, None] * position)
        basis[0] = 1
        return basis.to(device, torch.float32)


def separable(along_y: Tensor, images: Tensor, along_x: Tensor) -> Tensor:
    """Apply real matrices (new y, y) and (new x, x) to the axes of complex images (..., y, x).

    Real matrices save a CPU half the work. As complex numbers they save a GPU the operations that transpose.
    """
    if along_y.is_complex():
        return along_y @ images @ along_x.T
    if compiled.can_filter(along_y, images, along_x):
        return compiled.filtered(along_y, images, along_x)

    def mix_rows(matrix: Tensor, values: Tensor) -> Tensor:
        pairs = torch.view_as_real(values.resolve_conj().contiguous()).flatten(-2)
        return torch.view_as_complex((matrix @ pairs).unflatten(-1, (-1, 2)))

    # Transposing costs more than the products, so do it where the images are small.
    if along_y.shape[0] < along_y.shape[1]:
        return mix_rows(along_x, mix_rows(along_y, images).mT).mT
    return mix_rows(along_y, mix_rows(along_x, images.mT).mT)


def along(matrix: Tensor, values: Tensor, axis: int) -> Tensor:
    """Apply a matrix (new, old) to an axis of complex values. It counts from the end, and is not the last."""
    rows, rest = values.flatten(axis + 1), values.shape[axis + 1 :]
    if matrix.is_complex():
        return (matrix @ rows).unflatten(-1, rest)
    pairs = matrix @ torch.view_as_real(rows.resolve_conj().contiguous()).flatten(-2)
    return torch.view_as_complex(pairs.unflatten(-1, (*rest, 2)))


def resample(images: Tensor, size: Size, blur: float = 0.0, z: int = -3) -> Tensor:
    """Complex images (..., y, x) over the same FOV at another size, by an ideal low-pass filter.

    Unlike a Fourier series, cosines do not wrap one edge of the FOV round to the other.

    Args:
        size: (y, x), or (z, y, x) to change the axis `z` as well. That is -4 in maps and coil images.
        blur: the standard deviation of a Gaussian to apply as well, in pixels of `images`. A negative one
            undoes such a blur.
    """
    along_y, along_x = (
        _resampler(old, new, blur, images.device)
        for old, new in zip(shape_of(images), size[-2:], strict=True)
    )
    if len(size) == 2:
        return separable(along_y, images, along_x)
    along_z = _resampler(images.shape[z], size[0], blur, images.device)
    if size[0] < images.shape[z]:
        return separable(along_y, along(along_z, images, z), along_x)
    return along(along_z, separable(along_y, images, along_x), z)


@lru_cache(maxsize=64)
def _resampler(old: int, new: int, blur: float, device: torch.device) -> Tensor:
    orders = min(old, new)
    with constant():
        gain = torch.exp(-0.5 * blur * abs(blur) * (math.pi / old * torch.arange(orders)).square())
        gain = gain * (gain > 1e-8)  # denormal numbers slow a matrix product a hundredfold
        to_new, from_old = (cosines(orders, size, gain.device) for size in (new, old))
        matrix = (to_new.T * gain) @ from_old / old
        return matrix.T.contiguous().T if device.type == "cpu" else matrix.to(device, torch.complex64)
