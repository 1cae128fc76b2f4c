"""The series on mirror images of a problem: a better image, and each pixel's expected error.

The data favour no direction, but the networks do a little. Where the data decide, all runs agree. Where the
networks must guess, they guess differently, and the mean of their guesses is better than any one.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.physics.grids import resample, shape_of
from ir2d2_core.physics.pixelwise import combine, unit_phase

_MIRRORS = ((-1,), (-2,), (-2, -1))
RUNS = 1 + len(_MIRRORS)
_BLUR = 1.5  # pixels
_ERROR_OVER_SPREAD = 3.8  # The runs share most of their error. This fits 30 scans of the validation split.


def mirrored_runs(start: Estimate, result: Estimate, solve: Callable[[Estimate], Estimate]) -> Tensor:
    """The images (runs, frames, y, x) of the result and of three more runs, all for the result's maps.

    Args:
        start: the blank estimate that each of the three begins with.
    """
    runs = [result.images]
    for axes in _MIRRORS:
        other = solve(Estimate.start(start.problem.mirrored(axes), start.maps.flip(axes)))
        runs.append(other.images.flip(axes) * combine(result.maps, other.maps.flip(axes)))
    return torch.stack(runs)


def mean_of(runs: Tensor) -> Tensor:
    """Images (frames, y, x). Their magnitudes are averaged apart, or a doubtful phase would darken them."""
    return runs.abs().mean(0) * unit_phase(runs.mean(0))


def expected_error(runs: Tensor) -> Tensor:
    """The root mean square error (frames, y, x) of the magnitude, in its units."""
    variance = runs.abs().var(0).to(torch.complex64)
    return _ERROR_OVER_SPREAD * resample(variance, shape_of(variance), blur=_BLUR).real.clamp_min(0).sqrt()
