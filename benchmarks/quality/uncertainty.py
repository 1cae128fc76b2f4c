"""Whether `uncertainty` ranks the true local error better than the image's edges do, and has its size."""

import numpy as np
import torch
from scipy import ndimage

from benchmarks.problems.movies import problems
from benchmarks.problems.slices import coil_image_scans
from benchmarks.table import Table, figure
from ir2d2_core import reconstruct, reconstruct_frames
from ir2d2_core.evaluation.metrics import error_ranking
from ir2d2_core.evaluation.protocol import protocol_scans


def marks(result, truth, inside=...):
    """The ranking by the uncertainty, that by the edges, and the size of the uncertainty over the error's."""
    image, expected = result.image.abs().cpu(), result.uncertainty.cpu()
    edges = ndimage.gaussian_filter(ndimage.gaussian_gradient_magnitude(image.numpy(), 1) ** 2, 2)
    error = image - truth.abs()
    size = float(expected[inside].norm() / error[inside].norm())
    return error_ranking(expected, error, inside), error_ranking(torch.from_numpy(edges), error, inside), size


def _rows(given):
    asked, real = {"uncertainty": True, **given.settings}, given.folder("real")

    def of_scan(scan, inside=...):
        return marks(reconstruct(scan.kspace, scan.trajectory, scan.image.shape, **asked), scan.image, inside)

    for spokes in (8, 24, 64, 200):
        yield (
            f"4 slices, {spokes} spokes",
            list(map(of_scan, protocol_scans(given.images(), 4, spokes=spokes))),
        )
    yield "Measured coil images, inside the object", [of_scan(*each[1:]) for each in coil_image_scans(real)]
    for name, group in problems(given):
        if name in ("cine", "echoes"):
            frames = reconstruct_frames(group.kspace, group.trajectory, 128, **asked).frames
            yield f"Frames of the {name}", list(map(marks, frames, group.images))


def uncertainty(given):
    table = Table(["Images", "Ranking", "Ranking by edges", "Its size over that of the error"])
    for name, each in _rows(given):
        ours, edges, sizes = np.transpose(each)
        size = figure("{:.2f}, from {:.2f} to {:.2f}", sizes.mean(), sizes.min(), sizes.max())
        table.row(name, figure("{:.2f}", ours.mean()), figure("{:.2f}", edges.mean()), size)
        table.aim(f"{name}: ranking less that by edges", ours.mean() - edges.mean(), least=0)
        table.aim(f"{name}: size", sizes.mean(), least=0.66, most=1.5)
    return table
