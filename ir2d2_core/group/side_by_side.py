"""Lone frames through a GPU as one batch. Each has its own maps, and comes out as it would alone."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from ir2d2_core import methods
from ir2d2_core.calibration.prepare import Prepared
from ir2d2_core.catalogue import DEFAULT_METHOD, window_size
from ir2d2_core.group.calibrate import first_estimate, prepared_for
from ir2d2_core.group.together import Solution, results_of, solution_from, timed
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.ir2d2 import maps_settle_early
from ir2d2_core.methods.options import Options
from ir2d2_core.physics.grids import Size
from ir2d2_core.physics.problem import Problem
from ir2d2_core.physics.samples import HOST, Samples, joined
from ir2d2_core.results import GroupReconstruction, Reconstruction


def side_by_side(
    frames: Sequence[Samples], matrix: Size, options: Options
) -> Iterator[GroupReconstruction | None]:
    """Each frame's result, or None if it is still to be solved alone, as on a CPU or after a failure."""
    is_plain = options.joint == "off" and len(matrix) == 2 and frames[0].planes == 1
    most = window_size(matrix[0] * matrix[1], len(frames))
    for start in range(0, len(frames), most):
        batch = frames[start : start + most]
        results: dict[int, GroupReconstruction] = {}
        if is_plain and len(batch) > 1 and options.device != HOST and options.method == DEFAULT_METHOD:
            with suppress(FloatingPointError, MemoryError, RuntimeError):  # Alone, each has its fallbacks.
                results = _solved(batch, matrix, options)
        yield from map(results.get, range(len(batch)))


@torch.no_grad()
def _solved(frames: Sequence[Samples], matrix: Size, options: Options) -> dict[int, GroupReconstruction]:
    networks = methods.networks_of(
        options.method, options.weights, options.device, iterations=options.iterations
    )
    timings, alike, results = dict[str, float](), defaultdict(list), {}
    with timed(timings, "prepare", len(frames)):
        prepared = [prepared_for([each], matrix, options) for each in frames]
    with timed(timings, "maps", len(frames)):
        maps = [first_estimate(each, options).maps for each in prepared]
    for number, each in enumerate(prepared):
        alike[each.problem.size, maps_settle_early(each.problem)].append(number)
    for numbers in alike.values():
        with timed(timings, "series", len(numbers)):
            start = _joined([prepared[n].problem for n in numbers], [maps[n] for n in numbers])
            solution = solution_from(start, networks, options)
        with timed(timings, "finish", len(numbers)):
            made = [_result(prepared[n], solution, z, matrix, options) for z, n in enumerate(numbers)]
        for number, result in zip(numbers, made, strict=True):
            results[number] = GroupReconstruction((replace(result, timings=dict(timings)),))
    return results


def _joined(problems: Sequence[Problem], maps: Sequence[Tensor]) -> Estimate:
    """One start whose z are the frames. Silent coils fill up those that have fewer."""
    samples, coils = joined([each.samples[0] for each in problems]), max(each.shape[1] for each in maps)
    problem = Problem.from_samples([samples], problems[0].size, device=maps[0].device)
    noise, trust = (torch.cat([getattr(each, name) for each in problems], 1) for name in ("noise", "trust"))
    padded = [functional.pad(each, (0, 0, 0, 0, 0, coils - each.shape[1])) for each in maps]
    return Estimate.start(replace(problem, noise=noise, trust=trust), torch.cat(padded))


def _result(prepared: Prepared, solution: Solution, z: int, matrix: Size, options: Options) -> Reconstruction:
    own, coils = slice(z, z + 1), slice(prepared.problem.back_projections.shape[2])

    def part(whole: Estimate) -> Estimate:
        return Estimate(prepared.problem, whole.images[:, own], whole.maps[own, coils])

    last = replace(part(solution.estimate), known_residuals=solution.estimate.coil_residuals[:, own, coils])
    alone = replace(
        solution,
        estimate=last,
        histories=solution.histories[own],
        iterates=list(map(part, solution.iterates)),
        errors=None if solution.errors is None else solution.errors[:, own],
    )
    left = prepared.unexplained_energy(last.images, last.maps, last.coil_residuals)
    return results_of(prepared, alone, left, matrix, options)[0]
