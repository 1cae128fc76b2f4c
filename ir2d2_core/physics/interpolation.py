"""The non-uniform Fourier transform as an FFT and a sparse interpolation, for all frames at once.

It takes the same few operations for any number of frames, and never waits for the host. That is why it is
here: libraries for torch loop over the kernel's taps in Python, which leaves a GPU idle. The kernel is the
exponential of a semicircle (Barnett et al., SIAM J Sci Comput 41:C479, 2019).

Planes on a CPU that need no gradient take the same table through `compiled`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce

import torch
from torch import Tensor
from torch.nn import functional

from ir2d2_core.physics import compiled
from ir2d2_core.physics.grids import Size, constant, crop, fast_length
from ir2d2_core.physics.pixelwise import combine

_OVERSAMPLING = 1.25
_SHARPNESS = 0.976 * math.pi * (1 - 1 / (2 * _OVERSAMPLING))  # for each tap
_NODES = 128
_CELLS_IN_THE_CACHE = 1 << 13


@dataclass(frozen=True)
class _SparseMatrix:
    """Real, with a block for each plane of each frame. All blocks have as many rows, columns and entries."""

    columns: Tensor
    """(entries,), row after row."""
    values: Tensor
    """(entries,)."""
    starts: Tensor
    """(frames, planes, rows), the number of each row's first entry."""

    def times(self, vectors: Tensor) -> Tensor:
        """From complex (frames, planes, coils, columns) to (frames, planes, coils, rows)."""
        pairs = torch.view_as_real(vectors.mT.resolve_conj().contiguous()).view(-1, 2 * vectors.shape[2])
        sums = functional.embedding_bag(
            self.columns, pairs, self.starts.flatten(), mode="sum", per_sample_weights=self.values
        )
        return torch.view_as_complex(sums.view(*self.starts.shape, -1, 2)).mT

    def frame(self, number: int, width: int) -> "_SparseMatrix":
        """The blocks of one frame, if each has `width` columns."""
        entries, first = len(self.columns) // len(self.starts), number * self.starts.shape[1] * width
        own = slice(number * entries, (number + 1) * entries)
        return _SparseMatrix(
            self.columns[own] - first, self.values[own], self.starts[number, None] - own.start
        )

    def to(self, device: torch.device) -> "_SparseMatrix":
        return _SparseMatrix(self.columns.to(device), self.values.to(device), self.starts.to(device))


@dataclass(frozen=True)
class Interpolation:
    """F and Fᴴ D between images (frames, planes, coils, *size) and samples (..., coils, samples)."""

    size: Size
    grid: Size
    correction: Tensor
    """Of the images' size. It undoes the kernel's roll-off."""
    weights: Tensor
    """(frames, planes, samples), the diagonal of D."""
    reading: _SparseMatrix

    @classmethod
    def of(cls, points: Tensor, weights: Tensor, size: Size, taps: int) -> "Interpolation":
        """Each of the kernel's `taps` divides the error by 4; five leave about 1e-3.

        Args:
            points: (frames, planes, samples, 2 or 3) as (kx, ky, kz) in cycles per FOV.
        """
        device, blocks, samples = points.device, weights.shape[:2], weights.shape[2]
        grid = tuple(fast_length(math.ceil(_OVERSAMPLING * n), len(size)) for n in size)
        cells, entries = blocks.numel() * math.prod(grid), taps ** len(size)
        kind = torch.int32 if max(cells, weights.numel() * entries) < 2**31 else torch.int64
        cell = torch.arange(blocks.numel(), device=device, dtype=kind).repeat_interleave(samples)[:, None]
        indices, along = _taps(points.flatten(0, 2), size, grid, taps)
        for index, length in zip(indices.to(kind), grid, strict=True):
            cell = torch.add(index[:, None], cell[:, :, None], alpha=length).flatten(1)
        cell, values = cell.flatten(), reduce(lambda a, b: (a[:, :, None] * b[:, None]).flatten(1), along)
        starts = torch.arange(0, len(cell), entries, device=device, dtype=kind).view(*blocks, -1)
        reading = _SparseMatrix(cell, values.flatten(), starts)
        return cls(size, grid, _correction(size, grid, taps, device), weights, reading)

    def is_compiled(self, *values: Tensor) -> bool:
        """Whether these values take the compiled path, whose memory does not grow with the frames."""
        cells, weights = self.reading.columns, self.reading.values
        return (
            len(self.size) == 2
            and cells.dtype == torch.int32
            and len(cells) > 0
            and not weights.requires_grad
            and compiled.suits(self.correction, *values)
        )

    def sampled(self, images: Tensor, maps: Tensor | None = None) -> Tensor:
        """F x. With `maps` (planes, coils, *size) it is F (maps · x) of one image, which saves a pass."""
        first, second = (images, self.correction) if maps is None else (maps, images * self.correction)
        if self.is_compiled(first, second):
            return compiled.sampled(self._table, first, second)
        padded = images.new_zeros(*images.shape[:2], first.shape[-1 - len(self.size)], *self.grid)
        if images.requires_grad:
            crop(padded, self.size).copy_(first * second)
        else:
            torch.mul(first, second, out=crop(padded, self.size))
        spectra = torch.fft.fftn(padded, self.grid).flatten(3)
        del padded  # A volume's is large.
        return self.reading.times(spectra)

    def gridded(self, values: Tensor) -> Tensor:
        """Fᴴ D y."""
        if self.is_compiled(values):
            return compiled.gridded(self._table, values * self.weights[:, :, None], self.correction)
        return self._uncorrected(values) * self.correction

    def combined(self, values: Tensor, maps: Tensor) -> Tensor:
        """Σ conj(maps) · Fᴴ D y of planes, (frames, planes, y, x). The maps are as for `sampled`."""
        if self.is_compiled(values, maps):
            return compiled.gridded(self._table, values * self.weights[:, :, None], self.correction, maps)
        return combine(maps, self._uncorrected(values)) * self.correction

    def residual(self, values: Tensor, back_projections: Tensor, support: Tensor | None) -> Tensor:
        """`back_projections` − `support` · Fᴴ D y of planes. A support is (frames, 1, 1, y, x)."""
        factor = self.correction if support is None else self.correction * support
        if self.is_compiled(values, back_projections):
            negative = values * -self.weights[:, :, None]
            return compiled.gridded(self._table, negative, factor).add_(back_projections)
        return torch.addcmul(back_projections, self._uncorrected(values), factor, value=-1)

    def gram(self, images: Tensor) -> Tensor:
        """Fᴴ D F x."""
        return self.gridded(self.sampled(images))

    def spread(self) -> Tensor:
        """The response to an impulse in the middle: (frames, planes, *size)."""
        flat = torch.full_like(self.weights[:, :, None], math.prod(self.size) ** -0.5, dtype=torch.complex64)
        return self.gridded(flat)[:, :, 0]

    def peak(self) -> Tensor:
        """Its middle, (frames, planes)."""
        return self.weights.sum(2) / math.prod(self.size)

    def frame(self, number: int) -> "Interpolation":
        """That of one frame."""
        if len(self.weights) == 1:
            return self
        reading = self.reading.frame(number, math.prod(self.grid))
        return replace(self, weights=self.weights[number, None], reading=reading)

    def to(self, device: torch.device) -> "Interpolation":
        """The same on `device`."""
        correction, weights = self.correction.to(device), self.weights.to(device)
        return Interpolation(self.size, self.grid, correction, weights, self.reading.to(device))

    def _uncorrected(self, values: Tensor) -> Tensor:
        spectra = _contiguous(self._spreading.times(values)).unflatten(3, self.grid)
        return crop(torch.fft.ifftn(spectra, self.grid, norm="forward"), self.size)

    @cached_property
    def _table(self) -> compiled.Table:
        entries = (each.view(*self.weights.shape, -1) for each in (self.reading.columns, self.reading.values))
        return compiled.Table(self.size, self.grid, *entries)

    @cached_property
    def _spreading(self) -> _SparseMatrix:
        """The transpose of `reading`, times the weights."""
        with torch.inference_mode(False):  # It may serve training later.
            cell, blocks, samples = self.reading.columns, self.weights.shape[:2], self.weights.numel()
            order, entries = cell.argsort(stable=True), len(cell) // max(samples, 1)
            filled = cell.new_zeros(blocks.numel() * math.prod(self.grid))
            filled.index_add_(0, cell, cell.new_ones(()).expand_as(cell))
            weighted = self.reading.values.view(samples, entries) * self.weights.reshape(-1, 1)
            return _SparseMatrix(
                order.to(cell.dtype).div(entries, rounding_mode="trunc"),
                weighted.flatten().index_select(0, order),
                (filled.cumsum(0, dtype=cell.dtype) - filled).view(*blocks, -1),
            )


def _contiguous(values: Tensor) -> Tensor:
    """(..., coils, cells), whose coils lie last in memory. A CPU would read it all once for each coil."""
    if values.device.type != "cpu" or values.requires_grad or values.shape[-1] <= 8 * _CELLS_IN_THE_CACHE:
        return values.contiguous()
    result = values.new_empty(values.shape)
    for own, some in zip(*(each.split(_CELLS_IN_THE_CACHE, -1) for each in (result, values)), strict=True):
        own.copy_(some)
    return result


def _taps(points: Tensor, size: Size, grid: Size, taps: int) -> tuple[Tensor, Tensor]:
    """The cells near points (samples, axes) and their weights, both (axes, samples, taps) with x last."""
    stretch, lengths, steps = _along_the_axes(size, grid, taps, points.device)
    place = points.T.flip(0).contiguous()[..., None] * stretch
    first = (place - taps / 2).ceil()
    index = first.int() + steps
    # The sign moves the origin to the middle of the grid, where the image lies.
    return index % lengths, _kernel((first - place).float() + steps, taps) * (1 - 2 * (index & 1))


@lru_cache(maxsize=16)
def _along_the_axes(size: Size, grid: Size, taps: int, device: torch.device) -> tuple[Tensor, ...]:
    with constant():
        lengths = torch.tensor(grid, dtype=torch.int32).view(-1, 1, 1)
        stretch = lengths.double() / torch.tensor(size).view(-1, 1, 1)
        return tuple(each.to(device) for each in (stretch, lengths, torch.arange(taps, dtype=torch.int32)))


def _kernel(distance: Tensor, taps: int) -> Tensor:
    return ((1 - (distance * (2 / taps)).square()).clamp_min(0).sqrt() - 1).mul(_SHARPNESS * taps).exp()


@lru_cache(maxsize=16)
def _correction(size: Size, grid: Size, taps: int, device: torch.device) -> Tensor:
    with constant():
        distance = ((torch.arange(_NODES, dtype=torch.float64) + 0.5) / _NODES - 0.5) * taps
        along = (
            torch.cos(2 * math.pi / length * (torch.arange(n) - n // 2)[:, None] * distance)
            @ _kernel(distance, taps)
            * (taps / _NODES * math.sqrt(n))
            for n, length in zip(size, grid, strict=True)
        )
        return reduce(lambda a, b: a[..., None] * b, along).reciprocal().to(device, torch.complex64)
