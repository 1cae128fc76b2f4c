"""`ir2d2 adapt`: better weights from raw scans alone."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gadget.cli import options
from gadget.cli.messages import explained, say
from gadget.text import counted
from ir2d2_core.catalogue import DEFAULT_METHOD
from ir2d2_core.errors import InputError, Ir2d2Error

if TYPE_CHECKING:
    from ir2d2_core.training import Standing


def adapt(
    sources: Annotated[
        list[Path],
        typer.Argument(metavar="SCAN...", help="Scans, and folders to search for them.", show_default=False),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT.safetensors", help="The weights to write.")
    ],
    minutes: Annotated[
        float, typer.Option(min=0, metavar="N", help="Learn for this long at most, earlier runs included.")
    ] = 10,
    config: options.Config = None,
    assignments: options.Assignments = None,
    noise: options.Noise = None,
    trajectory: options.Trajectory = None,
    matrix: options.Matrix = None,
    images: Annotated[
        list[Path] | None,
        typer.Option(metavar="DIR", help="Images for the simulated scans, from `prepare`. Repeatable."),
    ] = None,
    force: options.Force = False,
) -> None:
    """Fine-tune the networks on your own raw scans. After a kill, the same command continues."""
    from gadget.allocator import keep_freed_memory
    from gadget.mrd.files.staging import check_free
    from gadget.settings import load_settings
    from gadget.study.adapted import write_page
    from gadget.study.measured import MOST_BYTES, measured_groups
    from gadget.study.scans import find_scans
    from ir2d2_core.devices import choose_device
    from ir2d2_core.training import Adaptation

    options.check_weights_output(output)
    work, page = output.with_suffix(".work"), output.with_suffix(".html")
    settings = load_settings(config, assignments or ())
    if settings.method != DEFAULT_METHOD:
        raise InputError(f"method is {settings.method}, but only {DEFAULT_METHOD} adapts. Leave it unset.")
    check_free(page, force or work.is_dir())
    check_free(output, force or work.is_dir())
    keep_freed_memory()

    found, scans = find_scans(sources, work, [noise, trajectory]), {}
    read = partial(measured_groups, noise=noise, trajectory=trajectory, matrix=matrix)
    for count, scan in enumerate(found, 1):
        name = scan.name + scan.path.suffix
        tell = partial(_tell, f"[{count}/{len(found)}] {name}: ")
        try:
            scans[name] = read(scan.path, settings, MOST_BYTES // len(found), partial(tell, "warning"))
            tell("info", counted(sum(len(each.frames) for each in scans[name]), "frame"))
        except (Ir2d2Error, OSError) as error:
            tell("warning", f"It is left out. {explained(error)}")
    if not scans:
        raise InputError("None of the scans can be used. Give radial slices or movies that `recon` reads.")

    start, device = settings.weights or DEFAULT_METHOD, choose_device(settings.device)
    adaptation = Adaptation(list(scans.values()), start, work, device, images or ())
    if adaptation.seconds:
        say("info", f"Going on after {adaptation.seconds / 60:.1f} minutes.")
    else:  # What is there came from other scans.
        check_free(output, force)
    _follow(adaptation.run(minutes), minutes)
    outcomes = adaptation.outcomes()
    if is_better := any(each.best.steps for each in outcomes):
        adaptation.write(output)
    write_page(page, outcomes, list(scans), output if is_better else None)
    more = "" if all(each.has_levelled_off for each in outcomes) else " More --minutes would go on from here."
    if is_better:
        say("info", f"Wrote {output}. Look at {page}, and then use --set weights={output}.{more}")
    else:
        say("warning", f"No weights were written, since they were no better. {page} has the scores.{more}")


def _tell(prefix: str, level: str, text: str) -> None:
    say(level, prefix + text)


def _follow(standings: "Iterable[Standing]", minutes: float) -> None:
    """A bar on a terminal, and a line for each judgement."""
    from rich.console import Console
    from rich.progress import Progress

    from gadget.study.adapted import FAMILY_NAMES

    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        row = bar.add_task("Adapting", total=60 * minutes)
        for linked, seconds, first, score in standings:
            bar.update(row, completed=seconds)
            if score:
                say(
                    "info",
                    f"{seconds / 60:.1f} min. {FAMILY_NAMES[linked]}, step {score.steps}: the error on "
                    f"held-back spokes is {score.error:.4f}, from {first.error:.4f}.",
                )
