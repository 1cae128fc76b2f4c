"""The sum over the coils of a product, without the product in memory."""

from ir2d2_core.physics.kernels.language import LANES, Program, Vector, Whole
from ir2d2_core.physics.kernels.machine_code import Kernel

PIXELS_IN_A_JOB = 256 * LANES


@Kernel
def kernel(program: Program) -> None:
    planes, map_planes, coils, pixels = (program.whole() for _ in range(4))
    maps, images, result = (program.array() for _ in range(3))
    length = PIXELS_IN_A_JOB
    parts = (pixels + (length - 1)) // length
    with program.jobs(planes * parts) as job:
        # The last part overlaps the one before, and writes the same values there.
        plane, start = job // parts, (job % parts * length).at_most(pixels - length)
        first, second = maps + plane % map_planes * coils * pixels, images + plane * coils * pixels
        with program.loop(length // LANES) as number:
            pixel = start + number * LANES

            def term(coil: Whole) -> Vector:
                place = coil * pixels + pixel
                return (first + place).vector().conj() * (second + place).vector()

            (result + plane * pixels + pixel).store(program.sum(coils, term))
