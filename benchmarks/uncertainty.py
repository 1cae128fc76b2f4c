"""Whether `uncertainty` ranks the true local error better than the image's edges do, and has its size.

Run it from the checkout: python -m benchmarks.uncertainty --images DIR --movies DIR --measured DIR
"""

import sys
from statistics import fmean

import torch
from scipy import ndimage

from benchmarks import common, movie_problems, quality
from ir2d2_core import reconstruct, reconstruct_frames
from ir2d2_core.evaluation.metrics import error_ranking
from ir2d2_core.evaluation.protocol import protocol_scans
from ir2d2_core.simulation.image_set import ImageSet


def marks(result, truth, inside=...):
    """The ranking by the uncertainty, that by the edges, and the size of the uncertainty over the error's."""
    image, expected = result.image.abs().cpu(), result.uncertainty.cpu()
    edges = ndimage.gaussian_filter(ndimage.gaussian_gradient_magnitude(image.numpy(), 1) ** 2, 2)
    error = image - truth.abs()
    size = float(expected[inside].norm() / error[inside].norm())
    return error_ranking(expected, error, inside), error_ranking(torch.from_numpy(edges), error, inside), size


def rows(options):
    asked = {"uncertainty": True, "device": options.device, "weights": options.weights}

    def of_scan(scan, inside=...):
        return marks(reconstruct(scan.kspace, scan.trajectory, scan.image.shape, **asked), scan.image, inside)

    for spokes in (8, 24, 64, 200):
        scans = protocol_scans(ImageSet(options.images, options.split), 4, spokes=spokes)
        yield f"Slices, {spokes} spokes", list(map(of_scan, scans))
    if options.measured:
        yield "Measured coil images", [of_scan(*each[1:]) for each in quality.measured(options.measured)]
    for name, group in movie_problems.problems(options):
        if name in ("cine", "echoes"):
            frames = reconstruct_frames(group.kspace, group.trajectory, 128, **asked).frames
            yield f"Frames of the {name}", list(map(marks, frames, group.images))


def main():
    options, met = movie_problems.parser(__doc__).parse_args(), []
    print(
        "| Images | Ranking | Ranking by edges | Size over the error's | Least to most |\n" + "|---" * 5 + "|"
    )
    for name, each in rows(options):
        ours, edges, size = map(fmean, columns := list(zip(*each, strict=True)))
        sizes = f"{size:.2f} | {min(columns[2]):.2f} to {max(columns[2]):.2f}"
        print(f"| {name} | {ours:.2f} | {edges:.2f} | {sizes} |", flush=True)
        met.append(ours > edges and 1 / 1.5 <= size <= 1.5)
    sys.exit(
        not common.verdict("Rows that beat the edges, within 1.5 of the size", sum(met), len(met), all(met))
    )


if __name__ == "__main__":
    main()
