"""A training run from start to end: its stages, the files it keeps, and how it continues after a kill."""

import json
import math
import time
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple

import torch

from ir2d2_core.arguments import check_choice
from ir2d2_core.catalogue import REGISTRY
from ir2d2_core.errors import InputError
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.training import processes
from ir2d2_core.training.events import Finished, Paused, Progress
from ir2d2_core.training.fit import fit, steps_done
from ir2d2_core.training.output import Output
from ir2d2_core.training.problem_store import ProblemStore
from ir2d2_core.training.recipe import BaseRecipe
from ir2d2_core.training.trainer import Stage, Task, Trainer

WORK_FORMAT_VERSION = 2


def trainer_type(method: str) -> type[Trainer]:
    """Raises `InputError` unless the method has networks."""
    check_choice("method", method, [name for name, each in REGISTRY.items() if each.trainer])
    return resolve_name(REGISTRY[method].trainer or "")


def train(
    recipe: BaseRecipe,
    images: Path | Sequence[Path],
    output: Path,
    work: Path,
    device: torch.device,
    minutes: float = math.inf,
) -> Iterator[Progress | Finished | Paused]:
    """Train a method's networks, or continue where a run with this recipe stopped.

    `output` is rewritten after each stage, and when the `minutes` are up. With it alone a run continues from
    there. With the `work` folder as well it continues from the last checkpoint, exactly.

    Args:
        images: the folders of an `ImageSet`. Its test split is never read.
    """
    deadline, trainer = (
        _Deadline(time.monotonic() + 60 * minutes, device),
        trainer_type(recipe.method)(recipe),
    )
    saved = Output(output, work, recipe, trainer)
    training, validation = (
        ProblemStore(work, ImageSet(images, split), count, trainer, recipe.seed, device)
        for split, count in (("train", recipe.problems), ("validation", recipe.validation_problems))
    )
    processes.barrier()
    if processes.is_first():
        _claim(work, recipe, trainer)
    processes.barrier()

    for stage in trainer.stages(saved.networks.to(device), saved.scores, training):
        steps = saved.resumed(stage.networks)
        for task in stage.tasks:
            if not deadline.has_passed():
                yield from _carry_out(task, stage, training, work, steps, deadline)
        if deadline.has_passed():
            saved.write_unfinished(stage.networks, steps)
            yield Paused(stage.name)
            return
        if stage.finish:
            stage.finish()
        total, mine = torch.zeros((), device=device), processes.shard(validation.count)
        for done, number in enumerate(mine, start=1):
            total += (
                stage.score(validation.images, number)
                if stage.score
                else validation.score(number, stage.networks)
            )
            yield Progress(stage.name, "validation", done, len(mine))
        saved.write(stage.networks, float(processes.all_reduce(total)) / validation.count)
        yield Finished(stage.name, len(saved.scores), saved.scores[-1])
    if not output.exists():  # A recipe with no steps only separates the families.
        saved.write_unchanged()


class _Deadline(NamedTuple):
    time: float
    device: torch.device

    def has_passed(self) -> bool:
        """For any of the processes. They must all ask."""
        if processes.world_size() == 1 or self.time == math.inf:
            return time.monotonic() > self.time
        return bool(
            processes.all_reduce(torch.tensor(float(time.monotonic() > self.time), device=self.device))
        )


def _carry_out(
    task: Task, stage: Stage, store: ProblemStore, work: Path, steps: dict[str, int], deadline: _Deadline
) -> Iterator[Progress]:
    """`steps` says how far the network of each checkpoint has come, and is kept up to date."""
    checkpoint, reached = work / f"{task.checkpoint}.checkpoint", steps.get(task.checkpoint, 0)
    span = task.span or range(1, task.plan.steps + 1)
    # A finished network needs no examples, and the problems may have moved past it.
    if task.position is not None and max(steps_done(checkpoint), reached) < span[-1]:
        mine = processes.shard(store.count)
        for done, number in enumerate(takewhile(lambda _: time.monotonic() <= deadline.time, mine), start=1):
            store.advance(number, stage.networks, task.position)
            yield Progress(stage.name, f"{task.name} examples", done, len(mine))
        if deadline.has_passed():
            return
    steps[task.checkpoint] = max(steps_done(checkpoint), reached)
    for step, value in fit(
        task.network, task.loss, task.plan, checkpoint, span, reached, deadline.has_passed
    ):
        steps[task.checkpoint] = step
        yield Progress(stage.name, f"{task.name} network", step - span.start + 1, len(span), value)


def _claim(work: Path, recipe: BaseRecipe, trainer: Trainer) -> None:
    """Make sure that whatever `work` holds belongs to this recipe."""
    record = work / "run.json"
    if record.exists():
        run = json.loads(record.read_text(encoding="utf-8"))
        if run["format_version"] != WORK_FORMAT_VERSION or not recipe.continues(
            run["recipe"], trainer.free_keys()
        ):
            raise InputError(
                f"{work} belongs to a run with another recipe. Choose another folder, or delete it."
            )
        return
    work.mkdir(parents=True, exist_ok=True)
    run = {"format_version": WORK_FORMAT_VERSION, "recipe": recipe.model_dump_json()}
    record.write_text(json.dumps(run), encoding="utf-8")
