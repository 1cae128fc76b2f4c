"""Slices that are excited at once, against the same slices one after the other in the same time."""

import numpy as np
import torch

from benchmarks.table import Table, figure
from ir2d2_core import reconstruct
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.physics.trajectory import radial_trajectory
from ir2d2_core.simulation.groups import PROTOCOL_NOISE, protocol_movie, sampled
from ir2d2_core.simulation.multiband import multiband_scan
from ir2d2_core.simulation.scans import complex_noise

MATRIX, SPOKES_A_SLICE, SCANS, AIM = 96, 16, 8, 1.3


def gain(images, number, factor, turned, settings):
    """In dB, as the mean over the slices of one scan. They are neighbours in the collection."""
    rng = np.random.default_rng(number)
    first = int(rng.integers(len(images) - 3 * factor))
    sources = (images[first + 3 * z][None] for z in range(factor))
    slab = torch.stack([protocol_movie("cine", each, rng, MATRIX, 1).images for each in sources], dim=1)
    scan, patterns = multiband_scan(slab, rng, spokes=factor * SPOKES_A_SLICE, turned=turned)
    together = reconstruct(scan.kspace[0], scan.trajectory[0], slab.shape[1:], patterns=patterns, **settings)
    points, gains = radial_trajectory(SPOKES_A_SLICE, MATRIX), []
    for z, truth in enumerate(slab[0]):
        (clean,) = sampled(truth[None], scan.maps[:, z], points[None])
        alone = reconstruct(clean + PROTOCOL_NOISE * complex_noise(clean, rng), points, MATRIX, **settings)
        gains.append(psnr(together.image[z].cpu(), truth) - psnr(alone.image.cpu(), truth))
    return np.mean(gains)


def multiband(given):
    images, table = (
        given.images(),
        Table(["Slices at once", "The same spokes in every pattern", "An angle for every spoke"]),
    )
    for factor in (2, 3, 5):
        same, turned = (
            [gain(images, n, factor, each, given.settings) for n in range(SCANS)] for each in (False, True)
        )
        cells = (
            figure("{:.1f} dB, from {:.1f} to {:.1f}", np.mean(g), min(g), max(g)) for g in (same, turned)
        )
        table.row(str(factor), *cells)
        table.aim(f"{factor} slices, the same spokes", np.mean(same), least=0)  # They only lower the noise.
        table.aim(f"{factor} slices, turned spokes", np.mean(turned), least=AIM)
    return table
