"""Calls of the CPU's `kernels`, with the shapes and strides that they rely on.

Torch can do all that they do, and does it on a GPU, for gradients, and where llvmlite is absent.
"""

import math
from functools import lru_cache
from importlib.util import find_spec
from typing import NamedTuple

import torch
from torch import Tensor

from ir2d2_core.physics.grids import Size, constant

if _HAS_LLVM := find_spec("llvmlite") is not None:
    from ir2d2_core.physics.kernels import coils as coil_sum
    from ir2d2_core.physics.kernels import density, fft, gridding, language


def suits(*tensors: Tensor, dtype: torch.dtype = torch.complex64) -> bool:
    """Whether there are kernels for these: of this `dtype` on the CPU, with no gradient."""
    return _HAS_LLVM and all(
        each.dtype == dtype and each.device.type == "cpu" and not each.requires_grad for each in tensors
    )


def can_combine(maps: Tensor, coil_images: Tensor) -> bool:
    """Whether `combined` takes their shapes and strides."""
    return (
        maps.is_contiguous()
        and coil_images.is_contiguous()
        and not (maps.is_conj() or coil_images.is_conj())
        and 3 <= maps.ndim <= coil_images.ndim
        and maps.shape == coil_images.shape[-maps.ndim :]
        and maps.shape[-2:].numel() >= coil_sum.PIXELS_IN_A_JOB
        and coil_images.numel() > 0
    )


def combined(maps: Tensor, coil_images: Tensor) -> Tensor:
    """Σ conj(map) · coil image, from two (..., coils, y, x) to (..., y, x). The images may have more axes."""
    result = maps.new_empty(coil_images.shape[:-3] + coil_images.shape[-2:])
    counts = coil_images.shape[:-3].numel(), maps.shape[:-3].numel(), maps.shape[-3], maps.shape[-2:].numel()
    coil_sum.kernel(torch.get_num_threads(), *counts, maps, coil_images, result)
    return result


def iterated_density(cells: Tensor, fractions: Tensor, grid: Size, spline: Tensor, iterations: int) -> Tensor:
    """Weights (samples,) from 1 by w ← w / (C w), where C spreads onto a `grid` ([z,] y, x) and reads back.

    Args:
        cells: int64 (samples,), the number of each sample's first cell. There is at least one sample.
        fractions: float32 (2 or 3, samples), of a cell along x, y and z.
        spline: float32 (powers, taps), the four taps as cubics in such a fraction.
    """
    layers = spline if len(grid) == 3 else spline.new_tensor([[1], [0], [0], [0]])
    vectors = math.ceil(math.prod(grid) / (2 * language.LANES))
    weights, fractions = fractions.new_ones(len(cells)), fractions.contiguous()
    density.kernel(
        1,
        *(iterations, len(cells), layers.shape[1], grid[-1], math.prod(grid[-2:]), vectors),
        *(cells.contiguous(), fractions[0], fractions[1], fractions[-1]),
        *(spline.repeat(1, 4), spline.repeat_interleave(4, 1), layers.contiguous()),
        *(fractions.new_empty(vectors, 2 * language.LANES), weights),
    )
    return weights


class Table(NamedTuple):
    """How the samples of each plane of each frame are read from its grid."""

    size: Size
    """(y, x) of the images, which lie in the middle of the grid."""
    grid: Size
    """(y, x), even, and with no prime factor above 5."""
    cells: Tensor
    """(frames, planes, samples, taps), int32. They count on through the grids of all planes and frames."""
    values: Tensor
    """Of the same shape, float32."""


def sampled(table: Table, coil_images: Tensor, factor: Tensor) -> Tensor:
    """The samples (frames, planes, coils, samples) of a product.

    Args:
        coil_images: complex64 that broadcasts to (frames, planes, coils, y, x).
        factor: complex64 that broadcasts to (frames, planes, 1, y, x).
    """
    samples = coil_images.new_empty(*table.cells.shape[:2], coil_images.shape[-3], table.cells.shape[2])
    _run(table, samples, coil_images, factor, is_adjoint=False)
    return samples


def gridded(table: Table, samples: Tensor, factor: Tensor, maps: Tensor | None = None) -> Tensor:
    """The adjoint: coil images (frames, planes, coils, y, x), times a factor as for `sampled`.

    Args:
        samples: complex64 (frames, planes, coils, samples).
        maps: as the coil images of `sampled`. They combine the result into (frames, planes, y, x).
    """
    blocks, coils = table.cells.shape[:2], samples.shape[2]
    samples = samples.expand(*blocks, coils, table.cells.shape[2]).resolve_conj().contiguous()
    if maps is None:
        result = samples.new_empty(*blocks, coils, *table.size)
        _run(table, samples, result, factor, is_adjoint=True)
        return result
    parts = samples.new_empty(*blocks, math.ceil(coils / gridding.COILS), *table.size)
    _run(table, samples, maps, factor, is_adjoint=True, combined=parts)
    return sum(parts.unbind(2)[1:], parts[:, :, 0])


def _run(
    table: Table,
    samples: Tensor,
    images: Tensor,
    factor: Tensor,
    is_adjoint: bool,
    combined: Tensor | int = 0,
) -> None:
    frames, planes, coils, count = samples.shape
    parts = math.ceil(coils / gridding.COILS)
    threads = min(torch.get_num_threads(), frames * planes * parts)
    room = samples.new_empty(
        threads, gridding.COILS * math.prod(table.grid) + language.LANES * (2 * max(table.grid) + 1)
    )
    gridding.kernel(
        threads,
        *(frames, planes, parts, coils, count, table.cells.shape[3], *table.size, room.shape[1]),
        *(room, table.cells.contiguous(), table.values.contiguous(), samples),
        *_plan(table.grid[0]),
        *_plan(table.grid[1]),
        *_stack(images, frames, planes, coils, *table.size),
        *_stack(factor, frames, planes, 1, *table.size),
        *(is_adjoint, isinstance(combined, Tensor), combined),
    )


def _stack(images: Tensor, *shape: int) -> tuple[Tensor | int, ...]:
    images = images.resolve_conj().expand(shape)
    images = images if images.stride(-1) == 1 else images.contiguous()
    return images, *images.stride()[:4]


@lru_cache(maxsize=64)
def _plan(length: int) -> tuple[Tensor, Tensor]:
    with constant():
        roots = torch.exp(-2j * math.pi / length * torch.arange(length, dtype=torch.float64))
        return torch.tensor(fft.plan(length)), roots.to(torch.complex64)
