"""Single frames with default settings, against the best BART recipe for each problem."""

import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.peers import best_of_bart
from benchmarks.peers.programs import Bart, scaled_psnr
from benchmarks.problems.slices import coil_image_scans
from benchmarks.table import Table, figure
from gadget.settings import load_settings
from ir2d2_core import reconstruct
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.evaluation.protocol import protocol_scans

_NLINV_STEPS = 12


def _usual(images):
    """A dozen problems of the paper's protocol: (name, scan, pixels to score)."""
    for number, scan in enumerate(protocol_scans(images, 12)):
        yield f"{images.split} {number}, {len(scan.trajectory)} spokes", scan, ...


def _extremes(images):
    for spokes in (8, 302):
        for number, scan in enumerate(protocol_scans(images, 2, spokes=spokes)):
            yield f"{images.split} extreme {number}, {spokes} spokes", scan, ...


def _search(scan, inside, folder):
    """The PSNR and name of the best recipe, chosen with the truth at hand."""
    bart, scores = Bart(scan, folder), {}

    def tried(name, result):
        scores[name] = scaled_psnr(result[0], scan.image, inside)
        return scores[name]

    @cache
    def pics(maps, prior, doublings):
        weight = 0.004 * 2.0**doublings
        if maps != "nlinv":
            bart.ecalib(maps)
        name = f"{'NLINV' if maps == 'nlinv' else f'ESPIRiT {maps}'} maps, {prior} {weight:g}"
        return tried(name, bart.pics(prior, weight, "nlinv" if maps == "nlinv" else "espirit"))

    def climb(maps, prior, at):
        """Halve or double the weight while that gains."""
        for step in (-1, 1):
            start = at
            while pics(maps, prior, at + step) > pics(maps, prior, at) + 0.02:
                at += step
            if at != start:
                break
        return at

    tried("NLINV", bart.nlinv(_NLINV_STEPS))
    maps = max((16, 24, "nlinv"), key=lambda each: pics(each, "W", 0))
    climb(maps, "T", climb(maps, "W", 0))
    return max((score, name) for name, score in scores.items())


def against_bart(given):
    best = load_settings("best").model_dump(include={"iterations", "mirror_average"})
    images, real = given.images(), given.folder("real")
    table = Table(["Problems", "`ir2d2`", "With `best`", "BART", "`jsense`", "Lead of the default over BART"])

    def ours(scan, inside, **options):
        image = reconstruct(scan.kspace, scan.trajectory, len(scan.image), **given.settings, **options).image
        return psnr(image.cpu()[inside], scan.image[inside])

    def search(scan, inside):
        with tempfile.TemporaryDirectory() as folder:
            return _search(scan, inside, Path(folder))

    for title, problems in {
        "12 slices at 192², with 16 coils and 12 to 64 spokes": _usual(images),
        "2 slices, each on 8 spokes and fully sampled": _extremes(images),
        "6 sets of measured coil images, on 16 and 48 spokes, scored in the object": coil_image_scans(real),
    }.items():
        scores = np.array(
            [
                (
                    ours(*problem),
                    ours(*problem, **best),
                    best_of_bart("slices", name, given, partial(search, *problem))[0],
                    ours(*problem, method="jsense"),
                )
                for name, *problem in problems
            ]
        )
        leads = scores[:, 0] - scores[:, 2]
        means = (figure("{:.2f}", each) for each in scores.mean(0))
        table.row(title, *means, figure("{:+.1f} to {:+.1f}", leads.min(), leads.max()))
        table.aim(f"Least lead in {title}", leads.min(), least=0)
    return table
