"""Coil weighting, padding, FFT and interpolation of planes in one pass, and their adjoint.

Four coils of a plane are a job, whose grid stays in the cache. A vector holds those coils in two rows or in
two columns, so nothing is transposed, and the rows of padding are never transformed.
"""

from functools import reduce

from ir2d2_core.physics.kernels.fft import Transform
from ir2d2_core.physics.kernels.language import LANES, Address, Program, Vector, Whole
from ir2d2_core.physics.kernels.machine_code import Kernel

COILS = LANES // 2
_HALVES = range(COILS), range(COILS, LANES)  # the lanes of the two rows or columns


class _Stack:
    """Images (frames, planes, coils, y, x) with any strides but the last."""

    def __init__(self, program: Program) -> None:
        self._start, self._strides = program.array(), [program.whole() for _ in range(4)]

    def row(self, *place: Whole | int) -> Address:
        return self._start + reduce(Whole.__add__, map(Whole.__mul__, self._strides, place))


class _Work:
    """The arguments, as `physics.compiled` gives them, and the memory of one thread."""

    def __init__(self, program: Program) -> None:
        frames, self.planes, self.parts, self.coils, self.count = (program.whole() for _ in range(5))
        self.taps, self.rows, self.columns, room = (program.whole() for _ in range(4))
        self.grid = program.array() + program.thread() * room
        self.cells, self.values, self.samples = program.array(4), program.array(4), program.array()
        self.down, self.across = Transform(program), Transform(program)
        self.images, self.factor = _Stack(program), _Stack(program)
        self.is_adjoint, self.combines, self.combined = program.whole(), program.whole(), program.array()
        self.jobs, self.area = frames * self.planes * self.parts, self.down.length * self.across.length
        self.line = self.grid + self.area * COILS
        self.top = self.down.length // 2 - self.rows // 2
        self.left = self.across.length // 2 - self.columns // 2

    def cell(self, row: Whole, column: Whole) -> Address:
        return self.grid + (row * self.across.length + column) * COILS

    def two_rows(self, pair: Whole) -> list[Whole]:
        """The last of an odd number is taken twice."""
        return [pair * 2, (pair * 2 + 1).at_most(self.rows - 1)]


class _Job:
    """Where four coils of a plane find their data. Spare lanes repeat the last coil."""

    def __init__(self, work: _Work, number: Whole) -> None:
        block, first = number // work.parts, number % work.parts * COILS
        self._work, self._place = work, (block // work.planes, block % work.planes)
        self._coils = [(first + n).at_most(work.coils - 1) for n in range(COILS)]
        self._entry, self._grid = block * work.count * work.taps, work.grid + block * work.area * -COILS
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
        return self._grid + (work.cells + entry).whole() * COILS, (work.values + entry).real()


@Kernel
def kernel(program: Program) -> None:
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
        program.clear(work.line, work.across.length)
        with program.loop(work.columns) as x:
            (work.line + (work.left + x) * LANES).store(_gathered(lanes, x) * _gathered(factors, x))
        result = work.across.forward(work.line)
        with program.loop(work.across.length) as x:
            value = (result + x * LANES).vector()
            for row, half in zip(rows, _HALVES, strict=True):
                work.cell(row, x).store(value, half)
    with program.loop(work.across.length // 2) as pair:
        program.clear(work.line, work.down.length)
        with program.loop(work.rows) as y:
            (work.line + (work.top + y) * LANES).store(work.cell(y, pair * 2).vector())
        result = work.down.forward(work.line)
        with program.loop(work.down.length) as y:
            work.cell(y, pair * 2).store((result + y * LANES).vector())


def _read(program: Program, work: _Work, job: _Job) -> None:
    with program.loop(work.count) as sample:

        def term(number: Whole) -> Vector:
            cell, weight = job.tap(sample, number)
            return cell.vector(COILS).times_parts(weight)

        total = program.sum(work.taps, term)
        for lane, samples in enumerate(job.samples):
            (samples + sample).store(total, [lane])


def _spread(program: Program, work: _Work, job: _Job) -> None:
    program.clear(work.grid, work.area // 2)
    with program.loop(work.count) as sample:
        value = _gathered(job.samples * 2, sample)
        with program.loop(work.taps) as number:
            cell, weight = job.tap(sample, number)
            cell.store(cell.vector(COILS) + value.times_parts(weight), _HALVES[0])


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
            first, second = (work.cell(row, x).vector(COILS) for row in rows)
            (work.line + x * LANES).store(
                first.lanes([*_HALVES[0], *range(LANES + COILS, 2 * LANES)], second)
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
    return Vector.joined([(row + column).vector(1) for row in rows])
