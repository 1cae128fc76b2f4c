"""Coil weighting, padding, FFT and interpolation of planes in one pass, and their adjoint.

Four coils of a plane are a job, whose grid stays in the cache. A vector holds those coils in two rows or in
two columns, so nothing is transposed, and the rows of padding are never transformed.
"""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ir2d2_core.physics.compiled.fft import Transform, plan
from ir2d2_core.physics.compiled.language import LANES, Address, Kernel, Program, Vector, Whole
from ir2d2_core.physics.grids import Size

_COILS = LANES // 2
_HALVES = range(_COILS), range(_COILS, LANES)  # the lanes of the two rows or columns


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
    parts = samples.new_empty(*blocks, math.ceil(coils / _COILS), *table.size)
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
    parts = math.ceil(coils / _COILS)
    threads = min(torch.get_num_threads(), frames * planes * parts)
    room = samples.new_empty(threads, _COILS * math.prod(table.grid) + LANES * (2 * max(table.grid) + 1))
    _kernel(
        threads,
        *(frames, planes, parts, coils, count, table.cells.shape[3], *table.size, room.shape[1]),
        *(room, table.cells.contiguous(), table.values.contiguous(), samples),
        *plan(table.grid[0]),
        *plan(table.grid[1]),
        *_Stack.arguments(images, frames, planes, coils, *table.size),
        *_Stack.arguments(factor, frames, planes, 1, *table.size),
        *(is_adjoint, isinstance(combined, Tensor), combined),
    )


class _Stack:
    """Images (frames, planes, coils, y, x) with any strides but the last."""

    def __init__(self, program: Program) -> None:
        self._start, self._strides = program.array(), [program.whole() for _ in range(4)]

    @staticmethod
    def arguments(images: Tensor, *shape: int) -> tuple[Tensor | int, ...]:
        images = images.resolve_conj().expand(shape)
        images = images if images.stride(-1) == 1 else images.contiguous()
        return images, *images.stride()[:4]

    def row(self, *place: Whole | int) -> Address:
        return self._start + reduce(Whole.__add__, map(Whole.__mul__, self._strides, place))


class _Work:
    """The arguments that `_run` gives, and the memory of one thread."""

    def __init__(self, program: Program) -> None:
        frames, self.planes, self.parts, self.coils, self.count = (program.whole() for _ in range(5))
        self.taps, self.rows, self.columns, room = (program.whole() for _ in range(4))
        self.grid = program.array() + program.thread() * room
        self.cells, self.values, self.samples = program.array(4), program.array(4), program.array()
        self.down, self.across = Transform(program), Transform(program)
        self.images, self.factor = _Stack(program), _Stack(program)
        self.is_adjoint, self.combines, self.combined = program.whole(), program.whole(), program.array()
        self.jobs, self.area = frames * self.planes * self.parts, self.down.length * self.across.length
        self.line = self.grid + self.area * _COILS
        self.top = self.down.length // 2 - self.rows // 2
        self.left = self.across.length // 2 - self.columns // 2

    def cell(self, row: Whole, column: Whole) -> Address:
        return self.grid + (row * self.across.length + column) * _COILS

    def two_rows(self, pair: Whole) -> list[Whole]:
        """The last of an odd number is taken twice."""
        return [pair * 2, (pair * 2 + 1).at_most(self.rows - 1)]


class _Job:
    """Where four coils of a plane find their data. Spare lanes repeat the last coil."""

    def __init__(self, work: _Work, number: Whole) -> None:
        block, first = number // work.parts, number % work.parts * _COILS
        self._work, self._place = work, (block // work.planes, block % work.planes)
        self._coils = [(first + n).at_most(work.coils - 1) for n in range(_COILS)]
        self._entry, self._grid = block * work.count * work.taps, work.grid + block * work.area * -_COILS
        self.true_coils = work.coils - first
        self.samples = [work.samples + (block * work.coils + coil) * work.count for coil in self._coils]
        self.combined = work.combined + number * work.rows * work.columns

    def starts(self, rows: list[Whole]) -> tuple[list[Address], list[Address]]:
        """Of each lane's row in the images, and of both rows in the factor."""
        lanes = [self._work.images.row(*self._place, coil, row) for row in rows for coil in self._coils]
        return lanes, [self._work.factor.row(*self._place, 0, row) for row in rows]

    def tap(self, sample: Whole, number: Whole) -> tuple[Address, Vector]:
        """Its cell and its weight."""
        work = self._work
        entry = self._entry + sample * work.taps + number
        return self._grid + (work.cells + entry).whole() * _COILS, (work.values + entry).real()


@Kernel
def _kernel(program: Program) -> None:
    work = _Work(program)
    with program.jobs(work.jobs) as number:
        job = _Job(work, number)
        with program.when(work.is_adjoint, False):
            _to_the_grid(program, work, job)
            _read(program, work, job)
        with program.when(work.is_adjoint, True):
            _spread(program, work, job)
            _from_the_grid(program, work, job)


def _to_the_grid(program: Program, work: _Work, job: _Job) -> None:
    with program.loop((work.rows + 1) // 2) as pair:
        rows = work.two_rows(pair)
        lanes, factors = job.starts(rows)
        _clear(program, work.line, work.across.length)
        with program.loop(work.columns) as x:
            (work.line + (work.left + x) * LANES).store(_gathered(lanes, x) * _gathered(factors, x))
        result = work.across.forward(work.line)
        with program.loop(work.across.length) as x:
            value = (result + x * LANES).vector()
            for row, half in zip(rows, _HALVES, strict=True):
                work.cell(row, x).store(value, half)
    with program.loop(work.across.length // 2) as pair:
        _clear(program, work.line, work.down.length)
        with program.loop(work.rows) as y:
            (work.line + (work.top + y) * LANES).store(work.cell(y, pair * 2).vector())
        result = work.down.forward(work.line)
        with program.loop(work.down.length) as y:
            work.cell(y, pair * 2).store((result + y * LANES).vector())


def _read(program: Program, work: _Work, job: _Job) -> None:
    with program.loop(work.count) as sample:

        def term(number: Whole) -> Vector:
            cell, weight = job.tap(sample, number)
            return cell.vector(_COILS).times_parts(weight)

        total = program.sum(work.taps, term)
        for lane, samples in enumerate(job.samples):
            (samples + sample).store(total, [lane])


def _spread(program: Program, work: _Work, job: _Job) -> None:
    _clear(program, work.grid, work.area // 2)
    with program.loop(work.count) as sample:
        value = _gathered(job.samples * 2, sample)
        with program.loop(work.taps) as number:
            cell, weight = job.tap(sample, number)
            cell.store(cell.vector(_COILS) + value.times_parts(weight), _HALVES[0])


def _from_the_grid(program: Program, work: _Work, job: _Job) -> None:
    with program.loop(work.across.length // 2) as pair:
        with program.loop(work.down.length) as y:
            (work.line + y * LANES).store(work.cell(y, pair * 2).vector())
        result = work.down.inverse(work.line) + work.top * -LANES
        with program.loop(work.rows) as y:
            work.cell(y, pair * 2).store((result + y * -LANES).vector())
    counts = program.ones_below(job.true_coils).lanes([*_HALVES[0]] * 2)
    with program.loop((work.rows + 1) // 2) as pair:
        rows = work.two_rows(pair)
        lanes, factors = job.starts(rows)
        with program.loop(work.across.length) as x:
            first, second = (work.cell(row, x).vector(_COILS) for row in rows)
            (work.line + x * LANES).store(
                first.lanes([*_HALVES[0], *range(LANES + _COILS, 2 * LANES)], second)
            )
        result = work.across.inverse(work.line) + work.left * -LANES
        with program.when(work.combines, False), program.loop(work.columns) as x:
            value = (result + x * -LANES).vector() * _gathered(factors, x)
            for lane, start in enumerate(lanes):
                (start + x).store(value, [lane])
        with program.when(work.combines, True), program.loop(work.columns) as x:
            value = (result + x * -LANES).vector() * _gathered(lanes, x).times_parts(counts.conj())
            for apart in (1, 2):
                value += value.lanes([lane ^ apart for lane in range(LANES)])
            value *= _gathered(factors, x)
            for row, half in zip(rows, _HALVES, strict=True):
                (job.combined + row * work.columns + x).store(value, half[:1])


def _gathered(rows: list[Address], column: Whole) -> Vector:
    """An element of each row, side by side. Few rows fill several lanes each."""
    values, width = [(row + column).vector(1) for row in rows], LANES // len(rows)
    while len(values) > 1:
        order = [lane + LANES * (lane // width % 2) for lane in range(LANES)]
        values, width = [a.lanes(order, b) for a, b in zip(values[::2], values[1::2], strict=True)], 2 * width
    return values[0]


def _clear(program: Program, start: Address, vectors: Whole) -> None:
    with program.loop(vectors) as number:
        (start + number * LANES).store(program.zeros())
