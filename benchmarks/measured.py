"""Measured scans, and `ir2d2 adapt`: python -m benchmarks.measured PART --measured DIR [--images DIR].

`spokes` gives the error on left-out spokes of five measured frames. `perfusion` adapts to five other frames
of one of those scans, and `site` to a simulated site, which has a truth.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import ir2d2_core
from benchmarks.common import verdict
from gadget.mrd.synthetic import write_scan
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.group.left_out import radial_weights
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.trajectory import GOLDEN_ANGLE
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.images import fitted
from ir2d2_core.simulation.scans import protocol_scan

PERFUSION = "utah_perfusion_7fr_30sp_3ch"
SITE_MATRIX, TAG_PIXELS = 128, 7


def measured_frames(folder):
    """By name: k-space, trajectory, matrix, and which spokes are shown. Two scans need twice their FOV."""

    def arrays(name, trajectory="traj"):
        with np.load(folder / f"{name}.npz") as stored:
            return torch.from_numpy(stored["kspace"]), torch.from_numpy(stored[trajectory])

    heart, perfusion, abdomen = map(arrays, ("heart_25sp_12ch", PERFUSION, "abdomen_600sp_1ch"))
    return {
        "heart": (heart[0], 2 * heart[1], 256, torch.arange(25) % 5 != 2),
        **{
            f"perfusion {n}": (perfusion[0][n], 2 * perfusion[1][n], 288, torch.arange(30) < 20)
            for n in (1, 5)
        },
        "brick": (*arrays("phantom_69sp_16ch_top", "traj_corrected"), 192, torch.arange(69) % 3 == 0),
        "abdomen": (abdomen[0][:, :144], abdomen[1][:144], 384, torch.arange(144) < 89),
    }


def errors_of(folder, **options):
    """The relative error with which each frame's other spokes are predicted."""
    errors = {}
    for name, (kspace, trajectory, matrix, shown) in measured_frames(folder).items():
        result = ir2d2_core.reconstruct(
            kspace[:, shown], trajectory[shown], matrix, extent=1, motion="off", **options
        )
        values, points = kspace[:, ~shown].flatten(1), trajectory[~shown].flatten(0, 1)
        roots, wrong = radial_weights(points).sqrt(), nufft(result.maps * result.image, points) - values
        errors[name] = float((wrong * roots).norm() / (values * roots).norm())
    print(options, {name: round(error, 4) for name, error in errors.items()}, flush=True)
    return errors


def adapted(scans, minutes, given, folder):
    """The weights that the command makes of `scans`, each of which is k-space, trajectory and matrix."""
    (folder / "scans").mkdir(parents=True, exist_ok=True)
    for number, scan in enumerate(scans):
        write_scan(folder / "scans" / f"{number:02}.h5", *scan, force=True)
    output, start = folder / "adapted.safetensors", ["--set", f"weights={given.weights}"]
    command = ["adapt", folder / "scans", "-o", output, "--minutes", str(given.minutes or minutes), *start]
    subprocess.run([sys.executable, "-m", "gadget.cli", *command], check=True)
    return output if output.exists() else given.weights


def spokes(given, _):
    errors_of(given.measured, method="jsense")
    errors_of(given.measured, weights=given.weights, iterations=13)
    ours = errors_of(given.measured, weights=given.weights)
    if not given.against:
        return []
    ratios = [ours[name] / error for name, error in errors_of(given.measured, weights=given.against).items()]
    return [
        verdict("Error over the other weights'", f"{np.mean(ratios):.3f}", 0.97, np.mean(ratios) <= 0.97),
        verdict("The same at worst", f"{max(ratios):.3f}", 1, max(ratios) <= 1),
    ]


def perfusion(given, folder):
    with np.load(given.measured / f"{PERFUSION}.npz") as stored:
        scans = [(stored["kspace"][n], stored["traj"][n], 144) for n in (0, 2, 3, 4, 6)]
    weights = given.weights, adapted(scans, 8, given, folder)
    before, after = (errors_of(given.measured, weights=each) for each in weights)
    own = np.mean([error for name, error in after.items() if "perfusion" in name])
    others = max(error / before[name] for name, error in after.items() if "perfusion" not in name)
    return [
        verdict("Error on the other two frames", f"{own:.3f}", 0.36, own <= 0.36),
        verdict("Error of the other scans over before, at worst", f"{others:.3f}", 1.02, others <= 1.02),
    ]


def tagged_scans(images, count, rng):
    """The site tags its slices with a grid, as for the strain of a heart. No training has seen that."""
    y, x = np.indices((SITE_MATRIX, SITE_MATRIX)) * (np.pi / TAG_PIXELS / np.sqrt(2))
    for number in range(count):
        image = fitted(images[(2 * number + 1) * len(images) // (2 * count)], SITE_MATRIX)
        bend, (first, second) = np.sin(x / 9 + rng.uniform(0, 7)) * np.sin(y / 11), rng.uniform(0, np.pi, 2)
        tags = (1 - 0.8 * np.cos(x + y + bend + first) ** 4) * (1 - 0.8 * np.cos(x - y - bend + second) ** 4)
        yield protocol_scan(
            image * tags, rng, matrix=SITE_MATRIX, spokes=32, coils=8, step=GOLDEN_ANGLE, loops=True
        )


def site(given, folder):
    rng = np.random.default_rng(0)
    own, others = (
        list(tagged_scans(ImageSet(given.images, split), count, rng))
        for split, count in (("validation", 20), ("test", 12))
    )
    weights = adapted([(each.kspace, each.trajectory, SITE_MATRIX) for each in own], 30, given, folder)

    def score(**options):
        results = (ir2d2_core.reconstruct(s.kspace, s.trajectory, SITE_MATRIX, **options) for s in others)
        return np.mean([psnr(result.image, scan.image) for result, scan in zip(results, others, strict=True)])

    before, after = score(weights=given.weights), score(weights=weights)
    print(f"{before:.2f} dB before, {after:.2f} after, {score(weights=weights, iterations=13):.2f} with 13")
    return [verdict("Gain on other subjects", f"{after - before:.2f} dB", 0.7, after - before >= 0.7)]


def main():
    parts = {each.__name__: each for each in (spokes, perfusion, site)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--measured", type=Path, help="the folder of the measured scans")
    parser.add_argument("--images", type=Path, help="for site: a folder of images")
    parser.add_argument("--weights", default="ir2d2")
    parser.add_argument("--against", help="for spokes: other weights to compare with")
    parser.add_argument("--minutes", type=float, help="to adapt for; by default 8, and 30 for site")
    parser.add_argument("--keep", type=Path, help="a folder for the adapted weights and their page")
    given = parser.parse_args()
    for name, needed in ((name, "images" if name == "site" else "measured") for name in given.parts):
        if not getattr(given, needed):
            parser.error(f"{name} needs --{needed}")
    with tempfile.TemporaryDirectory() as folder:
        verdicts = [
            met for name in given.parts for met in parts[name](given, Path(given.keep or folder, name))
        ]
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
