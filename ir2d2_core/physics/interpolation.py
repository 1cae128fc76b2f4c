"""The non-uniform Fourier transform as an FFT and a sparse interpolation, for all frames at once.

It takes the same few operations for any number of frames, and never waits for the host. That is why it is
here: libraries for torch loop over the kernel's taps in Python, which leaves a GPU idle. The kernel is the
exponential of a semicircle (Barnett et al., SIAM J Sci Comput 41:C479, 2019).
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional

from ir2d2_core.physics.grids import Shape, constant, crop, fast_length

_OVERSAMPLING = 1.25
_SHARPNESS = 0.976 * math.pi * (1 - 1 / (2 * _OVERSAMPLING))  # for each tap
_NODES = 128


@dataclass(frozen=True)
class _SparseMatrix:
    """Real, with one block for each frame. All blocks have the same numbers of rows, columns and entries."""

    columns: Tensor
    """(entries,), row after row."""
    values: Tensor
    """(entries,)."""
    starts: Tensor
    """(frames, rows), the number of each row's first entry."""

    def times(self, vectors: Tensor) -> Tensor:
        """From complex (frames, coils, columns) to (frames, coils, rows)."""
        pairs = torch.view_as_real(vectors.mT.resolve_conj().contiguous()).view(-1, 2 * vectors.shape[1])
        sums = functional.embedding_bag(
            self.columns, pairs, self.starts.flatten(), mode="sum", per_sample_weights=self.values
        )
        return torch.view_as_complex(sums.view(*self.starts.shape, -1, 2)).mT

    def block(self, number: int, width: int) -> "_SparseMatrix":
        """That of one frame, if each has `width` columns."""
        entries = len(self.columns) // len(self.starts)
        own = slice(number * entries, (number + 1) * entries)
        return _SparseMatrix(
            self.columns[own] - number * width, self.values[own], self.starts[number, None] - own.start
        )

    def to(self, device: torch.device) -> "_SparseMatrix":
        return _SparseMatrix(self.columns.to(device), self.values.to(device), self.starts.to(device))


@dataclass(frozen=True)
class Interpolation:
    """F and Fᴴ D for frames that each have points of their own."""

    shape: Shape
    grid: Shape
    correction: Tensor
    """(y, x), which undoes the kernel's roll-off."""
    reading: _SparseMatrix
    spreading: _SparseMatrix

    @classmethod
    def of(cls, points: Tensor, weights: Tensor, shape: Shape, taps: int) -> "Interpolation":
        """For images of `shape`. Each of the kernel's `taps` divides the error by 4; five leave about 1e-3.

        Args:
            points: (frames, samples, 2) as (kx, ky) in cycles per FOV.
            weights: (frames, samples), the diagonal of D.
        """
        device, (frames, samples) = points.device, weights.shape
        rows, columns = grid = tuple(fast_length(math.ceil(_OVERSAMPLING * size)) for size in shape)
        cells, count = rows * columns, frames * samples
        kind = torch.int32 if max(frames * cells, count * taps**2) < 2**31 else torch.int64
        along = []
        for axis, (size, length) in enumerate(zip(shape, grid, strict=True)):
            place = points[..., 1 - axis].reshape(-1, 1).double() * (length / size)
            near = (place - taps / 2).ceil() + torch.arange(taps, device=device)
            cell = near.to(kind)
            # The sign moves the origin to the middle of the grid, where the image lies.
            along.append((cell % length, _kernel((near - place).float(), taps) * (1 - 2 * (cell & 1))))
        (row, along_y), (column, along_x) = along
        first = torch.arange(frames, device=device, dtype=kind).repeat_interleave(samples)[:, None] * cells
        cell = ((first + row * columns)[:, :, None] + column[:, None]).flatten()
        values = (along_y[:, :, None] * along_x[:, None]).flatten(1)
        starts = torch.arange(0, len(cell), taps**2, device=device, dtype=kind).view(frames, -1)

        order = cell.argsort(stable=True)
        filled = cell.new_zeros(frames * cells).index_add_(0, cell, cell.new_ones(()).expand_as(cell))
        spreading = _SparseMatrix(
            order.to(kind).div(taps**2, rounding_mode="trunc"),
            (values * weights.reshape(-1, 1)).flatten().index_select(0, order),
            (filled.cumsum(0, dtype=kind) - filled).view(frames, -1),
        )
        correction = _correction(shape, grid, taps, device)
        return cls(
            shape, (rows, columns), correction, _SparseMatrix(cell, values.flatten(), starts), spreading
        )

    def sampled(self, images: Tensor, maps: Tensor | None = None) -> Tensor:
        """F x, from (frames, coils, y, x) to (frames, coils, samples).

        With `maps` (coils, y, x) it is F (maps · x) of images (frames, 1, y, x), which saves a pass.
        """
        first, second = (images, self.correction) if maps is None else (maps, images * self.correction)
        padded = images.new_zeros(len(images), first.shape[-3], *self.grid)
        if images.requires_grad:
            crop(padded, self.shape).copy_(first * second)
        else:
            torch.mul(first, second, out=crop(padded, self.shape))
        return self.reading.times(torch.fft.fft2(padded).flatten(2))

    def gridded(self, values: Tensor) -> Tensor:
        """Fᴴ D y, from (frames, coils, samples) to (frames, coils, y, x)."""
        return self.uncorrected(values) * self.correction

    def uncorrected(self, values: Tensor) -> Tensor:
        """The same before its `correction`, for a caller that can apply that more cheaply."""
        spectra = self.spreading.times(values).unflatten(2, self.grid).contiguous()
        return crop(torch.fft.ifft2(spectra, norm="forward"), self.shape)

    def frame(self, number: int) -> "Interpolation":
        """That of one frame."""
        if len(self.reading.starts) == 1:
            return self
        return replace(
            self,
            reading=self.reading.block(number, math.prod(self.grid)),
            spreading=self.spreading.block(number, self.reading.starts.shape[1]),
        )

    def to(self, device: torch.device) -> "Interpolation":
        """The same on `device`."""
        moved = self.correction.to(device), self.reading.to(device), self.spreading.to(device)
        return Interpolation(self.shape, self.grid, *moved)


def _kernel(distance: Tensor, taps: int) -> Tensor:
    return ((1 - (distance * (2 / taps)).square()).clamp_min(0).sqrt() - 1).mul(_SHARPNESS * taps).exp()


@lru_cache(maxsize=16)
def _correction(shape: Shape, grid: Shape, taps: int, device: torch.device) -> Tensor:
    with constant():
        distance = ((torch.arange(_NODES, dtype=torch.float64) + 0.5) / _NODES - 0.5) * taps
        along_y, along_x = (
            torch.cos(2 * math.pi / length * (torch.arange(size) - size // 2)[:, None] * distance)
            @ _kernel(distance, taps)
            * (taps / _NODES * math.sqrt(size))
            for size, length in zip(shape, grid, strict=True)
        )
        return (along_y[:, None] * along_x).reciprocal().to(device, torch.complex64)
