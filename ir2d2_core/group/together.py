"""The recipe for frames with one set of maps: calibrate, solve and check."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count

import torch
from torch import Tensor

from ir2d2_core import methods
from ir2d2_core.calibration.prepare import Prepared
from ir2d2_core.group.calibrate import first_estimate, prepared_for
from ir2d2_core.group.misfit import ONLY_NOISE, warning_for
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.image_step import left_in_the_data
from ir2d2_core.methods.mirrors import RUNS, Mirror, expected_error, mean_of, mirrored_runs
from ir2d2_core.methods.options import Options, WarmStart
from ir2d2_core.methods.series import Histories
from ir2d2_core.networks.series_networks import SeriesNetworks
from ir2d2_core.networks.weight_files import Networks
from ir2d2_core.physics.grids import Size, crop
from ir2d2_core.physics.pixelwise import TINY
from ir2d2_core.physics.samples import Samples, sent
from ir2d2_core.results import GroupReconstruction, Reconstruction

_WEAK_COILS_TURN = 6
FEWEST_LINKED = 3  # The series for groups compares a frame with those on both sides.


def solve_together(
    frames: Sequence[Samples], matrix: Size, options: Options
) -> tuple[GroupReconstruction, Estimate, Tensor]:
    """The frames' results, the estimate behind them, and the energy (frames,) that it leaves unexplained."""
    joint, timings = _joint(len(frames), options), dict[str, float]()
    networks = methods.networks_of(
        options.method, options.weights, options.device, joint, options.iterations, len(matrix) == 3
    )
    tell = options.progress or (lambda _: None)
    tell("calibration")
    with timed(timings, "prepare", len(frames)):
        prepared = prepared_for(frames, matrix, options, linked=joint == "auto")
    with timed(timings, "maps", len(frames)):
        start = first_estimate(prepared, options)
    with timed(timings, "series", len(frames)):
        fit_maps = options.fit_maps and (joint != "causal" or start.blank or options.maps_are_due)
        solution = solution_from(
            start, networks, replace(options, joint=joint, fit_maps=fit_maps, progress=tell)
        )
    with timed(timings, "finish", len(frames)):
        last = solution.estimate
        left = prepared.unexplained_energy(last.images, last.maps, last.coil_residuals)
        is_fresh = options.fit_maps and (start.blank or options.is_due(_WEAK_COILS_TURN))
        earlier, is_kept = None if is_fresh else options.previous, not start.blank and last.maps is start.maps
        results = results_of(prepared, solution, left, matrix, options, earlier, is_kept)
    results = [replace(each, timings=dict(timings)) for each in results]
    return GroupReconstruction(tuple(results), (0,) * len(results)), last, left


@dataclass(frozen=True)
class Solution:
    """What a method has made of a problem, in its units."""

    estimate: Estimate
    histories: Histories
    weights: str | None
    joint: str
    iterates: list[Estimate]
    errors: Tensor | None
    """(frames, z, y, x), expected."""


def _joint(frames: int, options: Options) -> str:
    """What the images see of each other. Without a frame axis, they share their maps at most."""
    if options.joint == "causal" or (options.joint == "auto" and frames >= FEWEST_LINKED):
        networks = methods.networks_of(options.method, options.weights, options.device, options.joint)
        if isinstance(networks, SeriesNetworks) and (
            networks.group if options.joint == "auto" else networks.causal
        ):
            return options.joint
    return "maps" if frames > 1 else "off"


def solution_from(start: Estimate, networks: Networks | None, options: Options) -> Solution:
    """Run the method, and its mirrored runs if they are asked for."""
    seen: list[Estimate] = []

    numbers = count(1)

    def observe(estimate: Estimate) -> None:
        if options.progress:
            options.progress(f"iteration {next(numbers)}")
        if options.keep_iterates:
            seen.append(Estimate(estimate.problem, estimate.images, estimate.maps))  # without its residuals

    # Mirrored runs save time by taking the finished maps. From those, the networks for groups would give a
    # spread that says less about the error.
    def again(mirror: Mirror) -> Estimate:
        refits = options.joint == "auto"
        blank = start if refits or not start.blank else Estimate.start(start.problem, estimate.maps)
        return methods.solve(networks, blank, replace(options, fit_maps=refits, mirror=mirror))[0]

    estimate, histories = methods.solve(networks, start, replace(options, observe=observe))
    errors = None
    if options.uncertainty or options.averages:
        runs = mirrored_runs(estimate, again)
        errors = expected_error(runs, start.problem.size) if options.uncertainty else None
        estimate = Estimate(start.problem, mean_of(runs), estimate.maps) if options.averages else estimate
    return Solution(
        estimate, histories, None if networks is None else networks.source, options.joint, seen, errors
    )


def results_of(
    prepared: Prepared,
    solution: Solution,
    left: Tensor,
    matrix: Size,
    options: Options,
    earlier: WarmStart | None = None,
    has_its_maps: bool = False,
) -> list[Reconstruction]:
    """`left` is the unexplained energy. The weak coils keep the maps of an `earlier` frame, if given.

    All coils keep them if the solution still `has_its_maps`.
    """
    estimate, errors, home = solution.estimate, solution.errors, options.home

    def public(images: Tensor) -> Tensor:
        return crop(images, matrix).contiguous().to(home).squeeze(-3)

    weak = None if earlier is None else sent(earlier.maps, options.device)
    if weak is not None and has_its_maps:
        images, maps = estimate.images * prepared.gain_of(estimate.maps, weak), weak
    else:
        images, maps = prepared.to_channels(estimate.images, estimate.maps, weak)
    shown = None
    if options.denoise < 1 and solution.weights is not None:
        restored = estimate.images + (1 - options.denoise) * left_in_the_data(estimate)
        shown = restored * prepared.gain_of(estimate.maps, maps)
    errors = None if errors is None else public(errors * prepared.gain_of(estimate.maps, maps))
    iterates = [public(prepared.to_channels(each.images, each.maps)[0]) for each in solution.iterates]
    images, maps = images.to(home), maps.to(home)
    shown, cropped = public(images if shown is None else shown), public(maps.transpose(0, 1))
    figures = torch.stack([prepared.data_energy, prepared.noise_energy, left, prepared.noise_levels], dim=1)
    is_causal, age = solution.joint == "causal", 0 if options.age is None else options.age + 1
    state = [
        each.to(home) if is_causal and each is not None else None
        for each in (estimate.memory, estimate.doubt)
    ]
    results = []
    for number, (data, noise, unexplained, noise_level) in enumerate(figures.tolist()):
        warning = warning_for(data, noise, unexplained, fitted=bool(solution.histories[number]))
        result = Reconstruction(
            image=shown[number],
            maps=cropped,
            history=solution.histories[number],
            method=options.method,
            fallback=None,
            grid=prepared.problem.size,
            virtual_coils=estimate.maps.shape[1],
            noise_level=noise_level,
            misfit=math.sqrt(unexplained / (noise + TINY)),
            warning=warning,
            timings={},
            iterates=torch.stack([each[number] for each in iterates]) if iterates else None,
            _uncropped=WarmStart(images[number], maps, warning != ONLY_NOISE, age, *state),
            weights=solution.weights,
            group_size=len(images),
            joint=solution.joint,
            uncertainty=None if errors is None else errors[number],
            runs=RUNS if options.averages else 1,
            device=str(options.device),
        )
        results.append(result)
    return results


@contextmanager
def timed(timings: dict[str, float], stage: str, frames: int) -> Iterator[None]:
    """The host's time. It does not wait for a GPU, so some of that work counts towards the next stage."""
    begun = time.perf_counter()
    yield
    timings[stage] = (time.perf_counter() - begun) / frames
