"""Calls of the CPU's `kernels`, with the shapes and strides that they rely on.

Torch can do all that they do, and does it on a GPU, for gradients, and where llvmlite is absent.
"""

import math
from functools import lru_cache, reduce
from importlib.util import find_spec
from typing import NamedTuple

import torch
from torch import Tensor

if _HAS_LLVM := find_spec("llvmlite") is not None:
    from ir2d2_core.physics.kernels import coils as coil_sum
    from ir2d2_core.physics.kernels import density, fft, gridding, inner, language, separable

Spline = tuple[tuple[float, ...], ...]
_WORTH_A_THREAD = 1 << 16  # values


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


def can_multiply(first: Tensor, second: Tensor) -> bool:
    """Whether `inner_products` takes their shapes and strides."""
    is_plain = all(each.is_contiguous() and not each.is_conj() for each in (first, second))
    return is_plain and first.shape == second.shape and first.numel() > 0 == first.shape[-1] % language.LANES


def inner_products(first: Tensor, second: Tensor) -> Tensor:
    """Their real parts (..., 1, 1), of two (..., y, x)."""
    *planes, rows, columns = first.shape
    result = first.new_empty(*planes, 1, 1, dtype=torch.float32)
    counts = result.numel(), rows, columns // language.LANES
    inner.kernel(_threads(first.numel(), counts[0]), *counts, first, second, result)
    return result


def can_filter(along_y: Tensor, images: Tensor, along_x: Tensor) -> bool:
    """Whether `filtered` takes them."""
    return (
        suits(images)
        and suits(along_y, along_x, dtype=torch.float32)
        and images.shape[-2:] == (along_y.shape[1], along_x.shape[1])
        and min(along_x.shape) >= language.LANES
        and images.numel() > 0
    )


def filtered(along_y: Tensor, images: Tensor, along_x: Tensor) -> Tensor:
    """As `grids.separable`. It is quickest if `along_x` lies in memory column by column."""
    *planes, rows, columns = images.shape
    count, new = math.prod(planes), (along_y.shape[0], along_x.shape[0])
    result = images.new_empty(*planes, *new)
    threads = _threads(count * new[0] * columns * (rows + new[1]) // 32, count * new[0])
    separable.kernel(
        threads,
        *(count, rows, columns, *new, *along_y.stride()),
        along_y,
        along_x if along_x.stride() == (1, new[1]) else along_x.T.contiguous(),
        *(_resolved(images).contiguous(), result, images.new_empty(threads, separable.ROWS, columns)),
    )
    return result


def iterated_density(
    cells: Tensor, fractions: Tensor, grid: tuple[int, ...], spline: Spline, iterations: int
) -> Tensor:
    """Weights (samples,) from 1 by w ← w / (C w), where C spreads onto a `grid` ([z,] y, x) and reads back.

    Args:
        cells: int64 (samples,), the number of each sample's first cell. There is at least one sample.
        fractions: float32 (2 or 3, samples), of a cell along x, y and z.
        spline: (powers, taps), the four taps as cubics in such a fraction.
    """
    along_x, along_y, layers = _splines(spline, len(grid))
    vectors = math.ceil(math.prod(grid) / (2 * language.LANES))
    weights, (x, y, *z) = fractions.new_ones(len(cells)), fractions.contiguous().unbind()
    density.kernel(
        1,
        *(iterations, len(cells), layers.shape[1], grid[-1], math.prod(grid[-2:]), vectors),
        *(cells.contiguous(), x, y, (*z, x)[0], along_x, along_y, layers),
        *(fractions.new_empty(vectors, 2 * language.LANES), weights),
    )
    return weights


class Table(NamedTuple):
    """How the samples of each plane of each frame are read from its grid."""

    size: tuple[int, ...]
    """(y, x) of the images, which lie in the middle of the grid."""
    grid: tuple[int, ...]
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
    samples = _resolved(samples.expand(*blocks, coils, table.cells.shape[2])).contiguous()
    if maps is None:
        result = samples.new_empty(*blocks, coils, *table.size)
        _run(table, samples, result, factor, is_adjoint=True)
        return result
    parts = samples.new_empty(*blocks, math.ceil(coils / gridding.COILS), *table.size)
    _run(table, samples, maps, factor, is_adjoint=True, combined=parts)
    return reduce(torch.add, parts.unbind(2))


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


def _threads(values: int, jobs: int) -> int:
    return min(torch.get_num_threads(), jobs, 1 + values // _WORTH_A_THREAD)


def _resolved(values: Tensor) -> Tensor:
    """Asking is quicker than an operation, for which the thread gives up the GIL."""
    return values.resolve_conj() if values.is_conj() else values


def _stack(images: Tensor, *shape: int) -> tuple[Tensor | int, ...]:
    images = _resolved(images if images.shape == shape else images.expand(shape))
    images = images if images.stride(-1) == 1 else images.contiguous()
    return images, *images.stride()[:4]


@lru_cache(maxsize=2)
def _splines(spline: Spline, axes: int) -> tuple[Tensor, Tensor, Tensor]:
    """For x and y, (powers, 4 × 4 taps). For z, (powers, layers), of which a plane has one of weight 1."""
    taps = torch.tensor(spline, dtype=torch.float32, device="cpu")
    along_z = taps if axes == 3 else taps.new_tensor([[1], [0], [0], [0]])
    return taps.repeat(1, 4), taps.repeat_interleave(4, 1), along_z


@lru_cache(maxsize=64)
def _plan(length: int) -> tuple[Tensor, Tensor]:
    roots = torch.exp(-2j * math.pi / length * torch.arange(length, dtype=torch.float64, device="cpu"))
    return torch.tensor(fft.plan(length), device="cpu"), roots.to(torch.complex64)
