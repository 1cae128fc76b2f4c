"""The calls that take k-space to images and their maps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch

from ir2d2_core import arguments
from ir2d2_core.calibration.given_maps import filled_in
from ir2d2_core.catalogue import window_size
from ir2d2_core.devices import choose_device
from ir2d2_core.errors import InputError
from ir2d2_core.group.motion import solve_still
from ir2d2_core.group.phase import PhaseReference, aligned_last, in_phase_with
from ir2d2_core.group.side_by_side import side_by_side
from ir2d2_core.methods.options import Options
from ir2d2_core.physics.grids import Size
from ir2d2_core.physics.samples import Samples, sent
from ir2d2_core.results import GroupReconstruction, Reconstruction, concatenated


def reconstruct(
    kspace: Any,
    trajectory: Any,
    matrix: int | Sequence[int],
    *,
    method: str = "ir2d2",
    weights: str | Path | None = None,
    device: str | torch.device | None = None,
    noise_covariance: Any = None,
    calibration: tuple[Any, Any] | None = None,
    iterations: int | None = None,
    virtual_coils: int | None = None,
    extent: float | None = None,
    initial_maps: str = "espirit",
    update_conditions: bool = True,
    previous: Reconstruction | None = None,
    keep_iterates: bool = False,
    maps: Any = None,
    denoise: float = 1.0,
    uncertainty: bool = False,
    mirror_average: bool = False,
    patterns: Any = None,
    cpu_fallback: bool = False,
    motion: str = "auto",
    times: Any = None,
    pixel_size: Sequence[float] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Reconstruction:
    """Reconstruct one frame and its coil maps.

    The result predicts the data, but for signal outside the FOV, as

        kspace = 1/√pixels · Σ maps · image · exp(-2πi (kx·x/nx + ky·y/ny)),  x, y counted from n // 2.

    Args:
        kspace: (coils, spokes, samples), a NumPy array or a tensor, without density compensation.
            Readouts of unequal length go in one after another, as one long spoke.
        trajectory: (spokes, samples, 2) as (kx, ky) in cycles per FOV, with gradient delays corrected.
            Samples beyond ±matrix/2 are ignored. With a third column, kz, the image is a volume.
        matrix: the size of the image: one number, or (y, x). For a volume, and with `patterns`, it is
            (z, y, x). So is then each (y, x) below, and maps are (coils, z, y, x).
        method: `ir2d2`, `jsense`, `cg-sense`, `gridding`, or one of the paper's.
        weights: the name of installed weights or the path of a file; by default the method's own.
        device: `auto`, `cpu` or `cuda[:n]`; by default that of `kspace`.
        noise_covariance: (coils, coils), the mean of n nᴴ for one sample. The data are whitened with it.
        calibration: (kspace, trajectory) of lines that are for the maps alone. The first maps come from
            them if they cover the centre of k-space better than the image's lines do.
        iterations: of the series, CG steps for `cg-sense`, or sampling steps for `dds`.
        virtual_coils: how many to solve with; by default as many as hold signal, up to 12.
        extent: the width to solve on, in FOVs; by default what the object needs, up to 2.
        initial_maps: `espirit`, or `sigpy` for SigPy's slower ESPIRiT.
        update_conditions: False keeps every update of a series, even if its residual does not fall.
        previous: the frame before in a movie, whose image and maps are then the start.
        keep_iterates: also return the image after each iteration.
        maps: (coils, y, x), for the channels as given, to start from in place of ESPIRiT's. They may be
            masked, and of any scale. The image's phase is then relative to theirs.
        denoise: from 0 to 1. At 0, all that was measured is put back, noise included, and the networks only
            fill in the rest. Methods without networks ignore it.
        uncertainty: also return each pixel's expected error, which takes three times as long.
        mirror_average: return the mean of three runs on mirror images, which is a little better. Other
            methods than `ir2d2` ignore it, and so do frames that start from earlier ones.
        patterns: (spokes,) or (spokes, samples), for z slices that were excited at once. Pattern p gives
            slice s the phase −2π p s / z.
        cpu_fallback: let the CPU stand in for a GPU that fails. The results are then always on the CPU.
        motion: `auto` corrects a rigid move of the subject where the data show one, `rigid` always fits it,
            and `off` only warns.
        times: (readouts,), when each was measured, in any unit; by default in their order.
        pixel_size: (y, x) or (z, y, x), in any unit, which is then that of the poses' shifts; by default 1.
        progress: is told in a few words how far the work has come, such as "iteration 3".

    Raises:
        InputError: an argument cannot be used.
        WeightsError: the weights are missing or damaged.
    """
    given = dict(locals())
    slices, shape = arguments.checked_slab(matrix, patterns, trajectory)
    frame = arguments.checked_data(kspace, trajectory, shape, patterns, slices)
    return _solved(
        arguments.with_times([frame], None if times is None else [times]),
        shape,
        _options(given, frame, shape),
    ).frames[0]


def reconstruct_frames(
    kspace: Any,
    trajectory: Any,
    matrix: int | Sequence[int],
    *,
    joint: str = "auto",
    cyclic: bool = False,
    bins: int = 1,
    method: str = "ir2d2",
    weights: str | Path | None = None,
    device: str | torch.device | None = None,
    noise_covariance: Any = None,
    calibration: tuple[Any, Any] | None = None,
    iterations: int | None = None,
    virtual_coils: int | None = None,
    extent: float | None = None,
    initial_maps: str = "espirit",
    update_conditions: bool = True,
    keep_iterates: bool = False,
    maps: Any = None,
    denoise: float = 1.0,
    uncertainty: bool = False,
    mirror_average: bool = False,
    previous: Reconstruction | None = None,
    patterns: Any = None,
    cpu_fallback: bool = False,
    motion: str = "auto",
    times: Any = None,
    pixel_size: Sequence[float] | None = None,
    progress: Callable[[str], None] | None = None,
) -> GroupReconstruction:
    """Reconstruct the frames of a slice or a volume, such as a movie or echoes, with one calibration.

    The phase between the frames is the object's. Where a coil moves, the maps follow it. More than 32
    frames are solved in windows. The arguments that are not named here are those of `reconstruct`.

    Args:
        kspace: (frames, coils, spokes, samples), or a list of frames that differ in spokes or samples.
        trajectory: (frames, spokes, samples, 2) as (kx, ky) in cycles per FOV, or such a list, or one
            (spokes, samples, 2) for all frames.
        joint: with `auto` each image sees all others, with `causal` only the earlier ones, and with `maps`
            none. `off` solves each frame alone, and loses the phase between them. That also suits the
            slices of a scan, which a GPU then takes as one batch.
        cyclic: whether the first frame follows the last, as in the bins of a heartbeat.
        bins: for frames that are sorted by time and by breath, how many follow each other at each time.
        previous: with `causal`, the last frame of the call before, so that a movie can be given in parts.
        patterns: (spokes,) for all frames, or those of each frame.
        times: (frames, readouts), or such a list. Frames with about the same times, as echoes have, share
            their poses. Frames whose times interleave, or are all one, are not examined for motion.

    Raises:
        InputError: an argument cannot be used.
        WeightsError: the weights are missing or damaged.
    """
    given = dict(locals())
    slices, shape = arguments.checked_slab(matrix, patterns, trajectory)
    frames = arguments.with_times(
        arguments.checked_frames(kspace, trajectory, shape, patterns, slices), times
    )
    options = _options(given | {"kspace": kspace[0]}, frames[0], shape)
    if previous is not None and joint != "causal":
        raise InputError(f"previous needs joint='causal', but joint is {joint!r}. Leave one of them out.")
    most = (
        1
        if joint in ("off", "causal")
        else window_size(slices * math.prod(shape) if len(shape) == 2 else 1, len(frames))
    )
    if len(frames) % options.bins:
        raise InputError(
            f"There are {len(frames)} frames, which is no multiple of bins={bins}. Give every bin."
        )
    run = bins if most >= bins else 1
    count, windows, reference = math.ceil(len(frames) / (most // run * run)), [], PhaseReference()
    options = replace(options, cyclic=cyclic and count == 1, bins=run)
    if previous is not None and options.previous is not None:
        if len(frames) == 1 and maps is None:
            return in_phase_with(_solved(frames, shape, options), previous.maps.to(options.home))
        reference.rotation(previous.image[None].to(options.home), previous.maps.to(options.home))
    firsts = side_by_side(frames, shape, options)
    for start, stop in pairwise(number * len(frames) // run // count * run for number in range(count + 1)):
        solved = _solved(frames[start:stop], shape, options, next(firsts))
        if joint == "off" or maps is not None:
            windows.append(solved)
        else:
            windows.append(
                reference.aligned(solved) if stop < len(frames) else aligned_last(solved, reference)
            )
        options = replace(options, previous=solved.frames[-1]._uncropped if joint == "causal" else None)
    return concatenated(windows)


def _options(given: dict[str, Any], frame: Samples, shape: Size) -> Options:
    """From the arguments of either call, by their names."""
    previous = given["previous"]
    fits = previous is not None and previous.maps.shape == (
        len(frame.values),
        *[frame.planes] * (frame.planes > 1),
        *shape,
    )
    checked: dict[str, Any] = {
        "device": choose_device(given["device"], given["kspace"]),
        "noise_covariance": arguments.checked_covariance(given["noise_covariance"], frame),
        "calibration": arguments.checked_calibration(given["calibration"], frame, shape),
        "maps": arguments.checked_maps(given["maps"], frame, shape),
        "pixel_size": arguments.checked_pixel_size(given["pixel_size"], shape),
        "previous": previous._uncropped if fits else None,
    }
    return Options(**{name: given[name] for name in Options.__dataclass_fields__ if name in given} | checked)


def _solved(
    frames: Sequence[Samples], shape: Size, options: Options, first: GroupReconstruction | None = None
) -> GroupReconstruction:
    """One window, in the phase of the user's maps if there are any."""
    result = solve_still(frames, shape, options, first)
    if options.maps is None:
        return result
    given = sent(filled_in(options.maps, shape), options.home).squeeze(0)
    return in_phase_with(result, given.movedim(-3, 0))
