"""Whether one set of maps serves all frames of a group, and if not, where the coils moved."""

from itertools import pairwise

from torch import Tensor

from ir2d2_core.calibration.smooth_maps import fit_smooth_maps
from ir2d2_core.physics.pixelwise import combine, power
from ir2d2_core.physics.problem import coarse

# Of a frame's misfit, maps of its own remove up to 6% if the coils are still. At 10% it loses about 0.1 dB.
_MOST_SHARE = 0.1
_LEAST_MISFIT = 1e-4  # of the data's energy. Below this, no error of the maps shows in an image.


def steady_runs(
    images: Tensor, maps: Tensor, residuals: Tensor, misfits: Tensor, trust: Tensor
) -> list[slice]:
    """The frames, cut into runs in which the coils are still.

    Args:
        images, maps: (frames, y, x) and (coils, y, x), as solved together.
        residuals: Fᴴ D (y − F(s x)), (frames, coils, y, x) on the maps' grid.
        misfits: (frames,), Σ D|y − F(s x)|².
        trust: (frames, 1, 1, 1), as in the problem.
    """
    count = len(images)
    if count == 1:
        return [slice(0, 1)]
    small, maps = coarse(images), coarse(maps)
    brightness = power(small) * (images.numel() / small.numel())
    own = fit_smooth_maps(residuals[:, None], small[:, None])
    own = own - fit_smooth_maps(residuals * trust, small * trust[:, 0])
    own = own - maps * combine(maps, own)[:, None]  # The part along the maps is the image's.

    def explained(changes: Tensor) -> Tensor:
        return (power(changes).sum(1) * brightness).sum((1, 2))

    floor, gains = _LEAST_MISFIT * brightness.sum((1, 2)), explained(own)
    if bool((gains < _MOST_SHARE * (misfits + floor)).all()):
        return [slice(0, count)]
    allowed = 2 * _MOST_SHARE * ((misfits - gains).clamp_min(0) + floor)
    starts = [0]
    while later := (explained(own - own[starts[-1]]) > allowed)[starts[-1] + 1 :].nonzero().tolist():
        starts.append(starts[-1] + 1 + later[0][0])
    return [slice(*ends) for ends in pairwise([*(starts if len(starts) > 1 else range(count)), count])]
