"""Checking the arguments of `reconstruct`, and bringing them to one type, on the host."""

import math
import operator
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ir2d2_core.errors import InputError
from ir2d2_core.physics.grids import Shape, Size
from ir2d2_core.physics.samples import Samples
from ir2d2_core.physics.trajectory import in_band

SMALLEST_MATRIX = 8
_FEWEST_SAMPLES = 16
_FLAT = 0.1  # the thickness of a trajectory, over its width


def checked_matrix(matrix: int | Sequence[int]) -> Shape:
    """(y, x) from one size or two."""
    try:
        rows, columns = map(operator.index, np.broadcast_to(np.asarray(matrix), 2))
    except (TypeError, ValueError):
        raise InputError(f"matrix is {matrix!r}. Give one whole number, or two as (y, x).") from None
    if min(rows, columns) < SMALLEST_MATRIX:
        raise InputError(f"matrix is {rows} × {columns}. Each side must be at least {SMALLEST_MATRIX}.")
    return rows, columns


def checked_slab(matrix: int | Sequence[int], patterns: Any, trajectory: Any) -> tuple[int, Size]:
    """The number of slices that were excited at once, and (y, x). Of a volume, it is 1 and (z, y, x)."""
    sizes = np.asarray(matrix)
    if patterns is None and _columns(trajectory) == 3:
        if sizes.shape not in ((), (3,)) or sizes.dtype.kind not in "iu" or sizes.min() < SMALLEST_MATRIX:
            raise InputError(
                f"matrix is {matrix!r}, but the trajectory has three columns. For a volume, give (z, y, x), "
                f"each at least {SMALLEST_MATRIX}. For a slice, give a trajectory (spokes, samples, 2)."
            )
        return 1, tuple(np.broadcast_to(sizes, 3).tolist())
    if patterns is None:
        return 1, checked_matrix(matrix)
    if sizes.shape != (3,) or sizes.dtype.kind not in "iu" or sizes[0] < 2:
        raise InputError(f"matrix is {matrix!r}. With patterns, give (z, y, x) for 2 or more slices.")
    return int(sizes[0]), checked_matrix(sizes[1:].tolist())


def _columns(values: Any) -> int:
    """The length of the last axis of an array or a tensor, or of lists of them."""
    if isinstance(values, list | tuple):
        return (_columns(values[0]) or len(values)) if values else 0
    return values.shape[-1] if getattr(values, "ndim", 0) else 0


def checked_data(
    kspace: Any, trajectory: Any, matrix: Size, patterns: Any = None, slices: int = 1, frame: int = 0
) -> Samples:
    """From finite kspace (coils, spokes, samples) and a trajectory (spokes, samples, 2) that fits it."""
    kspace, trajectory = _checked_lines(kspace, trajectory, matrix)
    reach = float(trajectory.abs().amax())
    if reach < min(matrix) / 8 or reach <= 1.01:
        raise InputError(
            f"The trajectory reaches {reach:.3g}, but a matrix of {min(matrix)} needs "
            f"{min(matrix) / 2:g}. Give it in cycles per FOV: cycles per pixel times the matrix."
        )
    if len(matrix) == 3:
        points = trajectory.flatten(0, 1) / trajectory.new_tensor(matrix[::-1])
        least, _, most = torch.linalg.eigvalsh(points.T @ points).tolist()
        if least < _FLAT**2 * most:
            raise InputError(
                "The trajectory has three columns, but it lies in a plane, so it fills no volume. Give it in "
                "cycles per FOV along each axis, or for a slice as (kx, ky) within that slice."
            )
    if patterns is None:
        return Samples.of(kspace, trajectory, frame=frame)
    patterns = _tensor("patterns", patterns, torch.float32)
    patterns = patterns[:, None] if patterns.ndim == 1 else patterns
    if patterns.shape not in ((len(trajectory), 1), trajectory.shape[:2]):
        raise InputError(
            f"There are {patterns.numel()} patterns for {len(trajectory)} spokes. Give one for each."
        )
    inside = in_band(trajectory.flatten(0, 1), matrix).view(trajectory.shape[:2])
    found = patterns.unique().tolist()
    if found != list(range(slices)) or len(patterns.expand_as(inside)[inside].unique()) < slices:
        raise InputError(
            f"The patterns are {', '.join(f'{each:g}' for each in found[:8])}, but {slices} slices need "
            f"spokes of each from 0 to {slices - 1}. Check the multiband factor, or give a frame more spokes."
        )
    return Samples.of(kspace, trajectory, patterns.long(), frame)


def checked_frames(
    kspace: Any, trajectory: Any, matrix: Size, patterns: Any = None, slices: int = 1
) -> list[Samples]:
    """`checked_data` of each frame. A trajectory (spokes, samples, 2) or patterns (spokes,) serve all."""
    kspace, trajectory = (each.cpu() if isinstance(each, Tensor) else each for each in (kspace, trajectory))
    frames, pairs = [], paired_frames(kspace, trajectory)
    patterns = patterns if axes_of(patterns) > 1 else [patterns] * len(pairs)
    if len(patterns) != len(pairs):
        raise InputError(
            f"kspace has {len(pairs)} frames and patterns {len(patterns)}. Give those of each frame."
        )
    for number, (data, points) in enumerate(pairs):
        try:
            frames.append(checked_data(data, points, matrix, patterns[number], slices, number))
        except InputError as error:
            raise InputError(f"In frame {number}: {error}" if len(kspace) > 1 else str(error)) from error
    if len(coils := sorted({len(each.values) for each in frames})) > 1:
        raise InputError(
            f"The frames have from {coils[0]} to {coils[-1]} coils. Give frames of the same coils."
        )
    return frames


def with_times(frames: list[Samples], times: Any) -> list[Samples]:
    """With the ranks of these times, one (readouts,) for each frame, if they are given."""
    if times is None:
        return frames
    given = [_tensor("times", each, torch.float64) for each in times]
    if len(given) != len(frames) or any(each.ndim != 1 for each in given):
        raise InputError(
            f"times has {len(given)} rows for {len(frames)} frames. Give (readouts,) for each frame."
        )
    ranks = torch.cat(given).unique(return_inverse=True)[1].float().split([len(each) for each in given])
    for frame, own in zip(frames, ranks, strict=True):
        if len(own) != len(frame.times):
            raise InputError(
                f"There are {len(own)} times for {len(frame.times)} readouts. Give one for each."
            )
    return [replace(frame, times=own) for frame, own in zip(frames, ranks, strict=True)]


def checked_pixel_size(sides: Any, matrix: Size) -> tuple[float, ...] | None:
    """One side for each axis of the matrix."""
    if sides is None:
        return None
    lengths = _tensor("pixel_size", sides, torch.float32)
    if lengths.shape != (len(matrix),) or not bool((lengths > 0).all()):
        raise InputError(f"pixel_size is {sides!r}. Give {len(matrix)} lengths above 0, with x last.")
    return tuple(lengths.tolist())


def paired_frames(kspace: Any, trajectory: Any) -> list[tuple[Any, Any]]:
    """Each frame's kspace (coils, spokes, samples) with its trajectory, as they were given."""
    if axes_of(kspace) != 4 or axes_of(trajectory) not in (3, 4):
        raise InputError(
            f"kspace has {axes_of(kspace)} axes and trajectory {axes_of(trajectory)}. They must be "
            "(frames, coils, spokes, samples) and (frames, spokes, samples, 2), or lists of such frames."
        )
    trajectories = [trajectory] * len(kspace) if axes_of(trajectory) == 3 else trajectory
    if not len(kspace) or len(trajectories) != len(kspace):
        raise InputError(
            f"kspace has {len(kspace)} frames and trajectory {len(trajectories)}. Give one for each frame."
        )
    return list(zip(kspace, trajectories, strict=True))


def axes_of(values: Any) -> int:
    """Of an array or a tensor, or of lists of them."""
    if isinstance(values, list | tuple):
        return 1 + (axes_of(values[0]) if values else 0)
    return getattr(values, "ndim", 0)


def checked_maps(maps: Any, frame: Samples, matrix: Size) -> Tensor | None:
    """Maps (z, coils, y, x), from (coils, y, x) or, with multiband, (coils, z, y, x)."""
    if maps is None:
        return None
    maps = _tensor("maps", maps, torch.complex64)
    is_multiband = frame.planes > 1
    if maps.shape != (wanted := (len(frame.values), *[frame.planes] * is_multiband, *matrix)):
        raise InputError(
            f"maps has shape {tuple(maps.shape)}. For these data it must be {wanted}, "
            f"that is (coils, {'z, ' * (len(wanted) - 3)}y, x)."
        )
    if not bool(maps.any()):
        raise InputError("maps is zero throughout. Leave it unset, and the maps are found from the data.")
    return maps.view(len(maps), -1, *matrix[-2:]).transpose(0, 1)


def checked_calibration(lines: tuple[Any, Any] | None, frame: Samples, matrix: Size) -> Samples | None:
    """From calibration lines, as (kspace, trajectory), in the coils of `frame`."""
    if lines is None:
        return None
    if frame.planes > 1:
        raise InputError("Calibration lines are those of one slice. With patterns, leave calibration unset.")
    kspace = frame.values
    try:
        extra, trajectory = _checked_lines(lines[0], lines[1], matrix)
    except InputError as error:
        raise InputError(f"In the calibration lines: {error}") from error
    if len(extra) != len(kspace):
        raise InputError(f"calibration has {len(extra)} coils and kspace {len(kspace)}. Use the same coils.")
    return Samples.of(extra, trajectory)


def checked_arrays(kspace: Any, trajectory: Any) -> tuple[np.ndarray, np.ndarray]:
    """The same as `checked_data` for NumPy, with no regard to a matrix."""
    data, points = _matching(kspace, trajectory, 3 if _columns(trajectory) == 3 else 2)
    return data.numpy(), points.numpy()


def _matching(kspace: Any, trajectory: Any, columns: int) -> tuple[Tensor, Tensor]:
    kspace = _tensor("kspace", kspace, torch.complex64)
    trajectory = _tensor("trajectory", trajectory, torch.float32)
    if kspace.ndim != 3 or not kspace.numel() or trajectory.shape != (*kspace.shape[1:], columns):
        raise InputError(
            f"kspace has shape {tuple(kspace.shape)} and trajectory {tuple(trajectory.shape)}. "
            f"They must be (coils, spokes, samples) and (spokes, samples, {columns})."
        )
    return kspace, trajectory


def _checked_lines(kspace: Any, trajectory: Any, matrix: Size) -> tuple[Tensor, Tensor]:
    kspace, trajectory = _matching(kspace, trajectory, len(matrix))
    inside = in_band(trajectory.flatten(0, 1), matrix)
    if int(inside.sum()) < _FEWEST_SAMPLES:
        raise InputError(
            f"Fewer than {_FEWEST_SAMPLES} samples lie within the band of the matrix. "
            "The trajectory must be in cycles per FOV, so that it reaches ±matrix/2."
        )
    if not (kspace[0].flatten()[inside].any() or kspace.flatten(1).ne(0).any(0)[inside].any()):
        raise InputError(
            "kspace is zero throughout. Check that the receivers were on and the data were read."
        )
    return kspace, trajectory


def checked_covariance(covariance: Any, frame: Samples) -> Tensor | None:
    """A noise covariance (coils, coils) for the frame. All zeros count as none."""
    if covariance is None:
        return None
    covariance, kspace = _tensor("noise_covariance", covariance, torch.complex128), frame.values
    if covariance.shape != (len(kspace),) * 2:
        raise InputError(
            f"noise_covariance has shape {tuple(covariance.shape)}, but kspace has {len(kspace)} coils. "
            "Measure the noise with the same coils."
        )
    variance = covariance.diagonal().real
    if bool((variance < 0).any() | ((covariance - covariance.mH).abs().max() > 1e-3 * variance.max())):
        raise InputError("noise_covariance is not a covariance. Give the mean of n nᴴ over noise samples n.")
    return covariance if bool(variance.any()) else None


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse anything but one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Choose one of {', '.join(choices)}.")


def check_count(name: str, value: int | None) -> None:
    """Refuse anything but None or a positive whole number."""
    if value is not None and (not isinstance(value, int | np.integer) or value < 1):
        raise InputError(f"{name} is {value!r}. Give a whole number from 1, or leave it unset.")


def _tensor(name: str, values: Any, dtype: torch.dtype) -> Tensor:
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "iufc":
            raise InputError(f"{name} holds {array.dtype}. Give a numeric array or a tensor.")
        # A copy mends what torch refuses: read-only, reversed and byte-swapped arrays.
        values = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W", "A"]))
    if values.is_complex() and not dtype.is_complex:
        raise InputError(f"{name} is complex. Give kx and ky along a last axis of length 2.")
    values = values.detach().to("cpu", dtype).resolve_conj().contiguous()
    parts = torch.view_as_real(values) if dtype.is_complex else values
    if parts.numel() and not all(map(math.isfinite, parts.aminmax())):  # Both pass a NaN on.
        raise InputError(f"{name} holds NaN or infinity. Leave out the spokes that do.")
    return values
