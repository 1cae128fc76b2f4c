"""What the parts of the series contribute, and what its shortcuts cost, on the validation split."""

import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import torch

from benchmarks.problems.movies import images_of, problems
from benchmarks.table import Table, figure
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.evaluation.protocol import protocol_scans, score
from ir2d2_core.evaluation.trial import Contender
from ir2d2_core.networks.weight_files import find_weights, read_networks, save_networks


def _without_map_networks(weights, path):
    """Weights whose map networks correct nothing."""
    networks = read_networks(find_weights(weights or "ir2d2"))
    for network in networks.maps:
        torch.nn.init.zeros_(network.tail.weight)
    save_networks(networks, path, "{}")
    return path


def ablation(given):
    images, table = given.images(split="validation"), Table(["Left out", "Loss in dB"])
    scans, few = list(protocol_scans(images, 24)), list(protocol_scans(images, 24, 128, spokes=8))

    def marks(chosen, **changes):
        contender = Contender("", **given.settings | changes)
        return [contender.tried_on(scan).iterations[-1] for scan in chosen]

    def row(name, whole, lesser):
        table.row(name, figure("{:.2f}", fmean(a.psnr - b.psnr for a, b in zip(whole, lesser, strict=True))))

    whole = marks(scans)
    row("The whole map step, so that ESPIRiT's maps are used throughout", whole, marks(scans, fit_maps=False))
    with tempfile.TemporaryDirectory() as folder:
        plain = _without_map_networks(given.weights, Path(folder, "plain.safetensors"))
        row("The map networks alone", whole, marks(scans, weights=plain))
        worst = sorted(zip(marks(few, weights=plain), few, strict=True), key=lambda each: each[0].map_error)[
            -8:
        ]
    fitted, hard = zip(*worst, strict=True)
    row("The same, on the 8 of 24 scans with 8 spokes whose fitted maps are worst", marks(hard), fitted)
    row("The checks that reject an update", whole, marks(scans, update_conditions=False))
    return table


def shortcuts(given):
    given, table = (
        replace(given, split="validation"),
        Table(["Shortcut", "The setting that ends it", "Its cost in dB"]),
    )
    scans, groups = list(protocol_scans(given.images(), 12)), [group for _, group in problems(given)]

    def of_scans(**changes):
        return fmean(score(scan, **given.settings, **changes).psnr for scan in scans)

    def of_groups(**changes):
        return fmean(psnr(images_of(group, given, **changes), group.images) for group in groups)

    usual = {quality: quality() for quality in (of_scans, of_groups)}
    for name, quality, key, value in (
        ("Coil compression", of_scans, "virtual_coils", 16),
        ("Coil compression in movies", of_groups, "virtual_coils", 12),
        ("Our small ESPIRiT, not SigPy's", of_scans, "initial_maps", "sigpy"),
    ):
        cost = quality(**{key: value}) - usual[quality]
        table.row(name, f"`{key}={value}`", figure("{:.2f}", cost))
        table.aim(name, cost, most=0.1)
    return table
