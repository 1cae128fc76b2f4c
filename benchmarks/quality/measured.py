"""Measured scans, which are judged by spokes that are left out, and the gains of `ir2d2 adapt`."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch

import ir2d2_core
from benchmarks.table import Table, figure
from gadget.mrd.synthetic import write_scan
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.group.left_out import radial_weights
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.trajectory import GOLDEN_ANGLE
from ir2d2_core.simulation.images import fitted
from ir2d2_core.simulation.scans import protocol_scan
from tests.support.serving import IR2D2

PERFUSION = "utah_perfusion_7fr_30sp_3ch"
SITE_MATRIX, TAG_PIXELS = 128, 7
PERFUSION_MINUTES, SITE_MINUTES = 8, 10


def measured_frames(folder):
    """By name: k-space, trajectory, matrix, and which spokes are shown. Two scans need twice their FOV."""

    def arrays(name, trajectory="traj"):
        with np.load(folder / f"{name}.npz") as stored:
            return torch.from_numpy(stored["kspace"]), torch.from_numpy(stored[trajectory])

    heart, perfusion, abdomen = map(arrays, ("heart_25sp_12ch", PERFUSION, "abdomen_600sp_1ch"))
    return {
        "A heart, 12 coils": (heart[0], 2 * heart[1], 256, torch.arange(25) % 5 != 2),
        **{
            f"Perfusion frame {n}, 3 virtual coils": (
                perfusion[0][n],
                2 * perfusion[1][n],
                288,
                torch.arange(30) < 20,
            )
            for n in (1, 5)
        },
        "A brick phantom, 16 coils": (
            *arrays("phantom_69sp_16ch_top", "traj_corrected"),
            192,
            torch.arange(69) % 3 == 0,
        ),
        "An abdomen, one channel": (abdomen[0][:, :144], abdomen[1][:144], 384, torch.arange(144) < 89),
    }


def errors_of(folder, **options):
    """The relative error with which each frame's other spokes are predicted."""
    errors = {}
    for name, (kspace, trajectory, matrix, shown) in measured_frames(folder).items():
        result = ir2d2_core.reconstruct(
            kspace[:, shown], trajectory[shown], matrix, extent=1, motion="off", **options
        )
        values, points = kspace[:, ~shown].flatten(1), trajectory[~shown].flatten(0, 1)
        roots, wrong = (
            radial_weights(points).sqrt(),
            nufft((result.maps * result.image).cpu(), points) - values,
        )
        errors[name] = float((wrong * roots).norm() / (values * roots).norm())
    return errors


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


def spokes(given):
    real, table = (
        given.folder("real"),
        Table(["Scan", "Spokes shown", "`ir2d2`", "With 13 iterations", "`jsense`"]),
    )
    ours, *others = (
        errors_of(real, **given.settings, **each) for each in ({}, {"iterations": 13}, {"method": "jsense"})
    )
    for name, (*_, shown) in measured_frames(real).items():
        errors = (figure("{:.3f}", each[name]) for each in (ours, *others))
        table.row(name, f"{int(shown.sum())} of {len(shown)}", *errors)
    table.aim(
        "Error over that of jsense, at worst", max(ours[name] / others[1][name] for name in ours), most=1
    )
    if given.against:
        theirs = errors_of(real, device=given.device, weights=given.against / "weights/ir2d2.safetensors")
        ratios = [ours[name] / theirs[name] for name in ours]
        table.aim("Error over that of the other release's weights", np.mean(ratios), most=0.97)
        table.aim("The same at worst", max(ratios), most=1)
    return table


def _adapted(scans, minutes, given, folder):
    """The settings with the weights that the command makes of `scans`: k-space, trajectory and matrix."""
    (folder / "scans").mkdir(parents=True)
    for number, scan in enumerate(scans):
        write_scan(folder / "scans" / f"{number:02}.h5", *scan)
    output, start = folder / "adapted.safetensors", (f"--set={each}" for each in given.assignments)
    subprocess.run(
        [*IR2D2, "adapt", folder / "scans", "-o", output, f"--minutes={minutes}", *start], check=True
    )
    return given.settings | ({"weights": output} if output.exists() else {})


def _perfusion(given, folder, table):
    real = given.folder("real")
    with np.load(real / f"{PERFUSION}.npz") as stored:
        scans = [(stored["kspace"][n], stored["traj"][n], 144) for n in (0, 2, 3, 4, 6)]
    before, after = (
        errors_of(real, **each)
        for each in (given.settings, _adapted(scans, PERFUSION_MINUTES, given, folder))
    )
    own = [np.mean([each[name] for name in each if "Perfusion" in name]) for each in (before, after)]
    source = f"Five other perfusion frames of that subject, for {PERFUSION_MINUTES} minutes"
    table.row(source, "The error of the two frames above", *(figure("{:.3f}", each) for each in own))
    others = [name for name in before if "Perfusion" not in name]
    errors = (figure("{:.3f}, {:.3f}, {:.3f}", *map(each.get, others)) for each in (before, after))
    table.row("The same", "Those of the heart, the brick and the abdomen", *errors)
    table.aim("Error on the other two frames", own[1], most=0.36)
    table.aim(
        "Error of the other scans over before, at worst", max(after[n] / before[n] for n in others), most=1.02
    )


def _site(given, folder, table):
    rng = np.random.default_rng(0)
    own, others = (
        list(tagged_scans(given.images(split=split), count, rng))
        for split, count in (("validation", 20), ("test", 12))
    )

    def score(settings):
        results = (ir2d2_core.reconstruct(s.kspace, s.trajectory, SITE_MATRIX, **settings) for s in others)
        return np.mean(
            [psnr(each.image.cpu(), scan.image) for each, scan in zip(results, others, strict=True)]
        )

    adapted = _adapted(
        [(each.kspace, each.trajectory, SITE_MATRIX) for each in own], SITE_MINUTES, given, folder
    )
    scores = score(given.settings), score(adapted)
    source = (
        f"20 simulated scans that are tagged with a grid, with 32 spokes at 128², for {SITE_MINUTES} minutes"
    )
    table.row(
        source,
        "The PSNR of 12 tagged scans of other subjects",
        *(figure("{:.1f} dB", each) for each in scores),
    )
    table.aim("Gain on other subjects in dB", scores[1] - scores[0], least=0.7)


def adapting(given):
    table = Table(["Adapted on", "Judged on", "Before", "After"])
    for part in (_perfusion, _site):
        with tempfile.TemporaryDirectory() as folder:
            part(given, Path(folder), table)
    return table
