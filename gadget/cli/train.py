"""`ir2d2 train`: weights from a folder of images."""

from collections import deque
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gadget.cli import options
from gadget.cli.messages import say
from ir2d2_core.catalogue import WEIGHTS_SUFFIX
from ir2d2_core.errors import InputError

if TYPE_CHECKING:
    from ir2d2_core.training.events import Finished, Progress
    from ir2d2_core.training.recipe import Recipe


def train(
    images: Annotated[Path, typer.Option(metavar="DIR", help="Images with a manifest.json.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="OUT.safetensors", help="The weights to write or continue."),
    ],
    config: Annotated[str, typer.Option(metavar="NAME|FILE.yaml", help="A training recipe.")] = "ir2d2",
    assignments: options.Assignments = None,
    work: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For problems and checkpoints. Default: OUT.work.")
    ] = None,
    device: Annotated[str, typer.Option(help="auto, cpu, cuda or cuda:N.")] = "auto",
) -> None:
    """Train both series of networks. After a kill, the same command continues."""
    from gadget.allocator import keep_freed_memory
    from ir2d2_core.arguments import choose_device
    from ir2d2_core.training import run, team

    if output.suffix != WEIGHTS_SUFFIX or not output.parent.is_dir():
        raise InputError(f"Cannot write {output}. Give a {WEIGHTS_SUFFIX} name in a folder that exists.")
    recipe = load_recipe(config, assignments or [])
    work = work or output.with_suffix(".work")
    keep_freed_memory()
    with team.assembled(choose_device(device)) as mine:
        events = run.train(recipe, images, output, work, mine)
        if not team.leads():
            deque(events, maxlen=0)
            return
        _show(events)
    say("info", f"{output} is complete. Use it with --set weights={output}; {work} can be deleted.")


def load_recipe(config: str, assignments: list[str]) -> "Recipe":
    """An installed recipe or a YAML file, changed by `key=value` assignments."""
    from gadget.settings import read_yaml, validate
    from ir2d2_core.training.recipe import Recipe

    installed = {
        path.stem: path for path in Path(str(resources.files("ir2d2_config"))).glob("training/*.yaml")
    }
    path = installed.get(config, Path(config))
    if not path.is_file():
        raise InputError(f"{config} is neither a file nor a recipe ({', '.join(sorted(installed))}).")
    return validate(Recipe, read_yaml(path), assignments)


def _show(events: "Iterable[Progress | Finished]") -> None:
    """A line at each fifth of a task, which suits a log as well as a terminal."""
    from ir2d2_core.training.events import Finished

    losses: list[float] = []
    for event in events:
        if isinstance(event, Finished):
            say("info", f"{event.stage} saved: {event.psnr:.2f} dB on the validation problems.")
            continue
        losses += [] if event.loss is None else [event.loss]
        if 5 * event.done // event.total > 5 * (event.done - 1) // event.total:
            loss = f", loss {sum(losses) / len(losses):.4f}" if losses else ""
            say("info", f"{event.stage}, {event.task}: {event.done}/{event.total}{loss}")
            losses = []
