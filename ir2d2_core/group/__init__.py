"""Which frames of a group are solved together, and in which phase their images come back."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import torch
from torch import Tensor

from ir2d2_core.calibration.given_maps import filled_in
from ir2d2_core.calibration.prepare import Measured
from ir2d2_core.group.choices import Choices
from ir2d2_core.group.together import FAILURES, OUT_OF_MEMORY, reason_of, solve_together
from ir2d2_core.physics.grids import Shape
from ir2d2_core.physics.pixelwise import combine, unit_phase
from ir2d2_core.physics.samples import sent
from ir2d2_core.results import Reconstruction


@torch.no_grad()
def solve_group(frames: Sequence[Measured], matrix: Shape, choices: Choices) -> list[Reconstruction]:
    """Frames together, as far as that serves them.

    Where a coil has moved, the group is cut. Frames that have too few like them are made again, without
    seeing others, since the networks for lone frames are better at that.
    """
    results, runs = _as_many_as_work(frames, matrix, choices)
    choices = replace(choices, cyclic=False)  # A part of a cycle is none.
    for run in runs if len(runs) > 1 else ():
        results[run], within = _as_many_as_work(frames[run], matrix, choices)
        if len(within) > 1:
            results[run] = [solve_together([frame], matrix, choices)[0][0] for frame in frames[run]]
    for strangers, shared in list(_strangers(results)):
        maps = choices.maps if shared is None else shared.cpu()
        remade = solve_group(
            [frames[n] for n in strangers], matrix, replace(choices, joint="maps", maps=maps)
        )
        for number, result in zip(strangers, remade, strict=True):
            results[number] = result
    if choices.maps is None:
        return results
    given = sent(filled_in(choices.maps, matrix), choices.device)
    return in_phase(results, lambda images, maps: unit_phase(combine(maps, given)))


def _as_many_as_work(
    frames: Sequence[Measured], matrix: Shape, choices: Choices
) -> tuple[list[Reconstruction], list[slice]]:
    """As `solve_together`, but in halves if memory runs out, and frame by frame after any other failure."""
    try:
        return solve_together(frames, matrix, choices)
    except FAILURES as error:
        if len(frames) == 1:
            raise
        size = math.ceil(len(frames) / 2) if reason_of(error) == OUT_OF_MEMORY else 1
    parts = (frames[start : start + size] for start in range(0, len(frames), size))
    choices = replace(choices, cyclic=False)
    results = [each for part in parts for each in solve_group(part, matrix, choices)]
    return results, [slice(0, len(frames))]


def _strangers(results: Sequence[Reconstruction]) -> Iterator[tuple[list[int], Tensor | None]]:
    """The numbers of frames to make again on one set of maps, and the maps (coils, y, x) to start from.

    The maps of the frames that stay give the others their phase. If none stays, those maps may be poor.
    """
    for _, members in groupby(range(len(results)), lambda number: id(results[number].maps)):
        run = list(members)
        stay, sharing, lone = (
            [number for number in run if results[number]._better_joint == joint]
            for joint in (None, "maps", "off")
        )
        for numbers in filter(None, (sharing, *([number] for number in lone))):
            yield numbers, results[stay[0]].maps if stay else None


def in_phase(
    results: Sequence[Reconstruction], rotation: Callable[[Tensor, Tensor], Tensor | None]
) -> list[Reconstruction]:
    """The results with a phase moved from their images into their maps, which leaves the products alone.

    Args:
        rotation: from images (frames, y, x) and the maps (coils, y, x) that they share, to the factor
            (y, x) on those maps, if there is to be one.
    """
    rotated = []
    for _, members in groupby(results, lambda result: id(result.maps)):
        run = list(members)
        images = torch.stack([result.image for result in run])
        factor = rotation(images, run[0].maps)
        if factor is not None:
            maps = run[0].maps * factor
            iterates = [None if each.iterates is None else each.iterates * factor.conj() for each in run]
            run = [
                replace(each, image=image, maps=maps, iterates=steps)
                for each, image, steps in zip(run, images * factor.conj(), iterates, strict=True)
            ]
        rotated += run
    return rotated
