"""Radial trajectories."""

import math
from functools import reduce

import torch
from torch import Tensor

from ir2d2_core.physics.grids import Size

GOLDEN_ANGLE = 360 / (1 + math.sqrt(5))
"""111.246 degrees."""

TINY_GOLDEN_ANGLE = 180 / ((1 + math.sqrt(5)) / 2 + 6)
"""23.628 degrees, the seventh of Wundrak et al. (2015)."""

PAPER_ANGLE = 68.25
"""The paper's step in degrees. It is not quite the small golden angle, 68.754."""


def radial_trajectory(
    spokes: int,
    matrix: int,
    step: float = GOLDEN_ANGLE,
    *,
    start: float = 0.0,
    samples: int | None = None,
    device: torch.device | str = "cpu",
) -> Tensor:
    """Full spokes across the band of `matrix`, with k = 0 at sample `samples // 2`.

    Args:
        step, start: angles in degrees, from +kx towards +ky.
        samples: per spoke; by default twice the matrix, as scanners oversample.

    Returns:
        (spokes, samples, 2) as (kx, ky) in cycles per FOV.
    """
    samples = samples or 2 * matrix
    angle = torch.deg2rad(start + step * torch.arange(spokes, dtype=torch.float64, device=device))
    radius = (torch.arange(samples, dtype=torch.float64, device=device) - samples // 2) * matrix / samples
    direction = torch.stack([angle.cos(), angle.sin()], dim=-1)
    return (direction[:, None] * radius[:, None]).float()


def in_band(points: Tensor, matrix: Size) -> Tensor:
    """Which points (samples, 2 or 3), in cycles per FOV, the matrix can represent: (samples,)."""
    within = points.abs() <= points.new_tensor([n / 2 + 0.01 for n in reversed(matrix)])
    return reduce(torch.logical_and, within.unbind(1))  # A CPU is slow to reduce so short an axis.
