"""Image quality with default settings, against the best BART recipe for each problem.

Run it from the checkout, with `bart` on PATH: python -m benchmarks.quality --images DIR --scores bart.json
BART takes about three minutes a problem, so its scores are kept in that file for the next run. They go by
the problems' names: benchmarks/bart.json holds those of the model card's images, and suits no others.
"""

import json
import tempfile
import time
from functools import cache
from pathlib import Path
from statistics import fmean, median

import numpy as np
import torch
from scipy import ndimage

from benchmarks import common, peers
from gadget.allocator import keep_freed_memory
from gadget.settings import load_settings
from ir2d2_core import reconstruct
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.evaluation.protocol import protocol_scans
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.pixelwise import normalise
from ir2d2_core.physics.trajectory import PAPER_ANGLE, radial_trajectory
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.scans import SimulatedScan

_NLINV_STEPS = 12


def simulated(images):
    """A dozen problems of the paper's protocol on the test split: (name, scan, pixels to score)."""
    for number, scan in enumerate(protocol_scans(ImageSet(images, "test"), 12)):
        yield f"test {number}, {len(scan.trajectory)} spokes", scan, ...


def extremes(images):
    """The same with 8 spokes, and fully sampled."""
    for spokes in (8, 302):
        for number, scan in enumerate(protocol_scans(ImageSet(images, "test"), 2, spokes=spokes)):
            yield f"extreme {number}, {spokes} spokes", scan, ...


def measured(folder):
    """Measured coil images on 16 and 48 spokes. Outside the object their truth is only a noise floor."""
    for path in sorted(folder.glob("cart_*.npz")):
        coil_images = np.load(path)["coil_images"]
        side = max(coil_images.shape[1:])
        margins = [((side - size) // 2, (side - size + 1) // 2) for size in coil_images.shape[1:]]
        coil_images = torch.from_numpy(np.pad(coil_images / abs(coil_images).max(), [(0, 0), *margins]))
        maps, image = normalise(coil_images)
        smooth = ndimage.gaussian_filter(image.numpy(), 1.5)
        inside = torch.from_numpy(ndimage.binary_fill_holes(smooth > 0.1 * np.quantile(smooth, 0.99)))
        for spokes in (16, 48):
            trajectory = radial_trajectory(spokes, side, PAPER_ANGLE)
            kspace = nufft(coil_images, trajectory.flatten(0, 1)).unflatten(1, (spokes, -1))
            yield f"{path.stem}, {spokes} spokes", SimulatedScan(kspace, trajectory, image, maps), inside


def best_of_bart(scan, inside, folder):
    """The PSNR and name of the best recipe, chosen with the truth at hand."""
    bart, scores = peers.Bart(scan, folder), {}

    def tried(name, result):
        scores[name] = peers.scaled_psnr(result[0], scan.image, inside)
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


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--coil-images", type=Path, help="a folder of cart_*.npz, each with `coil_images`")
    parser.add_argument("--scores", type=Path, required=True, help="where BART's scores are kept")
    parser.add_argument("--weights", help="for ir2d2, in place of the shipped ones")
    parser.add_argument("--best", action="store_true", help="ir2d2 with the preset `best`")
    options = parser.parse_args()
    keep_freed_memory()
    preset = load_settings("best")
    best = preset.model_dump(include={"iterations", "mirror_average"}) if options.best else {}
    known = json.loads(options.scores.read_text()) if options.scores.exists() else {}
    groups = [simulated(options.images), extremes(options.images)] if options.images else []
    groups += [measured(options.coil_images)] if options.coil_images else []
    if not groups:
        parser.error("give --images, --coil-images or both")

    def ours(scan, inside, method):
        settings = {"method": method, "weights": options.weights, "device": options.device}
        settings |= best if method == "ir2d2" else {}
        image = reconstruct(scan.kspace, scan.trajectory, len(scan.image), **settings).image
        return psnr(image.cpu()[inside], scan.image[inside])

    for group in groups:
        print(f"{'PSNR (dB)':38}{'ir2d2':>7}{'jsense':>8}{'BART':>7}")
        rows, seconds = [], []
        for name, scan, inside in group:
            if name not in known:
                with tempfile.TemporaryDirectory() as folder:
                    known[name] = best_of_bart(scan, inside, Path(folder))
                options.scores.write_text(json.dumps(known, indent=1))
            began = time.perf_counter()
            learned = ours(scan, inside, "ir2d2")
            seconds.append(time.perf_counter() - began)
            rows.append((learned, ours(scan, inside, "jsense"), known[name][0]))
            print("{:38}{:7.2f}{:8.2f}{:7.2f}  {}".format(name, *rows[-1], known[name][1]), flush=True)
        print("{:38}{:7.2f}{:8.2f}{:7.2f}".format("mean", *map(fmean, zip(*rows, strict=True))))
        print(f"Median time of ir2d2: {median(seconds):.2f} s")
        print(f"Least lead over either: {min(first - max(others) for first, *others in rows):+.2f} dB\n")


if __name__ == "__main__":
    main()
