"""Moving heads against the still one, and a bolus in free breathing."""

import json

import numpy as np
import torch

import ir2d2_core
from benchmarks.peers.programs import scaled_psnr
from benchmarks.problems.motion import courses, moving_scan, posed
from benchmarks.table import Table, cpu_timed, figure
from ir2d2_core.physics.trajectory import GOLDEN_ANGLE
from ir2d2_core.simulation import contrast
from ir2d2_core.simulation.images import fitted
from ir2d2_core.simulation.scans import protocol_scan
from ir2d2_core.simulation.volumes import protocol_volume
from tests.support.gating import continuous, with_stamps
from tests.support.scans import run_scan

LARGE = ("10° and 6 pixels", "a drift of 10°")
TITLES = {
    "still": "is still",
    "5° and 3.4 pixels": "turns by 5° and moves by 3.4 pixels, after 60% of the scan",
    "2° and 1 pixel": "does the same by 2° and 1 pixel",
    "10° and 6 pixels": "does the same by 10° and 6 pixels",
    "a drift": "drifts by 5° and 3.6 pixels",
    "a drift of 10°": "drifts by 10° and 6 pixels",
    "three times away": "leaves its place three times, by up to 6° and 3 pixels",
}


def heads(given):
    """The middle slice of each file of brains, with a margin to move in."""
    for entry in json.loads((given.folder("images") / "manifest.json").read_text()):
        if entry["split"] == given.split and entry["file"].startswith("brain"):
            slices = np.load(given.folder("images") / entry["file"])["slices"]
            yield np.pad(slices[len(slices) // 2].astype(np.float32), slices.shape[-1] // 12)


def score(result, truth, poses):
    """Against the truth in the pose that the image shows."""
    if result.poses is None:
        return scaled_psnr(result.image.cpu(), truth)
    return scaled_psnr(result.image.cpu(), posed(truth, np.median(poses - result.poses.numpy(), axis=0)))


def _plain_and_examined(given, data):
    """Two results with their CPU-seconds. The plain run has times that are all one, so it is not examined."""
    return [
        cpu_timed(ir2d2_core.reconstruct, *data, times=each, **given.settings)
        for each in (np.zeros(len(data[1])), None)
    ]


def _row(table, name, plain, corrected, ratio):
    table.row(name, figure("{:.1f}", plain), figure("{:.1f}", corrected), figure("{:.2f}", ratio))


def _slices(given, table):
    """128², 12 loops and 120 spokes."""
    losses, ratios, silent = {}, {}, 0
    for number, head in enumerate(heads(given)):
        rng = np.random.default_rng(number)
        scan = protocol_scan(head, rng, matrix=128, spokes=120, coils=12, step=GOLDEN_ANGLE, loops=True)
        for name, poses in courses(120).items():
            data = moving_scan(scan.image, scan.maps, scan.trajectory, poses, rng), scan.trajectory, 128
            rounds = [_plain_and_examined(given, data) for _ in range(3 if name == "still" else 1)]
            before, after = (score(result, scan.image, poses) for result, _ in rounds[0])
            if name == "still":
                still = before
            losses.setdefault(name, []).append((still - before, still - after))
            ratios.setdefault(name, []).append(min(r[1][1] for r in rounds) / min(r[0][1] for r in rounds))
            silent += (
                still - before > 3
                and not ir2d2_core.reconstruct(*data, motion="off", **given.settings).warning
            )
    for name, title in TITLES.items():
        _row(table, title, *np.mean(losses[name], 0), np.median(ratios[name]))
    usual = [own for name, own in losses.items() if name not in ("still", *LARGE)]
    table.aim("Loss of the four courses", np.mean(usual, (0, 1))[1], most=1)
    table.aim("Loss up to 10° and 6 pixels", np.mean([losses[name] for name in LARGE], (0, 1))[1], most=2)
    table.aim("Time with motion", max(map(np.median, ratios.values())), most=6)
    table.aim("Time when still", np.median(ratios["still"]), most=1.1)
    table.aim("Harmful courses without a warning", silent, most=0)


def _volume(given, table):
    """64³, 8 loops and 640 spokes."""
    source, rng = given.images("volumes").volume(0), np.random.default_rng(0)
    scan = protocol_volume(np.pad(source, max(source.shape) // 12), rng, spokes=640)
    time, pose = (np.arange(640)[:, None] + 0.5) / 640, np.array([3, -2, 3.5, 1.5, -1, 1])
    for name, poses in {
        "is still": 0 * time * pose,
        "jumps by 5° and 2 voxels": (time > 0.6) * pose,
        "drifts by as much": (np.floor(time * 32) / 31 - 0.5) * pose,
    }.items():
        data = moving_scan(scan.image, scan.maps, scan.trajectory, poses, rng, 0.02), scan.trajectory, 64
        (plain, least), (result, seconds) = _plain_and_examined(given, data)
        before, after = (score(each, scan.image, poses) for each in (plain, result))
        if name == "is still":
            still = before
        _row(table, f"in the volume, {name}", still - before, still - after, seconds / least)
        table.aim(f"Loss of the volume that {name}", still - after, most=1.5)


def moving_heads(given):
    table = Table(["The head", "Loss as it is", "Loss when corrected", "Time, over that of a plain run"])
    _slices(given, table)
    _volume(given, table)
    return table


def bolus(given):
    """96², 8 frames of 96 spokes in 5 s each, and breaths of 7 pixels, through the whole pipeline."""
    scores = []
    for number, head in enumerate(heads(given)):
        image = torch.from_numpy(fitted(head, 96))
        added = torch.from_numpy(contrast.bolus(image.numpy(), 40, np.random.default_rng(number)))

        def at(time, added=added):
            return added[int(time)].lerp(added[min(int(time) + 1, 39)], float(time % 1))

        scan = continuous(image[None].to(torch.complex64), 768, 40, coils=12, breath=7, added=at, seed=number)
        truth = torch.stack([image + sum(at(each) for each in own) / 96 for own in scan.times.reshape(8, -1)])
        own = []
        for choices in (["gating.signal=breathing"], ["motion=off"]):
            result = run_scan(
                with_stamps(scan), "spokes_per_frame=96", "output.maps=false", *given.assignments, *choices
            )
            images = np.stack([each.data[0, 0] for each in result.images if each.phase == 0])
            own.append(scaled_psnr(images, truth))
        scores.append(own)
    table = Table(["Frames", "PSNR"])
    for name, each in zip(("At end-expiration", "Without gating"), np.transpose(scores), strict=True):
        table.row(name, figure("{:.1f} dB on average, and {:.1f} at least", each.mean(), each.min()))
    table.aim("PSNR at end-expiration", np.mean(scores, 0)[0], least=38)
    return table
