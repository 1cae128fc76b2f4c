"""`ir2d2 train`: weights from a folder of images."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gadget.cli import options
from gadget.cli.messages import say
from ir2d2_core.errors import InputError

if TYPE_CHECKING:
    from ir2d2_core.training import BaseRecipe


def train(
    images: Annotated[
        list[Path], typer.Option(metavar="DIR", help="Images or movies with a manifest.json. Repeatable.")
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="OUT.safetensors", help="The weights to write or continue."),
    ],
    config: Annotated[str, typer.Option(metavar="NAME|FILE.yaml", help="A training recipe.")] = "ir2d2",
    assignments: options.Assignments = None,
    work: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For problems, checkpoints and logs. Default: OUT.work."),
    ] = None,
    device: Annotated[str, typer.Option(help="auto, cpu, cuda or cuda:N.")] = "auto",
    minutes: Annotated[
        float | None,
        typer.Option(min=0, metavar="N", help="Stop after this time, with weights to go on from."),
    ] = None,
) -> None:
    """Train a method's networks. After a kill, the same command continues."""
    from collections import deque

    from gadget.allocator import keep_freed_memory
    from gadget.cli.training_log import show_training
    from ir2d2_core.devices import choose_device
    from ir2d2_core.training import is_first, process_group
    from ir2d2_core.training import train as run

    options.check_weights_output(output)
    recipe = load_recipe(config, assignments or [])
    work = work or output.with_suffix(".work")
    keep_freed_memory()
    with process_group(choose_device(device)) as mine:
        events = run(recipe, images, output, work, mine, math.inf if minutes is None else minutes)
        if not is_first():
            deque(events, maxlen=0)
            return
        if stage := show_training(events, work / "tensorboard"):
            say(
                "info",
                f"{stage} is unfinished, since the time is up. The same command goes on from {output}.",
            )
            return
    usage = f"--set method={recipe.method} --set weights={output}"
    say("info", f"{output} is complete. Use it with {usage}; {work} can be deleted.")


def load_recipe(config: str, assignments: list[str]) -> "BaseRecipe":
    """An installed recipe or a YAML file, changed by `key=value` assignments."""
    from importlib import resources

    from gadget.settings import read_yaml, validate
    from gadget.settings.validation import plain
    from ir2d2_core.catalogue import DEFAULT_METHOD, REGISTRY
    from ir2d2_core.training import trainer_type

    installed = {
        path.stem: path for path in Path(str(resources.files("ir2d2_config"))).glob("training/*.yaml")
    }
    path = installed.get(config, Path(config))
    if not path.is_file():
        raise InputError(f"{config} is neither a file nor a recipe ({', '.join(sorted(installed))}).")
    values = read_yaml(path)
    written = str(
        next((value for key, value in values.items() if plain(str(key)) == "method"), DEFAULT_METHOD)
    )
    method = next((name for name in REGISTRY if plain(name) == plain(written)), written)
    return validate(trainer_type(method).recipe_type, values, assignments)
