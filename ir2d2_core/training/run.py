"""A training run from start to end: its stages, the files it keeps, and how it continues after a kill."""

import hashlib
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import fmean

import torch

from ir2d2_core.errors import InputError
from ir2d2_core.networks.series_networks import Architecture, SeriesNetworks
from ir2d2_core.networks.weight_files import read_series, save_series
from ir2d2_core.simulation.images import ImageSet
from ir2d2_core.tensor_files import read_metadata
from ir2d2_core.training import team
from ir2d2_core.training.events import Finished, Progress
from ir2d2_core.training.fit import Plan, fit
from ir2d2_core.training.joint import joint_loss
from ir2d2_core.training.problem_store import ProblemStore
from ir2d2_core.training.recipe import Recipe
from ir2d2_core.training.sequential import add_iteration

WORK_FORMAT_VERSION = 1


def train(
    recipe: Recipe, images: Path, output: Path, work: Path, device: torch.device
) -> Iterator[Progress | Finished]:
    """Train the series, or continue where a run with this recipe stopped.

    `output` is rewritten after each stage. With it alone a run continues from the last whole
    stage; with the `work` folder as well, from the last checkpoint.

    Args:
        images: the folder of an `ImageSet`. Its test split is never read.
    """
    series = _finished_so_far(recipe, output).to(device)
    training = ProblemStore(work, images, "train", recipe.problems, recipe, device)
    validation = ProblemStore(work, images, "validation", recipe.validation_problems, recipe, device)
    team.meet()
    if team.leads():
        _claim(work, recipe)
    team.meet()

    while len(series) < recipe.iterations:
        yield from add_iteration(series, recipe, training, work, device)
        if team.leads():
            save_series(series, output, recipe.fingerprint())
            scores = [validation.advance(n, series, 2 * len(series)) for n in range(validation.count)]
            yield Finished(f"Iteration {len(series)}", fmean(scores))

    if recipe.joint.steps and not series.architecture.joint:
        if team.leads():
            save_series(series, work / "sequential.safetensors", recipe.fingerprint())
        series = series.joined(recipe.joint.cg_steps, recipe.iterations).to(device)
        yield from _train_jointly(series, recipe, ImageSet(images, "train"), work)
        if team.leads():
            save_series(series, output, recipe.fingerprint(joint=True))
            scores = [validation.score(number, series) for number in range(validation.count)]
            yield Finished("Joint training", fmean(scores))


def _train_jointly(
    series: SeriesNetworks, recipe: Recipe, images: ImageSet, work: Path
) -> Iterator[Progress]:
    joint = recipe.joint
    loss = partial(joint_loss, series=series, images=images, matrices=joint.matrices)
    plan = Plan(
        joint.steps, joint.learning_rate, (recipe.seed, 2 * len(series)), recipe.bfloat16, joint.batch
    )
    # Runs that differ only in this stage share the folder.
    name = hashlib.sha256(recipe.fingerprint(joint=True).encode()).hexdigest()[:8]
    for step, value in fit(series.image, loss, plan, work / f"joint-{name}.checkpoint"):
        yield Progress("Joint training", "image networks", step, plan.steps, value)


def _finished_so_far(recipe: Recipe, output: Path) -> SeriesNetworks:
    if not output.exists():
        return SeriesNetworks(
            Architecture(recipe.image_widths, recipe.image_blocks, recipe.map_widths, recipe.map_blocks)
        )
    series = read_series(output)
    if not _continues(recipe, read_metadata(output)["recipe"], series.architecture.joint):
        raise InputError(f"{output} was trained with another recipe. Choose another output, or delete it.")
    return series


def _claim(work: Path, recipe: Recipe) -> None:
    """Make sure that whatever `work` holds belongs to this recipe."""
    record = work / "run.json"
    if record.exists():
        run = json.loads(record.read_text(encoding="utf-8"))
        if run["format_version"] > WORK_FORMAT_VERSION or not _continues(recipe, run["recipe"]):
            raise InputError(
                f"{work} belongs to a run with another recipe. Choose another folder, or delete it."
            )
        return
    work.mkdir(parents=True, exist_ok=True)
    run = {"format_version": WORK_FORMAT_VERSION, "recipe": recipe.fingerprint()}
    record.write_text(json.dumps(run), encoding="utf-8")


def _continues(recipe: Recipe, stored: str, joint: bool = False) -> bool:
    """Fields that a later release adds have their defaults in a stored recipe."""
    return Recipe.model_validate_json(stored).fingerprint(joint) == recipe.fingerprint(joint)
