"""The iteration of `physics.density`, with no table: a vector holds a sample's 4 × 4 taps in one plane."""

from collections.abc import Callable

from ir2d2_core.physics.kernels.language import Address, Program, Vector, Whole
from ir2d2_core.physics.kernels.machine_code import Kernel

_TAPS = 4
_ROW = _TAPS // 2  # lanes


@Kernel
def kernel(program: Program) -> None:
    iterations, count, layers, columns, area, vectors = (program.whole() for _ in range(6))
    cells = program.array()
    x, y, z, spline_x, spline_y, spline_z, grid, weights = (program.array(4) for _ in range(8))

    def in_the_plane(sample: Whole) -> Vector:
        along_x = _cubic(x + sample, lambda power: (spline_x + power * _TAPS**2).vector())
        return along_x.times_parts(_cubic(y + sample, lambda power: (spline_y + power * _TAPS**2).vector()))

    def in_layer(sample: Whole, layer: Whole) -> tuple[list[Address], Vector]:
        """The start of each row, and the layer's share."""
        first = grid + (cells + sample).whole() + layer * area
        share = _cubic(z + sample, lambda power: (spline_z + layers * power + layer).real())
        return [first + columns * row for row in range(_TAPS)], share

    with program.loop(iterations):
        program.clear(grid, vectors)
        with program.loop(count) as sample:
            taps = in_the_plane(sample).times_parts((weights + sample).real())
            with program.loop(layers) as layer:
                rows, share = in_layer(sample, layer)
                for number, row in enumerate(rows):
                    own = range(_ROW * number, _ROW * (number + 1))
                    row.store(row.vector(_ROW) + taps.times_parts(share), own)
        with program.loop(count) as sample:

            def read(layer: Whole) -> Vector:
                rows, share = in_layer(sample, layer)
                return Vector.joined([row.vector(_ROW) for row in rows]).times_parts(share)

            density = program.sum(layers, read).times_parts(in_the_plane(sample)).total()
            (weights + sample).store_real((weights + sample).real().over_parts(density))


def _cubic(fraction: Address, coefficient: Callable[[int], Vector]) -> Vector:
    result = coefficient(3)
    for power in (2, 1, 0):
        result = result.times_parts(fraction.real()) + coefficient(power)
    return result
