"""Heads that move during a scan, simulated readout by readout, with coils that stay put."""

import numpy as np
import torch
from scipy.ndimage import affine_transform
from scipy.spatial.transform import Rotation

from ir2d2_core.physics.nufft import nufft
from ir2d2_core.simulation.scans import complex_noise

NOISE = 0.024


def courses(count):
    """By name, (count, 3) as degrees and pixels along x and y."""
    time = (np.arange(count) + 0.5)[:, None] / count
    away = ((0.15, 0.25, (6, 2, -2)), (0.5, 0.62, (-4, -3, 0)), (0.8, 0.88, (3, 1, 2.5)))
    return {
        "still": 0 * time * [1, 1, 1],
        "5° and 3.4 pixels": (time > 0.6) * [5, 3, -1.6],
        "2° and 1 pixel": (time > 0.6) * [2, 0.8, 0.6],
        "a drift": (time - 0.5) * [5, 3, 2],
        "three times away": sum(((time > first) & (time < last)) * pose for first, last, pose in away),
        "10° and 6 pixels": (time > 0.6) * [10, -4.8, 3.6],
        "a drift of 10°": (time - 0.5) * [10, 4.8, 3.6],
    }


def posed(image, pose):
    """A complex slice at (degrees, x, y), or a volume at (degrees about x, y and z; x, y, z)."""
    if not np.any(pose):
        return image
    axes, size = image.ndim, np.array(image.shape)
    turn = Rotation.from_rotvec(
        np.pad(pose[:-axes], (6 - len(pose) - (axes == 2), 0)), degrees=True
    ).as_matrix()
    back = turn[:axes, :axes].T[::-1, ::-1]
    offset = size // 2 - back @ (size // 2 + pose[: -axes - 1 : -1])
    return torch.from_numpy(
        affine_transform(image.numpy(), back, offset, order=5 if axes == 2 else 3, mode="grid-constant")
    )


def moving_scan(image, maps, trajectory, poses, rng, noise=NOISE):
    """k-space (coils, spokes, samples), with a pose for each spoke."""
    kspace = torch.empty(len(maps), *trajectory.shape[:2], dtype=torch.complex64)
    distinct, numbers = np.unique(poses, axis=0, return_inverse=True)
    for number, pose in enumerate(distinct):
        own = torch.from_numpy(numbers.ravel() == number)
        kspace[:, own] = nufft(maps * posed(image, pose), trajectory[own].flatten(0, 1)).unflatten(
            1, (-1, trajectory.shape[1])
        )
    return kspace + noise * complex_noise(kspace, rng)
