"""Image phase. A network that has only seen smooth phase erases tissue whose phase is not."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from ir2d2_core.simulation.images import Magnitude

Phase = NDArray[np.float32]
"""(y, x), in radians."""


def smooth_phase(size: int, rng: np.random.Generator) -> Phase:
    """A few radians across the FOV, as in a spin echo."""
    y, x = _coordinates(size)
    terms = (np.ones_like(x), x, y, 2 * x * y, 2 * x * x, 2 * y * y)
    return sum((float(rng.normal(0, 2)) * term for term in terms), np.zeros((size, size), np.float32))


def realistic_phase(image: Magnitude, rng: np.random.Generator) -> Phase:
    """As in a gradient echo: ramps, off-resonance that wraps, and tissues out of phase with each other."""
    size = len(image)
    y, x = _coordinates(size)
    phase = smooth_phase(size, rng)
    phase += 2 * math.pi * (float(rng.normal(0, 0.8)) * x + float(rng.normal(0, 0.8)) * y)
    for _ in range(rng.integers(1, 7)):
        (centre_y, centre_x), width = rng.uniform(-0.4, 0.4, 2).tolist(), rng.uniform(0.025, 0.15)
        distance = ((y - centre_y) ** 2 + (x - centre_x) ** 2) / width**2
        phase += float(rng.normal(0, 4)) / (1 + distance) ** 1.5

    tissue = gaussian_filter(image, rng.uniform(0.6, 1.5))
    level = float(np.quantile(tissue[tissue > 0.1 * tissue.max()], rng.uniform(0.5, 0.95)))
    if rng.random() < 0.6:  # fat against water
        phase += rng.uniform(-math.pi, math.pi) * (0.5 + 0.5 * np.tanh((tissue / level - 1) * 12))
    # Susceptibility follows the anatomy.
    return phase + float(rng.normal(0, 0.5)) * (tissue - gaussian_filter(tissue, size / 30)) / level


def _coordinates(size: int) -> tuple[Phase, Phase]:
    axis = np.linspace(-0.5, 0.5, size, dtype=np.float32)
    return axis[:, None], axis[None, :]
