"""The sum over the coils of a product, without the product in memory."""

import torch
from torch import Tensor

from ir2d2_core.physics.compiled.language import LANES, Kernel, Program, Vector, Whole

_VECTORS_IN_A_JOB = 256


def can_combine(maps: Tensor, coil_images: Tensor) -> bool:
    """Whether `combined` takes their shapes and strides."""
    return (
        maps.is_contiguous()
        and coil_images.is_contiguous()
        and not (maps.is_conj() or coil_images.is_conj())
        and 3 <= maps.ndim <= coil_images.ndim
        and maps.shape == coil_images.shape[-maps.ndim :]
        and maps.shape[-2:].numel() >= LANES * _VECTORS_IN_A_JOB
        and coil_images.numel() > 0
    )


def combined(maps: Tensor, coil_images: Tensor) -> Tensor:
    """Σ conj(map) · coil image, from two (..., coils, y, x) to (..., y, x). The images may have more axes."""
    result = maps.new_empty(coil_images.shape[:-3] + coil_images.shape[-2:])
    counts = coil_images.shape[:-3].numel(), maps.shape[:-3].numel(), maps.shape[-3], maps.shape[-2:].numel()
    _kernel(torch.get_num_threads(), *counts, maps, coil_images, result)
    return result


@Kernel
def _kernel(program: Program) -> None:
    planes, map_planes, coils, pixels = (program.whole() for _ in range(4))
    maps, images, result = (program.array() for _ in range(3))
    length = LANES * _VECTORS_IN_A_JOB
    parts = (pixels + (length - 1)) // length
    with program.jobs(planes * parts) as job:
        # The last part overlaps the one before, and writes the same values there.
        plane, start = job // parts, (job % parts * length).at_most(pixels - length)
        first, second = maps + plane % map_planes * coils * pixels, images + plane * coils * pixels
        with program.loop(_VECTORS_IN_A_JOB) as number:
            pixel = start + number * LANES

            def term(coil: Whole) -> Vector:
                place = coil * pixels + pixel
                return (first + place).vector().conj() * (second + place).vector()

            (result + plane * pixels + pixel).store(program.sum(coils, term))
