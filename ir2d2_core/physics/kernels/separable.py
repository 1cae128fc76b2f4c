"""Real matrices along both axes of complex planes. A job makes a few rows, and transposes nothing."""

from collections.abc import Callable

from ir2d2_core.physics.kernels.language import LANES, Address, Program, Vector, Whole
from ir2d2_core.physics.kernels.machine_code import Kernel

ROWS = 6  # Their sums fit in the registers of any processor.


@Kernel
def kernel(program: Program) -> None:
    planes, rows, columns, new_rows, new_columns, row_step, column_step = (program.whole() for _ in range(7))
    along_y, along_x, images, result = program.array(4), program.array(4), program.array(), program.array()
    room = program.array() + program.thread() * columns * ROWS
    between, blocks = [room + columns * n for n in range(ROWS)], (new_rows + (ROWS - 1)) // ROWS
    with program.jobs(planes * blocks) as job:
        plane = job // blocks
        own = [(job % blocks * ROWS + n).at_most(new_rows - 1) for n in range(ROWS)]
        _product(
            program,
            (rows, columns),
            lambda y: [(along_y + row * row_step + y * column_step).real() for row in own],
            lambda y, x: (images + (plane * rows + y) * columns + x).vector(),
            between,
        )
        _product(
            program,
            (columns, new_columns),
            lambda x: [(row + x).vector(1) for row in between],
            lambda x, new: (along_x + x * new_columns + new).reals(),
            [result + (plane * new_rows + row) * new_columns for row in own],
        )


def _product(
    program: Program,
    shape: tuple[Whole, Whole],
    left: Callable[[Whole], list[Vector]],
    right: Callable[[Whole, Whole], Vector],
    rows: list[Address],
) -> None:
    """Write the `rows` of a matrix product, whose `right` factor has this `shape`."""
    depth, width = shape
    with program.loop((width + (LANES - 1)) // LANES) as number:
        column = (number * LANES).at_most(width - LANES)  # The last vector overlaps the one before.
        sums = program.sums(depth, ROWS, lambda n: list(map(right(n, column).times_parts, left(n))))
        for row, total in zip(rows, sums, strict=True):
            (row + column).store(total)
