"""Checking the arguments of `reconstruct`, and bringing them to one type, on the host."""

import operator
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ir2d2_core.errors import InputError
from ir2d2_core.physics.grids import Shape
from ir2d2_core.physics.trajectory import in_band

SMALLEST_MATRIX = 8
_FEWEST_SAMPLES = 16


def choose_device(device: str | torch.device | None, kspace: Any = None) -> torch.device:
    """The device named `auto`, `cpu` or `cuda[:n]`; for None, that of `kspace`."""
    if device is None:
        return kspace.device if isinstance(kspace, Tensor) else torch.device("cpu")
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except RuntimeError:
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise InputError(f"device is {device!r}. Use auto, cpu, cuda or cuda:N.")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device is {str(device)!r}, but torch sees {torch.cuda.device_count()} CUDA devices. "
            "Set device=cpu, or install a CUDA build of torch and check the driver."
        )
    return chosen


def checked_matrix(matrix: int | Sequence[int]) -> Shape:
    """(y, x) from one size or two."""
    try:
        rows, columns = map(operator.index, np.broadcast_to(np.asarray(matrix), 2))
    except (TypeError, ValueError):
        raise InputError(f"matrix is {matrix!r}. Give one whole number, or two as (y, x).") from None
    if min(rows, columns) < SMALLEST_MATRIX:
        raise InputError(f"matrix is {rows} × {columns}. Each side must be at least {SMALLEST_MATRIX}.")
    return rows, columns


def checked_data(kspace: Any, trajectory: Any, matrix: Shape) -> tuple[Tensor, Tensor]:
    """Finite kspace (coils, spokes, samples) and a trajectory (spokes, samples, 2) that fits it."""
    kspace, trajectory = _checked_lines(kspace, trajectory, matrix)
    reach = float(trajectory.abs().amax())
    if reach < min(matrix) / 8 or reach <= 1.01:
        raise InputError(
            f"The trajectory reaches {reach:.3g}, but a matrix of {min(matrix)} needs "
            f"{min(matrix) / 2:g}. Give it in cycles per FOV: cycles per pixel times the matrix."
        )
    return kspace, trajectory


def checked_frames(kspace: Any, trajectory: Any, matrix: Shape) -> list[tuple[Tensor, Tensor]]:
    """`checked_data` of each frame. A trajectory (spokes, samples, 2) serves all of them."""
    kspace, trajectory = (each.cpu() if isinstance(each, Tensor) else each for each in (kspace, trajectory))
    frames = []
    for number, (data, points) in enumerate(paired_frames(kspace, trajectory)):
        try:
            frames.append(checked_data(data, points, matrix))
        except InputError as error:
            raise InputError(f"In frame {number}: {error}" if len(kspace) > 1 else str(error)) from error
    if len(coils := sorted({len(data) for data, _ in frames})) > 1:
        raise InputError(
            f"The frames have from {coils[0]} to {coils[-1]} coils. Give frames of the same coils."
        )
    return frames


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


def checked_maps(maps: Any, kspace: Tensor, matrix: Shape) -> Tensor | None:
    """Maps (coils, y, x) for kspace (coils, ...)."""
    if maps is None:
        return None
    maps = _tensor("maps", maps, torch.complex64)
    if maps.shape != (len(kspace), *matrix):
        raise InputError(
            f"maps has shape {tuple(maps.shape)}. For these data it must be {(len(kspace), *matrix)}, "
            "that is (coils, y, x)."
        )
    if not bool(maps.any()):
        raise InputError("maps is zero throughout. Leave it unset, and the maps are found from the data.")
    return maps


def checked_calibration(
    lines: tuple[Any, Any] | None, kspace: Tensor, matrix: Shape
) -> tuple[Tensor, Tensor] | None:
    """Calibration lines, as (kspace, trajectory), from the coils of `kspace` (coils, ...)."""
    if lines is None:
        return None
    try:
        extra, trajectory = _checked_lines(lines[0], lines[1], matrix)
    except InputError as error:
        raise InputError(f"In the calibration lines: {error}") from error
    if len(extra) != len(kspace):
        raise InputError(f"calibration has {len(extra)} coils and kspace {len(kspace)}. Use the same coils.")
    return extra, trajectory


def checked_arrays(kspace: Any, trajectory: Any) -> tuple[np.ndarray, np.ndarray]:
    """The same as `checked_data` for NumPy, with no regard to a matrix."""
    data, points = _matching(kspace, trajectory)
    return data.numpy(), points.numpy()


def _matching(kspace: Any, trajectory: Any) -> tuple[Tensor, Tensor]:
    kspace = _tensor("kspace", kspace, torch.complex64)
    trajectory = _tensor("trajectory", trajectory, torch.float32)
    if kspace.ndim != 3 or not kspace.numel() or trajectory.shape != (*kspace.shape[1:], 2):
        raise InputError(
            f"kspace has shape {tuple(kspace.shape)} and trajectory {tuple(trajectory.shape)}. "
            "They must be (coils, spokes, samples) and (spokes, samples, 2)."
        )
    return kspace, trajectory


def _checked_lines(kspace: Any, trajectory: Any, matrix: Shape) -> tuple[Tensor, Tensor]:
    kspace, trajectory = _matching(kspace, trajectory)
    inside = in_band(trajectory.flatten(0, 1), matrix)
    if int(inside.sum()) < _FEWEST_SAMPLES:
        raise InputError(
            f"Fewer than {_FEWEST_SAMPLES} samples lie within the band of the matrix. "
            "The trajectory must be in cycles per FOV, so that it reaches ±matrix/2."
        )
    if not bool(kspace.flatten(1).ne(0).any(0)[inside].any()):
        raise InputError(
            "kspace is zero throughout. Check that the receivers were on and the data were read."
        )
    return kspace, trajectory


def checked_covariance(covariance: Any, kspace: Tensor) -> Tensor | None:
    """A noise covariance (coils, coils) for kspace (coils, ...). All zeros count as none."""
    if covariance is None:
        return None
    covariance = _tensor("noise_covariance", covariance, torch.complex128)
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
        # The copy also mends what torch refuses: read-only, reversed and byte-swapped arrays.
        values = torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    if values.is_complex() and not dtype.is_complex:
        raise InputError(f"{name} is complex. Give kx and ky along a last axis of length 2.")
    values = values.detach().to("cpu", dtype).resolve_conj().contiguous()
    if not bool((torch.view_as_real(values) if dtype.is_complex else values).isfinite().all()):
        raise InputError(f"{name} holds NaN or infinity. Leave out the spokes that do.")
    return values
