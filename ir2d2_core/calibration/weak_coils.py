"""Maps for the principal coils that compression left out, so that every channel gets its whole map."""

import math

import torch
from torch import Tensor

from ir2d2_core.calibration.smooth_maps import fit_smooth_maps
from ir2d2_core.physics.grids import shape_of
from ir2d2_core.physics.problem import Problem, coarse
from ir2d2_core.physics.trajectory import in_band

_PASSES = 3


def weak_coil_maps(image: Tensor, mixing: Tensor, samples: Tensor, points: Tensor, weights: Tensor) -> Tensor:
    """Fit smooth maps to the centre of k-space, given the finished image.

    Args:
        image: (y, x).
        mixing: (weak coils, coils), which makes the weak coils' data from `samples`.
        samples: (coils, samples).
        points: (samples, 2) as (kx, ky) in cycles per FOV of the image.
        weights: (samples,), the density weights.

    Returns:
        (weak coils, y, x) on the maps' grid.
    """
    small = coarse(image)
    shape = shape_of(small)
    # Near the edge of the band, the product of a coarse map and a coarse image is not exact.
    central = in_band(points, (shape[0] * 5 // 6, shape[1] * 5 // 6))
    maps = small.new_zeros(len(mixing), *shape)
    if not bool(central.any()):
        return maps
    points = points[central]
    # The centre pixels of the two grids do not coincide.
    offset = [(m // 2 + 0.5) / m - (n // 2 + 0.5) / n for m, n in zip(shape, shape_of(image), strict=True)]
    shift = torch.exp(2j * math.pi * (points @ points.new_tensor(offset[::-1])))
    data = mixing @ samples[:, central] * (shift * math.sqrt(small.numel() / image.numel()))
    problem = Problem.from_samples(data, points, weights[central], shape, weights.new_zeros(()))
    for _ in range(_PASSES):
        maps = fit_smooth_maps(maps * small + problem.coil_residuals(small, maps), small)
    return maps
