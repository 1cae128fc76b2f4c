"""Training problems: simulated scans, prepared as a reconstruction would prepare them."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from ir2d2_core.calibration.prepare import prepare
from ir2d2_core.physics.grids import shape_of
from ir2d2_core.physics.problem import Problem
from ir2d2_core.simulation.images import ImageSet
from ir2d2_core.simulation.scans import varied_scan


def varied_problem(
    images: ImageSet, rng: np.random.Generator, matrices: tuple[int, ...]
) -> tuple[Problem, Tensor]:
    """A problem on the CPU, from a random image, and its true coil images (virtual coils, y, x)."""
    scan = varied_scan(images[int(rng.integers(len(images)))], rng, matrices)
    shape = shape_of(scan.image)
    prepared = prepare(scan.kspace, scan.trajectory, shape, grid=shape)
    image, maps = prepared.to_virtual(scan.image, scan.maps)
    # On a scanner the estimate of the noise is rougher than here.
    noise = prepared.problem.noise * float(rng.lognormal(0, 0.12))
    return replace(prepared.problem, noise=noise), maps * image
