"""One split of the phase between maps and image, for all frames of a slice.

The data fix only the product of the two. Maps that are found anew take part of the frame's phase with them,
and with it a drift, the sign after an inversion, or a field map.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ir2d2_core.physics.grids import resample, shape_of
from ir2d2_core.physics.pixelwise import TINY, combine, normalise, power, unit_phase
from ir2d2_core.results import GroupReconstruction

_GRID = 32


class PhaseReference:
    """Remembers a slice's maps, on a coarse grid. Give it the slice's groups in the order of time."""

    def __init__(self) -> None:
        self._maps: Tensor | None = None

    def aligned(self, group: GroupReconstruction) -> GroupReconstruction:
        """The group in the phase of those before it."""
        return rotated(group, self.rotation)

    def rotation(self, images: Tensor, maps: Tensor) -> Tensor | None:
        """The factor (y, x) to multiply `maps` (coils, y, x) and divide `images` (frames, y, x) by.

        The first group sets the reference, and gets None. With multiband, (y, x) is (z, y, x).
        """
        rotation, shape, maps = self._towards(maps), shape_of(maps), maps.movedim(0, -3)
        grid = min(shape[0], _GRID), min(shape[1], _GRID)
        brightness = torch.nn.functional.adaptive_avg_pool2d(images.abs().amax(0)[None], grid)[0]
        if self._maps is None or rotation is None:
            self._maps, self._brightest = resample(maps, grid), brightness
            return None
        self._maps, self._brightest = self._maps.to(maps.device), self._brightest.to(maps.device)
        new, old = resample(maps * rotation.unsqueeze(-3), grid), normalise(self._maps)[0]
        # The reference follows a coil that has moved, but neither the maps of a dark frame, which are
        # guesses, nor small errors, which would add up to a drift.
        trust = 1 / (1 + (self._brightest / (brightness + TINY)).square())
        change = (1 - power(combine(old, new))).clamp(0, 1)
        self._maps = self._maps + (trust * change).unsqueeze(-3) * (new - self._maps)
        self._brightest = torch.maximum(self._brightest, brightness)
        return rotation

    def _towards(self, maps: Tensor) -> Tensor | None:
        if self._maps is None:
            return None
        return _rotation(maps, resample(self._maps.to(maps.device), shape_of(maps)))


def _rotation(maps: Tensor, target: Tensor) -> Tensor:
    """The phase that brings maps (coils, [z,] y, x) nearest to a target ([z,] coils, y, x)."""
    return unit_phase(combine(maps.movedim(0, -3), target))


def aligned_last(group: GroupReconstruction, reference: PhaseReference) -> GroupReconstruction:
    """As `reference.aligned`, and quicker, if no group follows."""
    if len(set(group._calibrations)) > 1:
        return reference.aligned(group)
    return rotated(group, lambda _, maps: reference._towards(maps))


def in_phase_with(group: GroupReconstruction, given: Tensor) -> GroupReconstruction:
    """The group in the phase of maps (coils, y, x), or (coils, z, y, x)."""
    return rotated(group, lambda _, maps: _rotation(maps, given.movedim(0, -3)))


def rotated(
    group: GroupReconstruction, rotation: Callable[[Tensor, Tensor], Tensor | None]
) -> GroupReconstruction:
    """The group with a phase moved from its images into its maps, which leaves the products alone.

    Args:
        rotation: as that of a `PhaseReference`. It is asked once for each set of maps.
    """
    frames = list(group.frames)
    for calibration in dict.fromkeys(group._calibrations):
        numbers = [number for number, each in enumerate(group._calibrations) if each == calibration]
        images, maps = torch.stack([frames[number].image for number in numbers]), frames[numbers[0]].maps
        if (factor := rotation(images, maps)) is None:
            continue
        maps = maps * factor
        for number, image in zip(numbers, images * factor.conj(), strict=True):
            steps = frames[number].iterates
            steps = None if steps is None else steps * factor.conj()
            frames[number] = replace(frames[number], image=image, maps=maps, iterates=steps)
    return replace(group, frames=tuple(frames))
