"""Cross-validation: a way to solve frames is judged by how well it predicts readouts that it never saw."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ir2d2_core.group.together import solve_together
from ir2d2_core.methods.options import Options, WarmStart
from ir2d2_core.physics.fourier import Fourier
from ir2d2_core.physics.grids import Shape, Size, shape_of
from ir2d2_core.physics.operators import Coils, Slices
from ir2d2_core.physics.pixelwise import TINY, power
from ir2d2_core.physics.samples import HOST, Samples, sent, stacked
from ir2d2_core.physics.trajectory import in_band

_FOLDS = 6  # One readout in so many is left out.
_FEWEST_READOUTS = 3

Plan = Sequence[tuple[Sequence[int], str]]
"""The numbers of frames that are solved together, each time with its `joint`."""


def left_out_errors(frames: Sequence[Samples], plan: Plan, matrix: Shape, options: Options) -> Tensor:
    """The error (frames,) in dB of each frame in the `plan`. It is 0 if they cannot spare a readout."""
    errors = torch.zeros(len(frames), device=HOST)
    if any(int(each.patterns.bincount().min()) < _FEWEST_READOUTS for each in frames):
        return errors
    plain = replace(
        options, keep_iterates=False, denoise=1.0, uncertainty=False, mirror_average=False, cpu_fallback=True
    )
    for numbers, joint in plan:
        unseen, seen = zip(
            *(frames[number].split(evenly_left_out(frames[number])) for number in numbers), strict=True
        )
        if all(bool(each.values.any()) for each in seen):
            own = (
                replace(plain, joint=joint)
                if len(numbers) == len(frames)
                else replace(plain, joint=joint, cyclic=False, bins=1)
            )
            for number, result, samples in zip(
                numbers, solve_together(seen, matrix, own)[0].frames, unseen, strict=True
            ):
                errors[number] = _error(result._uncropped, samples, matrix)
    return errors


def evenly_left_out(frame: Samples) -> Tensor:
    """(readouts,), evenly spread over the angles of each pattern. Like frames lose the same ones."""
    first, last = frame.points[frame.by_readout()[:, [0, -1]]].unbind(1)
    order = (torch.atan2(*(last - first).T.flip(0)) + 1e-3).remainder(math.pi).argsort(stable=True)
    chosen = torch.zeros_like(order, dtype=torch.bool)
    for pattern in range(frame.planes):
        own = order[frame.patterns[order] == pattern]
        chosen[own[min(_FOLDS, len(own)) // 2 :: _FOLDS]] = True
    return chosen


def radial_weights(points: Tensor) -> Tensor:
    """(...) for points (..., 2) in cycles per FOV. With them, an error stands for that of the image."""
    return points.norm(dim=-1) + 0.25


def mispredicted(image: Tensor, maps: Tensor, samples: Samples, matrix: Size) -> tuple[Tensor, Tensor]:
    """The energy of the error with which the samples are predicted, and their own, with `radial_weights`.

    Args:
        image, maps: (z, y, x) and (z, coils, y, x), on a grid that is at least the `matrix`.
    """
    grid, factor = shape_of(image), samples.planes
    kept = stacked([samples.only(in_band(samples.points, matrix))])
    values, points, is_sample = (sent(each, image.device) for each in kept)
    weights = is_sample * radial_weights(points)
    stretch = points.new_tensor([grid[1] / matrix[1], grid[0] / matrix[0]])
    slices = Slices(sent(Slices.multiband(factor).phases, image.device))
    model = Fourier.of(points * stretch, weights, grid, regrid=True) @ slices @ Coils(maps)
    predicted = model.forward(image[None]) * math.sqrt(factor * math.prod(grid) / math.prod(matrix))
    error, data = ((power(each).sum(2) * weights).sum() for each in (predicted - values, values))
    return error, data


def _error(result: WarmStart, samples: Samples, matrix: Shape) -> Tensor:
    peak = samples.values.abs().amax() + TINY
    scaled = replace(samples, values=samples.values / peak)
    return 10 * (mispredicted(result.image / peak, result.maps, scaled, matrix)[0] + TINY).log10()
