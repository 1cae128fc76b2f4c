"""The real inner product of each pair of planes. It sums row by row, to keep rounding errors small."""

from ir2d2_core.physics.kernels.language import LANES, Program, Vector, Whole
from ir2d2_core.physics.kernels.machine_code import Kernel


@Kernel
def kernel(program: Program) -> None:
    planes, rows, vectors = (program.whole() for _ in range(3))
    first, second, result = program.array(), program.array(), program.array(4)
    with program.jobs(planes) as plane:

        def of_row(row: Whole) -> Vector:
            def term(number: Whole) -> Vector:
                place = ((plane * rows + row) * vectors + number) * LANES
                return (first + place).vector().times_parts((second + place).vector())

            return program.sum(vectors, term)

        (result + plane).store_real(program.sum(rows, of_row).total())
