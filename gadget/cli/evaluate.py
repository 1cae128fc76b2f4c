"""`ir2d2 evaluate`: how close methods come to the truth on simulated scans."""

from dataclasses import astuple
from pathlib import Path
from typing import Annotated

import typer

from gadget.cli import options
from gadget.cli.messages import say


def evaluate(
    images: Annotated[Path, typer.Option(metavar="DIR", help="Images with a manifest.json.")],
    split: Annotated[str, typer.Option(help="Of the images: train, validation or test.")] = "validation",
    count: Annotated[int, typer.Option(min=1, help="The number of scans.")] = 48,
    methods: Annotated[
        list[str] | None, typer.Option("--method", metavar="NAME", help="Repeatable. Default: the setting.")
    ] = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
) -> None:
    """Score methods on the paper's protocol: 192², 16 coils, 12 to 64 spokes."""
    from statistics import fmean

    from gadget.allocator import keep_freed_memory
    from gadget.settings import load_settings
    from gadget.solver import core_options
    from ir2d2_core.evaluation.protocol import protocol_scans, score
    from ir2d2_core.simulation.images import ImageSet

    keep_freed_memory()
    given = assignments or []
    variants = [[*given, f"method={name}"] for name in methods] if methods else [given]
    contenders = [core_options(load_settings(config, variant)) for variant in variants]
    rows = []
    for number, scan in enumerate(protocol_scans(ImageSet(images, split), count), start=1):
        rows.append([astuple(score(scan, **contender)) for contender in contenders])
        if number % 6 == 0:
            say("info", f"Scans done: {number}/{count}")
    print(f"{'method':<12}{'PSNR (dB)':>10}{'SSIM':>8}{'map error':>11}{'seconds':>9}")
    for contender, scores in zip(contenders, zip(*rows, strict=True), strict=True):
        psnr, ssim, map_error, seconds = map(fmean, zip(*scores, strict=True))
        print(f"{contender['method']:<12}{psnr:>10.2f}{ssim:>8.3f}{map_error:>11.3f}{seconds:>9.2f}")
