"""The calls that take k-space to images and their maps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch

from ir2d2_core import arguments
from ir2d2_core.calibration.phase_reference import PhaseReference
from ir2d2_core.calibration.prepare import Measured
from ir2d2_core.catalogue import window_size
from ir2d2_core.errors import InputError
from ir2d2_core.group import in_phase, solve_group
from ir2d2_core.group.choices import Choices
from ir2d2_core.physics.grids import Shape
from ir2d2_core.results import GroupReconstruction, Reconstruction

GPU_BYTES_A_PIXEL = 2500
"""What a group needs at its peak for each pixel of its frames, with many coils and a widened grid."""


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
) -> Reconstruction:
    """Reconstruct one 2D frame and its coil maps.

    The result predicts the data, but for signal outside the FOV, as

        kspace = 1/√pixels · Σ maps · image · exp(-2πi (kx·x/nx + ky·y/ny)),  x, y counted from n // 2.

    Args:
        kspace: (coils, spokes, samples), a NumPy array or a tensor, without density compensation.
            Readouts of unequal length go in one after another, as one long spoke.
        trajectory: (spokes, samples, 2) as (kx, ky) in cycles per FOV, with gradient delays corrected.
            Samples beyond ±matrix/2 are ignored.
        matrix: the size of the image: one number, or (y, x).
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

    Raises:
        InputError: an argument cannot be used.
        WeightsError: the weights are missing or damaged.
    """
    shape = arguments.checked_matrix(matrix)
    frame = arguments.checked_data(kspace, trajectory, shape)
    choices = Choices(
        method=method,
        weights=weights,
        device=arguments.choose_device(device, kspace),
        iterations=iterations,
        virtual_coils=virtual_coils,
        extent=extent,
        initial_maps=initial_maps,
        update_conditions=update_conditions,
        keep_iterates=keep_iterates,
        denoise=denoise,
        uncertainty=uncertainty,
        mirror_average=mirror_average,
        previous=_if_fitting(previous, frame, shape),
        **_arrays(frame, shape, noise_covariance, calibration, maps),
    )
    return solve_group([frame], shape, choices)[0]


def reconstruct_frames(
    kspace: Any,
    trajectory: Any,
    matrix: int | Sequence[int],
    *,
    joint: str = "auto",
    cyclic: bool = False,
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
) -> GroupReconstruction:
    """Reconstruct the frames of one slice, such as a movie or a train of echoes, with one calibration.

    The phase between the frames is the object's. Where a coil moves, the maps follow it. More than 32
    frames are solved in windows. The arguments that are not named here are those of `reconstruct`.

    Args:
        kspace: (frames, coils, spokes, samples), or a list of frames that differ in spokes or samples.
        trajectory: (frames, spokes, samples, 2) as (kx, ky) in cycles per FOV, or such a list, or one
            (spokes, samples, 2) for all frames.
        joint: with `auto` each image sees all others, with `causal` only the earlier ones, and with `maps`
            none. `off` solves each frame alone, and loses the phase between them.
        cyclic: whether the first frame follows the last, as in the bins of a heartbeat.
        previous: with `causal`, the last frame of the call before, so that a movie can be given in parts.

    Raises:
        InputError: an argument cannot be used.
        WeightsError: the weights are missing or damaged.
    """
    shape = arguments.checked_matrix(matrix)
    frames = arguments.checked_frames(kspace, trajectory, shape)
    choices = Choices(
        method=method,
        weights=weights,
        device=arguments.choose_device(device, kspace[0]),
        iterations=iterations,
        virtual_coils=virtual_coils,
        extent=extent,
        initial_maps=initial_maps,
        update_conditions=update_conditions,
        keep_iterates=keep_iterates,
        denoise=denoise,
        uncertainty=uncertainty,
        mirror_average=mirror_average,
        joint=joint,
        **_arrays(frames[0], shape, noise_covariance, calibration, maps),
    )
    if previous is not None and joint != "causal":
        raise InputError(f"previous needs joint='causal', but joint is {joint!r}. Leave one of them out.")
    previous = _if_fitting(previous, frames[0], shape)
    most = 1 if joint in ("off", "causal") else _most_frames(math.prod(shape), len(frames), choices.device)
    windows = math.ceil(len(frames) / most)
    results, reference = [], PhaseReference()
    if previous is not None:
        reference.rotation(*(each.to(choices.device) for each in (previous.image[None], previous.maps)))
    for start, stop in pairwise(number * len(frames) // windows for number in range(windows + 1)):
        solved = solve_group(
            frames[start:stop], shape, replace(choices, previous=previous, cyclic=cyclic and windows == 1)
        )
        previous = solved[-1] if joint == "causal" else None
        results += solved if joint == "off" or maps is not None else in_phase(solved, reference.rotation)
    return GroupReconstruction(tuple(results))


def _if_fitting(previous: Reconstruction | None, frame: Measured, shape: Shape) -> Reconstruction | None:
    return previous if previous is not None and previous.maps.shape == (len(frame[0]), *shape) else None


def _most_frames(pixels: int, frames: int, device: torch.device) -> int:
    """In one window. A GPU takes no more than its free memory holds."""
    if device.type != "cuda":
        return window_size(pixels, frames)
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free = torch.cuda.mem_get_info(device)[0] + cached
    return max(1, min(window_size(pixels, frames), free // (GPU_BYTES_A_PIXEL * pixels)))


def _arrays(frame: Measured, shape: Shape, covariance: Any, calibration: Any, maps: Any) -> dict[str, Any]:
    return {
        "noise_covariance": arguments.checked_covariance(covariance, frame[0]),
        "calibration": arguments.checked_calibration(calibration, frame[0], shape),
        "maps": arguments.checked_maps(maps, frame[0], shape),
    }
