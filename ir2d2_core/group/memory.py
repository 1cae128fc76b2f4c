"""How much memory a volume takes, and the widest grid that a device can hold."""

import math
import os
from pathlib import Path

import torch

from ir2d2_core.calibration.coils import most_virtual_coils
from ir2d2_core.calibration.extent import widened
from ir2d2_core.devices import free_bytes
from ir2d2_core.errors import InputError
from ir2d2_core.physics.fourier import MOST_IN_A_VOLUMES_TABLE
from ir2d2_core.physics.grids import Size

# Bytes at the peak, which match the benchmark `large-volumes` at 192³.
_PROGRAM = 1e9
_A_VOXEL, _A_VOXEL_AND_VIRTUAL_COIL, _A_VOXEL_AND_CHANNEL = 290, 64, 20
_A_SAMPLE_IN_A_TABLE, _A_SAMPLE_AND_CHANNEL = 1100, 16
_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def volume_bytes(grid: Size, channels: int, samples: int, virtual_coils: int | None = None) -> float:
    """To solve one frame of so many `samples` in each channel, on a `grid` (z, y, x)."""
    coils = min(virtual_coils or most_virtual_coils(grid), channels)
    a_voxel = max(_A_VOXEL + _A_VOXEL_AND_VIRTUAL_COIL * coils, _A_VOXEL_AND_CHANNEL * (channels + coils))
    a_sample = _A_SAMPLE_AND_CHANNEL * channels + _A_SAMPLE_IN_A_TABLE * (samples <= MOST_IN_A_VOLUMES_TABLE)
    return _PROGRAM + math.prod(grid) * a_voxel + samples * a_sample


def memory_of(device: torch.device) -> float:
    """What a GPU has free. Of the host it is all that the machine or its container has, in use or not."""
    if device.type != "cpu":
        return free_bytes(device)
    if not hasattr(os, "sysconf"):
        return math.inf
    limits = [each.read_text().strip() for each in map(Path, _LIMITS) if each.exists()]
    return min(
        [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *map(int, filter(str.isdecimal, limits))]
    )


def check_fits(grid: Size, channels: int, samples: int, virtual_coils: int | None, memory: float) -> None:
    """Raise `InputError`, with the settings that would help, unless the volume fits into `memory` bytes."""
    needed = volume_bytes(grid, channels, samples, virtual_coils)
    if needed <= memory:
        return
    fewer = [n for n in range(2, channels) if volume_bytes(grid, channels, samples, n) <= memory]
    raise InputError(
        f"A volume of {' x '.join(map(str, grid[::-1]))} with {channels} channels needs about "
        f"{needed / 1e9:.1f} GB, but there are {memory / 1e9:.1f} GB. "
        + (f"Set virtual_coils={fewer[-1]}, choose" if fewer else "Choose")
        + " a smaller matrix or extent, or use a machine with more memory."
    )


def narrowed(
    grid: Size, matrix: Size, channels: int, samples: int, virtual_coils: int | None, memory: float
) -> Size:
    """The widest between `grid` and `matrix` that fits into `memory` bytes, or else the matrix."""
    for tenths in range(10, 0, -1):
        tried = widened(
            matrix, [1 + (n / m - 1) * tenths / 10 - 1e-9 for n, m in zip(grid, matrix, strict=True)]
        )
        if volume_bytes(tried, channels, samples, virtual_coils) <= memory:
            return tried
    return matrix
