"""What the networks keep, invent or spoil: small spots, pure noise, the maps, and very few or many spokes."""

from statistics import fmean, median

import numpy as np
import torch
from scipy import ndimage

from benchmarks.table import Table, figure
from ir2d2_core import reconstruct
from ir2d2_core.evaluation.protocol import protocol_scans, score
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.trajectory import PAPER_ANGLE, radial_trajectory

MATRIX, SLICES, SPOTS, RIM = 192, 6, 6, 2


def discs(magnitude, rng):
    """Masks 5 pixels wide, well apart, in tissue of at least a fifth of the peak."""
    free = ndimage.minimum_filter(magnitude, 5) > 0.2
    rows, columns = np.indices(magnitude.shape)
    for _ in range(SPOTS):
        if not free.any():
            return
        row, column = rng.choice(np.argwhere(free))
        distance = np.hypot(rows - row, columns - column)
        free &= distance > 15
        yield torch.from_numpy(distance <= 2.5)


def spots(table, images, settings):
    """Each scan is reconstructed with and without its spots, on the same noise."""
    kept, rng = [], np.random.default_rng(0)
    for scan in protocol_scans(images, SLICES, MATRIX, spokes=32):
        masks = list(discs(scan.image.abs().numpy(), rng))
        contrast = sum(0.4 * (-1) ** number * mask for number, mask in enumerate(masks))
        added = nufft(scan.maps * scan.image * contrast, scan.trajectory.flatten(0, 1)).view_as(scan.kspace)
        plain, spotted = (
            reconstruct(kspace, scan.trajectory, MATRIX, **settings).image.abs().cpu()
            for kspace in (scan.kspace, scan.kspace + added)
        )
        true = scan.image.abs() * contrast
        kept += [float((spotted - plain)[mask].sum() / true[mask].sum()) for mask in masks]
    table.row(
        f"{len(kept)} spots, 5 pixels wide, of ±40% contrast, at 32 spokes",
        figure(
            "They keep {:.0%} to {:.0%} of it, and {:.0%} in the median.", min(kept), max(kept), median(kept)
        ),
    )
    table.aim("Least contrast of a spot", min(kept), least=0.8)
    table.aim("Most contrast of a spot", max(kept), most=1.15)


def pure_noise(table, settings):
    trajectory = radial_trajectory(32, MATRIX, PAPER_ANGLE)
    generator = torch.Generator().manual_seed(0)
    kspace = torch.randn(16, *trajectory.shape[:2], dtype=torch.complex64, generator=generator)
    ours, gridded = (
        reconstruct(kspace, trajectory, MATRIX, **each) for each in (settings, {"method": "gridding"})
    )
    image = ours.image.abs().cpu() / float(gridded.image.abs().max())
    inner = float(image[RIM:-RIM, RIM:-RIM].max())
    form = "The image is a mottle that reaches {:.2f} of gridding's peak, and {:.2f} with its edges."
    table.row(
        "Pure noise", figure(f"There is {'a' if ours.warning else 'no'} warning. {form}", inner, image.max())
    )
    table.aim("Peak of pure noise over gridding's", inner, most=1)
    table.aim("With the edges, over that", image.max() / inner, most=1.2)
    table.aim("Warnings of pure noise", bool(ours.warning), least=1)


def maps(table, images, settings):
    ours, espirit = (
        fmean(score(scan, **each).map_error for scan in protocol_scans(images, SLICES, MATRIX, spokes=16))
        for each in (settings, {"method": "gridding"})
    )
    table.row(
        "The error of the maps at 16 spokes",
        figure("It is {:.1%}, against {:.1%} for ESPIRiT.", ours, espirit),
    )
    table.aim("Error of the maps over ESPIRiT's", ours / espirit, most=0.33)


def lead(table, images, settings, spokes):
    leads = [
        score(s, **settings).psnr - score(s, method="jsense").psnr
        for s in protocol_scans(images, SLICES, MATRIX, spokes=spokes)
    ]
    table.row(
        f"The lead over `jsense` at {spokes} spokes",
        figure("It is {:.1f} to {:.1f} dB.", min(leads), max(leads)),
    )
    table.aim(f"Least lead over jsense at {spokes} spokes", min(leads), least=-0.3)


def checks(given):
    images, table = given.images(), Table(["Check", "Result"])
    spots(table, images, given.settings)
    pure_noise(table, given.settings)
    maps(table, images, given.settings)
    for spokes in (8, 302):
        lead(table, images, given.settings, spokes)
    return table
