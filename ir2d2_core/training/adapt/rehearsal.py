"""Simulated scans, which keep the networks from forgetting, and show whether small spots still survive."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ir2d2_core.methods.options import Options
from ir2d2_core.networks.series_networks import SeriesNetworks
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.pixelwise import normalise
from ir2d2_core.physics.samples import Samples
from ir2d2_core.physics.trajectory import GOLDEN_ANGLE, radial_trajectory
from ir2d2_core.simulation.coils import surface_loops
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.images import drawn
from ir2d2_core.simulation.scans import complex_noise
from ir2d2_core.training.adapt.examples import MeasuredGroup
from ir2d2_core.training.default.batches import NewScans
from ir2d2_core.training.default.frames import group_loss, new_group
from ir2d2_core.training.default.joint import joint_loss, new_scan
from ir2d2_core.training.gradients import Draw

_MATRICES, _GROUP_SIZES, _FLAWED = (64, 80, 96), ((48, 8), (64, 5)), 0.8
_MATRIX, _COILS, _NOISE, _CONTRAST, _RADIUS = 96, 8, 0.02, 0.4, 2.0  # of the scan with spots


def simulated_loss(series: SeriesNetworks, linked: bool, images: ImageSet, draw: Draw) -> Tensor:
    """That of the usual training, on a small scan, for `linked` frames or a lone one."""
    device = next(series.parameters()).device
    if linked:
        groups = partial(new_group, images=images, sizes=_GROUP_SIZES, causal=False)
        return group_loss(series.group, [draw], scans=NewScans(groups, device, workers=0))
    scans = NewScans(partial(new_scan, images=images, matrices=_MATRICES, flawed=_FLAWED), device, workers=0)
    return joint_loss(series.image, [draw], series=series, scans=scans, ending_batch=0)


def spot_contrast(series: SeriesNetworks, linked: bool) -> float:
    """The share of their contrast that bright and dark spots keep. In a group they come halfway."""
    frames, spokes = (4, 13) if linked else (1, 20)
    options = Options(joint="auto" if linked else "off", extent=1, device=next(series.parameters()).device)
    with torch.device("cpu"):
        rng = np.random.default_rng(0)
        body, maps = torch.from_numpy(drawn(_MATRIX, rng)), normalise(surface_loops(_COILS, _MATRIX, rng))[0]
        wave = torch.arange(_MATRIX) % 16 - 8
        signs = 1 - 2 * (torch.arange(_MATRIX) // 16 % 2)
        spots = _CONTRAST * body * signs * (wave.square() + wave[:, None].square() <= _RADIUS**2)
        change = spots * (torch.arange(frames) >= frames // 2)[:, None, None]
        trajectory = radial_trajectory(frames * spokes, _MATRIX, GOLDEN_ANGLE).unflatten(0, (frames, spokes))
        noise = _NOISE * complex_noise(torch.empty(frames, _COILS, *trajectory.shape[1:3]), rng)
        groups = [
            [
                Samples.of(nufft(maps * image, own.flatten(0, 1)).view_as(added) + added, own)
                for image, own, added in zip(movie, trajectory, noise, strict=True)
            ]
            for movie in (body + change, body.expand_as(change))
        ]
    with_spots, without = (MeasuredGroup(each, body.shape, options).magnitudes(series) for each in groups)
    return float(((with_spots - without) * change).sum() / change.square().sum())
