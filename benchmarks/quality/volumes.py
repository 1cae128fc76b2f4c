"""Kooshballs beside BART, thin tubes and small spots, and what frames and partitions gain from each other."""

import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch

import ir2d2_core
from benchmarks.peers import best_of_bart
from benchmarks.peers.programs import BartVolume, scaled_psnr
from benchmarks.table import Table, figure
from ir2d2_core.evaluation.volumes import PROTOCOLS
from ir2d2_core.simulation import solids
from ir2d2_core.simulation.volumes import (
    breathed,
    kooshball,
    protocol_volume,
    scanned,
    stack_of_stars,
    volume_from,
)


def solved(scan, given, **options):
    return ir2d2_core.reconstruct(
        scan.kspace, scan.trajectory, scan.image.shape, **given.settings, **options
    ).image.cpu()


def _search(scan):
    """For each prior, the weight is doubled or halved until the score falls."""
    with tempfile.TemporaryDirectory() as folder:
        bart, found = BartVolume(scan, Path(folder)), []
        bart.calibrate()
        score = cache(lambda prior, weight: scaled_psnr(bart.solve(prior, weight)[0], scan.image))
        for prior in "WT":
            weight = 0.006
            for factor in (0.5, 2):
                while score(prior, weight * factor) > score(prior, weight):
                    weight *= factor
            found.append((score(prior, weight), prior, weight))
    best, prior, weight = max(found)
    return {"prior": prior, "weight": weight, "psnr": round(best, 2)}


def against_bart(given):
    """Each volume at 64³, and the first at 96³."""
    images, leads = given.images("volumes"), []
    table = Table(["Problem", "`ir2d2`", "BART", "`gridding`"])
    problems = [
        (n, 64, [*PROTOCOLS.values()][n * 3 // images.volume_count]) for n in range(images.volume_count)
    ]
    for number, matrix, options in [problems[0], (0, 96, {"spokes": 720}), *problems[1:]]:
        size = f"{matrix}³, {options['spokes']} spokes"
        scan = protocol_volume(images.volume(number), np.random.default_rng(number), matrix=matrix, **options)
        theirs = best_of_bart("volumes", f"{images.split} {number}, {size}", given, partial(_search, scan))[
            "psnr"
        ]
        ours, plain = (
            scaled_psnr(solved(scan, given, method=each), scan.image) for each in ("ir2d2", "gridding")
        )
        table.row(
            f"Volume {number + 1} at {size}", *(figure("{:.1f}", each) for each in (ours, theirs, plain))
        )
        leads.append(ours - theirs)
    table.aim("Mean lead", np.mean(leads), least=2.5)
    table.aim("Least lead", min(leads), least=1.5)
    return table


def details(images, given, table):
    """The share of an added tube's or spot's contrast that comes out, against the same scan without them."""
    kept = {}
    for number, options in enumerate(PROTOCOLS.values()):
        rng = np.random.default_rng(number)
        plain = protocol_volume(volume_from(images, 64, rng), rng, **options)
        inside = torch.nn.functional.avg_pool3d((plain.image.abs() > 0.15).float()[None], 9, 1, 4)[0] > 0.95
        parts, taken = [], torch.zeros(plain.image.shape)
        for centre in rng.choice(inside.nonzero().numpy(), 60) + rng.random(3):
            kind, part = ("tube", "spot")[len(parts) % 2], torch.zeros_like(taken)
            half = 6 * (kind == "tube") * (way := rng.normal(size=3)) / np.linalg.norm(way)
            solids.add_tube(part, centre - half, centre + half, 1.0 if kind == "tube" else 1.5)
            if len(parts) < 16 and not (torch.max_pool3d(part[None], 5, 1, 2)[0] * taken).any():
                parts.append((kind, part, 0.4 if len(parts) % 4 < 2 else -0.8 * plain.image.abs()))
                taken += part
        marked = plain.image + plain.image.sgn() * sum(part * size for _, part, size in parts)
        scans = [
            scanned(each, plain.maps, plain.trajectory, options.get("noise", 0.02), np.random.default_rng(0))
            for each in (marked, plain.image)
        ]
        change, true = (
            solved(scans[0], given).abs() - solved(scans[1], given).abs(),
            marked.abs() - plain.image.abs(),
        )
        for kind, part, _ in parts:
            kept.setdefault(kind, []).append(
                float((change * true * part).sum() / (true.square() * part).sum())
            )
    for kind, width, least in (("tube", 2, 0.7), ("spot", 3, 0.8)):
        form = "They keep {:.0%} of their contrast on average, and {:.0%} at least."
        name = f"{len(kept[kind])} {kind}s, {width} voxels wide, bright and dark"
        table.row(name, figure(form, np.mean(kept[kind]), min(kept[kind])))
        table.aim(f"Contrast of the {kind}s", np.mean(kept[kind]), least=least)


def breathing(images, given, table):
    """Four bins of 240 spokes, with a move of up to 4 voxels."""
    rng = np.random.default_rng(0)
    still, order = protocol_volume(images.volume(0), rng, spokes=2), rng.permutation(960).reshape(4, -1)
    scans = [
        scanned(
            breathed(still.image, depth, np.random.default_rng(1)),
            still.maps,
            kooshball(960, (64,) * 3)[np.sort(own)],
            0.02,
            rng,
        )
        for depth, own in zip((0, 0.8, 2.2, 4), order, strict=True)
    ]
    together = ir2d2_core.reconstruct_frames(
        [each.kspace for each in scans], [each.trajectory for each in scans], 64, **given.settings
    )
    gains = [
        scaled_psnr(image, each.image) - scaled_psnr(solved(each, given), each.image)
        for image, each in zip(together.images.cpu(), scans, strict=True)
    ]
    table.row(
        "Four breathing bins of 240 spokes, with a move of up to 4 voxels",
        figure("Each is {:.1f} to {:.1f} dB better than that bin solved alone.", min(gains), max(gains)),
    )
    table.aim("Least gain of a bin", min(gains), least=2)


def stack(images, given, table):
    """8 spokes in each of 64 partitions: turned and as a volume, and the same in all and slice by slice."""
    rng = np.random.default_rng(0)
    still = protocol_volume(images.volume(0), rng, spokes=2)
    turned, plain = (
        scanned(still.image, still.maps, stack_of_stars(8, (64,) * 3, each), 0.02, rng)
        for each in (True, False)
    )

    def by_slice(partitions, points):
        slices = ir2d2_core.partitions_to_slices(partitions)
        return scaled_psnr(
            torch.stack(
                [ir2d2_core.reconstruct(each, points, 64, **given.settings).image.cpu() for each in slices]
            ),
            still.image,
        )

    kspace, points = (
        turned.kspace.unflatten(1, (64, 8)).transpose(0, 1),
        turned.trajectory.unflatten(0, (64, 8))[..., :2],
    )
    before = max(
        by_slice(plain.kspace.unflatten(1, (64, 8)).transpose(0, 1), plain.trajectory[:8, :, :2]),
        by_slice(ir2d2_core.align_partitions(kspace, points, 64, 32), points[32]),
    )
    score = scaled_psnr(solved(turned, given), still.image)
    table.row(
        "A stack of stars with 8 turned spokes in each of 64 partitions",
        figure("It is {:.1f} dB better as a volume than slice by slice.", score - before),
    )
    table.aim("Gain of the turned stack", score - before, least=1.8)


def checks(given):
    images, table = given.images("volumes"), Table(["Check", "Result"])
    for check in (details, breathing, stack):
        check(images, given, table)
    return table
