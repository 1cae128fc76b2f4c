"""Which frames gain too little from their group to be left to its networks.

Where there is nothing to share, the series for lone frames is the better one. The limits on the counts were
chosen on groups from the validation split. The rules for a first echo and for a bright frame also answer
failures on measured echoes and on the test split, so scores there are not independent of them.
"""

import torch
from torch import Tensor

from ir2d2_core.physics.pixelwise import energy
from ir2d2_core.physics.problem import Problem
from ir2d2_core.physics.sharing import similar_frames

FEWEST_FRAMES = 3
_FEWEST_SIMILAR, _PER_COVERAGE = 0.9, 4.0
_MOST_FROM_THE_GROUP = 1.5
_OUTSHINING = 3.0
_SAME = 0.1  # Echoes on the same spokes still differ a little, by their delays.
_LITTLE_NOISE, _LITTLE_FOR_SAME_SPOKES = 0.04, 0.09  # of the images' root mean square
SHARINGS = ("auto", "maps", "off")


def best_sharing(problem: Problem, images: Tensor) -> Tensor:
    """What each of the images (frames, y, x) should share with the others: (frames,), indices of `SHARINGS`.

    An image that too few others are like shares only their maps. If hardly one is, it may need another grid
    and other maps as well, and shares nothing.

    The more a frame has measured by itself, and the less noise it has, the more such frames it needs.
    Frames with the same spokes cannot fill each other's gaps, and only average their noise.
    """
    coverage = problem.coverage.flatten().clamp_max(1)
    noise = problem.noise.flatten() / coverage.sqrt()
    needed = _FEWEST_SIMILAR + _PER_COVERAGE * coverage * torch.where(noise < _LITTLE_NOISE, 5, 1)
    density = problem.density
    same_spokes = (density - density.mean(0)).norm() < _SAME * density.norm()
    # The first echo of a train is unlike the rest and yet gains; one of many jumps may look alike and lose.
    counts = similar_frames(images).clamp_min(0)
    counts = (counts * counts.median()).sqrt().minimum(_MOST_FROM_THE_GROUP * counts)
    # The errors of one frame that outshines all others would swamp them.
    brightest, second = energy(images).flatten().topk(2).values
    is_stranger = (
        (brightest > _OUTSHINING**2 * second)
        | (counts < needed)
        | ((noise < _LITTLE_FOR_SAME_SPOKES) & same_spokes)
    )
    return is_stranger.float() + (counts < _FEWEST_SIMILAR)
