"""Frames with one set of maps through the steps of a reconstruction: calibrate, solve and check."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ir2d2_core import methods
from ir2d2_core.calibration.coil_motion import steady_runs
from ir2d2_core.calibration.prepare import Measured, Prepared
from ir2d2_core.catalogue import FALLBACK_METHOD
from ir2d2_core.errors import Ir2d2Error
from ir2d2_core.group.choices import Choices
from ir2d2_core.group.doubts import warning_for
from ir2d2_core.group.start import first_estimate, prepared_for
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.image_step import left_in_the_data
from ir2d2_core.methods.mirrors import RUNS, Mirror, expected_error, mean_of, mirrored_runs
from ir2d2_core.methods.options import Options
from ir2d2_core.methods.series import Histories
from ir2d2_core.methods.strangers import FEWEST_FRAMES, SHARINGS, best_sharing
from ir2d2_core.networks.series_networks import SeriesNetworks
from ir2d2_core.networks.weight_files import Networks
from ir2d2_core.physics.grids import Shape, crop, shape_of
from ir2d2_core.physics.pixelwise import TINY
from ir2d2_core.results import Carried, Reconstruction

_WEAK_COILS_TURN = 6
OUT_OF_MEMORY = "out of memory"
FAILURES = (FloatingPointError, MemoryError, RuntimeError)


@dataclass(frozen=True)
class _Solution:
    """What a method has made of a problem."""

    estimate: Estimate
    histories: Histories
    networks: Networks | None
    """None also if they failed."""
    fallback: str | None
    joint: str
    iterates: Tensor | None
    """(frames, iterations, y, x), in the data's units."""
    errors: Tensor | None
    """(frames, y, x), expected, in the problem's units."""


def solve_together(
    frames: Sequence[Measured], matrix: Shape, choices: Choices
) -> tuple[list[Reconstruction], list[slice]]:
    """The frames with one set of maps, and the runs of frames that one set would serve.

    If the networks fail on a lone frame, joint SENSE stands in. On several frames their error is raised.
    """
    networks = methods.networks_of(choices.method, choices.weights, choices.device)
    joint, timings = _joint(networks, len(frames), choices), dict[str, float]()
    with _timed(timings, "prepare", len(frames)):
        prepared = prepared_for(frames, matrix, choices, joint == "auto")
    with _timed(timings, "maps", len(frames)):
        start = first_estimate(prepared, choices)
    with _timed(timings, "series", len(frames)):
        solution = _solved(prepared, start, networks, joint, matrix, choices)
    with _timed(timings, "finish", len(frames)):
        estimate, trust = solution.estimate, prepared.problem.trust
        left = prepared.unexplained_energy(estimate.images, estimate.maps, estimate.coil_residuals)
        runs = [slice(0, 1)]
        if len(frames) > 1:
            runs = steady_runs(estimate.images, estimate.maps, estimate.coarse_residuals / trust, left, trust)
        is_fresh = start.blank or choices.is_due(_WEAK_COILS_TURN)
        earlier = None if is_fresh or choices.previous is None else choices.previous._uncropped[1]
        results = _results(prepared, solution, left, earlier, matrix, choices)
    return [replace(each, timings=dict(timings)) for each in results], runs


def _solved(
    prepared: Prepared,
    start: Estimate,
    networks: Networks | None,
    joint: str,
    matrix: Shape,
    choices: Choices,
) -> _Solution:
    seen: list[Tensor] = []

    def keep(estimate: Estimate) -> None:
        seen.append(crop(prepared.to_channels(estimate.images, estimate.maps)[0], matrix))

    options = Options(
        iterations=choices.iterations,
        observe=keep if choices.keep_iterates else None,
        conditions=choices.update_conditions,
        joint=joint,
        fit_maps=joint != "causal" or start.blank or choices.fits_maps,
        cyclic=choices.cyclic,
    )

    # Mirrored runs save time by taking the finished maps. From those, the networks for groups would give a
    # spread that says less about the error.
    refits = joint == "auto"

    def again(mirror: Mirror) -> Estimate:
        blank = start if refits else Estimate.start(start.problem, estimate.maps)
        mirrored = replace(options, observe=None, fit_maps=refits, mirror=mirror)
        return methods.solve(choices.method, networks, blank, mirrored)[0]

    fallback, errors = None, None
    try:
        estimate, histories = methods.solve(choices.method, networks, start, options)
        if choices.uncertainty or choices.averages:
            runs = mirrored_runs(estimate, again)
            errors = expected_error(runs) if choices.uncertainty else None
            estimate = Estimate(start.problem, mean_of(runs), estimate.maps) if choices.averages else estimate
    except FAILURES as error:
        if len(start.images) > 1:
            raise
        fallback = reason_of(error)
        if networks is None:
            raise Ir2d2Error(
                f"{choices.method} failed: {fallback}. Try a smaller matrix or device=cpu."
            ) from error
    if fallback:  # Outside the handler, so that the memory which the traceback holds is free again.
        instead = replace(
            choices, method=FALLBACK_METHOD, iterations=None, update_conditions=True, uncertainty=False
        )
        return replace(_solved(prepared, start, None, "off", matrix, instead), fallback=fallback)
    return _Solution(
        estimate, histories, networks, None, joint, torch.stack(seen, dim=1) if seen else None, errors
    )


def _results(
    prepared: Prepared,
    solution: _Solution,
    left: Tensor,
    earlier: Tensor | None,
    matrix: Shape,
    choices: Choices,
) -> list[Reconstruction]:
    """`left` (frames,) is the unexplained energy, and `earlier` as for `to_channels`."""
    estimate, count = solution.estimate, len(left)
    earlier = None if earlier is None else earlier.to(choices.device)
    images, maps = prepared.to_channels(estimate.images, estimate.maps, earlier)
    shown = images
    if choices.denoise < 1 and solution.networks is not None:
        restored = estimate.images + (1 - choices.denoise) * left_in_the_data(estimate)
        shown = restored * prepared.gain_of(estimate.maps, maps)
    errors = solution.errors
    if errors is not None:
        errors = crop(errors * prepared.gain_of(estimate.maps, maps), matrix).contiguous()
    shown, cropped = (crop(each, matrix).contiguous() for each in (shown, maps))
    is_linked = solution.joint == "auto"
    sharings = best_sharing(prepared.problem, estimate.images) if is_linked else torch.zeros_like(left)
    age = choices.carried.age + 1 if choices.carried else 0
    carried = Carried(age, estimate.memory, estimate.doubt) if solution.joint == "causal" else Carried(age)
    figures = prepared.data_energy, prepared.noise_energy, left, prepared.noise_levels, sharings
    return [
        Reconstruction(
            image=shown[number],
            maps=cropped,
            history=solution.histories[number],
            method=FALLBACK_METHOD if solution.fallback else choices.method,
            fallback=solution.fallback,
            grid=shape_of(images),
            virtual_coils=len(estimate.maps),
            noise_level=noise_level,
            misfit=math.sqrt(unexplained / (noise + TINY)),
            warning=warning_for(data, noise, unexplained, fitted=bool(solution.histories[number])),
            timings={},
            iterates=None if solution.iterates is None else solution.iterates[number],
            _uncropped=(images[number], maps),
            weights=None if solution.networks is None else solution.networks.source,
            group_size=count,
            joint=solution.joint,
            _carried=carried,
            _better_joint=SHARINGS[int(sharing)] if sharing else None,
            uncertainty=None if errors is None else errors[number],
            runs=RUNS if choices.averages and not solution.fallback else 1,
        )
        for number, (data, noise, unexplained, noise_level, sharing) in enumerate(
            torch.stack(figures, dim=1).tolist()
        )
    ]


def _joint(networks: Networks | None, count: int, choices: Choices) -> str:
    """What the images see of each other. Without a frame axis, they share their maps at most."""
    if isinstance(networks, SeriesNetworks):
        if choices.joint == "auto" and networks.group and count >= FEWEST_FRAMES:
            return "auto"
        if choices.joint == "causal" and networks.causal is not None:
            return "causal"
    return "maps" if count > 1 else "off"


def reason_of(error: Exception) -> str:
    """In a few words, for the user."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error):
        return OUT_OF_MEMORY
    return str(error).partition("\n")[0] or type(error).__name__


@contextmanager
def _timed(timings: dict[str, float], stage: str, frames: int) -> Iterator[None]:
    """The host's time. It does not wait for a GPU, so some of that work counts towards the next stage."""
    begun = time.perf_counter()
    yield
    timings[stage] = (time.perf_counter() - begun) / frames
