"""The paper's methods on their compact weights, and its findings on the maps and the update conditions."""

import shutil
import subprocess
import tempfile
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import fmean

import numpy as np
import sigpy
import torch
from sigpy.mri.app import EspiritCalib

from benchmarks.table import Table, figure
from ir2d2_core.evaluation.protocol import SPOKES, evenly_through, protocol_scans
from ir2d2_core.evaluation.trial import Contender
from ir2d2_core.group.calibrate import first_estimate
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.physics.density import density_weights
from ir2d2_core.physics.grids import shape_of
from ir2d2_core.physics.nufft import nufft, nufft_adjoint
from ir2d2_core.physics.pixelwise import combine, unit_phase
from ir2d2_core.simulation.scans import protocol_scan
from tests.support.serving import IR2D2

METHODS = ("gridding", "unet", "uwdsr", "nc-pdnet", "dds", "r2d2-net", "r2d2", "ir2d2-paper")


def with_true_maps(contender, scan):
    """Start from the true maps, in ESPIRiT's split of the phase, which the networks have learned."""

    def start(prepared, options):
        maps = prepared.to_virtual(scan.image.to(contender.device), scan.maps[None].to(contender.device))[1]
        first = first_estimate(prepared, options).maps
        return Estimate.start(prepared.problem, maps * unit_phase(combine(maps, first))[:, None])

    return contender.tried_on(scan, start)


def usual_espirit(scan):
    """SigPy's ESPIRiT with its own defaults, which mask the maps and take their phase from the first coil."""
    points = scan.trajectory.flatten(0, 1)
    gridded = nufft_adjoint(scan.kspace.flatten(1) * density_weights(points), points, shape_of(scan.image))
    kspace = sigpy.fft(gridded.numpy(), axes=(-2, -1))
    return torch.from_numpy(EspiritCalib(kspace, show_pbar=False).run())


def with_first_maps(contender, scan, maps):
    """Start from maps (channels, y, x) as they are, mask and all."""

    def start(prepared, options):
        given = maps[None].to(contender.device)
        return Estimate.start(
            prepared.problem, prepared.to_virtual(given[:, 0], given)[1] * given.any(1, keepdim=True)
        )

    return contender.tried_on(scan, start)


def _with_little_noise(scan):
    clean = nufft(scan.maps * scan.image, scan.trajectory.flatten(0, 1)).view_as(scan.kspace)
    return replace(scan, kspace=clean + 0.1 * (scan.kspace - clean))


def methods(given):
    """The table of `ir2d2 evaluate`. Its plots go beside the JSON."""
    images, chosen = given.folder("images"), (f"--method={each}" for each in METHODS)
    with tempfile.TemporaryDirectory() as name:
        options = (
            f"--images={images}",
            f"--split={given.split}",
            f"--set=device={given.device}",
            "--paper",
            "--count=18",
        )
        folder = Path(name, "results")
        subprocess.run(
            [*IR2D2, "evaluate", *options, *chosen, "-o", folder], check=True, stdout=subprocess.DEVNULL
        )
        lines = (folder / "table.md").read_text("utf-8").splitlines()
        for plot in folder.glob("*.png"):
            shutil.copy(plot, given.output / f"paper-{plot.name}")
    columns, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return Table(columns, [[f"`{method}`", *cells] for method, *cells in rows])


def regimes(given, count=12):
    """The paper's scans, with one thing changed at a time. The true maps show the most that maps can give."""
    images, table = (
        given.images(split="validation"),
        Table(["Regime", "`r2d2`", "`ir2d2-paper`", "`r2d2` on the true maps"]),
    )

    def scans(spokes=None, **options):
        return [
            protocol_scan(
                images[evenly_through(number, count, images)],
                np.random.default_rng(number),
                spokes=spokes or SPOKES[number % len(SPOKES)],
                **options,
            )
            for number in range(count)
        ]

    def cell(trials):
        last = [trial.iterations[-1] for trial in trials]
        return figure(
            "{:.2f}, {:.3f}", fmean(each.psnr for each in last), fmean(each.map_error for each in last)
        )

    usual = scans()
    fixed, interlaced = (
        Contender(each, method=each, device=given.device) for each in ("r2d2", "ir2d2-paper")
    )
    for name, chosen in (
        ("As in the paper", usual),
        ("A tenth of the noise", list(map(_with_little_noise, usual))),
        ("8 spokes, fewer than in training", scans(8)),
        ("Close coils: surface loops", scans(loops=True)),
        ("Close coils and 8 spokes", scans(8, loops=True)),
    ):
        ways = fixed.tried_on, interlaced.tried_on, partial(with_true_maps, fixed)
        table.row(name, *(cell(map(tried, chosen)) for tried in ways))
    masked = list(map(usual_espirit, usual))
    cells = (cell(map(partial(with_first_maps, each), usual, masked)) for each in (fixed, interlaced))
    table.row("SigPy's usual ESPIRiT for the first maps", *cells, "")
    return table


def conditions(given):
    scans = list(protocol_scans(given.images(split="validation"), 24))
    table = Table(["Method", "PSNR", "Map error", "Scans of 24 in which ‖r‖ ever rises", "The same for ‖r̄‖"])
    for name, method, checked in (
        ("`r2d2`", "r2d2", True),
        ("`ir2d2-paper`", "ir2d2-paper", True),
        ("Without its conditions", "ir2d2-paper", False),
    ):
        contender = Contender(name, method=method, device=given.device, update_conditions=checked)
        runs = [contender.tried_on(scan).iterations for scan in scans]
        rises = (
            sum(any(getattr(b, mark) > getattr(a, mark) for a, b in pairwise(run)) for run in runs)
            for mark in ("image_residual", "map_residual")
        )
        psnr, maps = (fmean(getattr(run[-1], mark) for run in runs) for mark in ("psnr", "map_error"))
        table.row(
            name, figure("{:.2f}", psnr), figure("{:.3f}", maps), *(figure("{:.0f}", each) for each in rises)
        )
    return table
