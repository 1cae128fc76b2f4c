"""Each pixel's expected error.

The data favour no direction, but the networks do a little. So the series is also run on three mirror images
of the problem. Where the data decide, all runs agree. Where the networks must guess, they guess differently.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.physics.grids import resample, shape_of
from ir2d2_core.physics.pixelwise import combine

_MIRRORS = ((-1,), (-2,), (-2, -1))
_BLUR = 1.5  # pixels
_ERROR_OVER_SPREAD = 3.8  # The runs share most of their error. This fits 30 scans of the validation split.


def expected_error(start: Estimate, result: Estimate, solve: Callable[[Estimate], Estimate]) -> Tensor:
    """The root mean square error (frames, y, x) of the result's magnitude, in its units.

    Args:
        start, result: a blank estimate, and what `solve` has made of it.
    """
    runs = [result.images.abs()]
    for axes in _MIRRORS:
        other = solve(Estimate.start(start.problem.mirrored(axes), start.maps.flip(axes)))
        runs.append((other.images.flip(axes) * combine(result.maps, other.maps.flip(axes))).abs())
    variance = torch.stack(runs).var(0).to(torch.complex64)
    return _ERROR_OVER_SPREAD * resample(variance, shape_of(variance), blur=_BLUR).real.clamp_min(0).sqrt()
