"""The paper's sequential training: map network i, then image network i, with no NUFFT in the graph."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean

import torch

from ir2d2_core.errors import InputError
from ir2d2_core.networks.series_networks import Architecture, SeriesNetworks
from ir2d2_core.networks.weight_files import read_series, save_series
from ir2d2_core.tensor_files import read_metadata
from ir2d2_core.training.examples import image_loss, map_loss
from ir2d2_core.training.fit import Loss, fit
from ir2d2_core.training.problem_store import ProblemStore
from ir2d2_core.training.recipe import Recipe

WORK_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Progress:
    """`done` of `total` in one task of an iteration, which counts from 1."""

    iteration: int
    task: str
    done: int
    total: int
    loss: float | None = None


@dataclass(frozen=True)
class Finished:
    """An iteration is trained and saved. `psnr` is the mean over the validation problems, in dB."""

    iteration: int
    psnr: float


def train(
    recipe: Recipe, images: Path, output: Path, work: Path, device: torch.device
) -> Iterator[Progress | Finished]:
    """Train the series, or continue where a run with this recipe stopped.

    `output` is rewritten after each iteration. With it alone a run continues from the last whole
    iteration; with the `work` folder as well, from the last checkpoint.

    Args:
        images: the folder of an `ImageSet`. Its test split is never read.
    """
    series = _finished_so_far(recipe, output).to(device)
    training = ProblemStore(work, images, "train", recipe.problems, recipe, device)
    validation = ProblemStore(work, images, "validation", recipe.validation_problems, recipe, device)
    _claim(work, recipe)
    files = [training.state_path(number) for number in range(training.count)]
    image_batch = partial(image_loss, files=files, batch=recipe.batch, crop=recipe.crop)

    for index in range(len(series), recipe.iterations):
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(recipe.seed + index)
            series.grow()
        map_network, image_network = series.to(device).pair(index)
        tasks: list[tuple[str, torch.nn.Module | None, Loss, int]] = [
            ("map", map_network, partial(map_loss, files=files), recipe.map_steps),
            ("image", image_network, image_batch, recipe.image_steps if index else recipe.first_image_steps),
        ]
        for position, (name, network, loss, steps) in enumerate(tasks, start=2 * index):
            if network is None:
                continue
            checkpoint = work / f"{name}-{index + 1}.checkpoint"
            # A finished network needs no examples, and the problems may have moved past it.
            if not checkpoint.exists() or int(read_metadata(checkpoint)["step"]) < steps:
                for number in range(training.count):
                    training.advance(number, series, position)
                    yield Progress(index + 1, f"{name} examples", number + 1, training.count)
            for step, value in fit(network, loss, steps, recipe, position, checkpoint):
                yield Progress(index + 1, f"{name} network", step, steps, value)
        save_series(series, output, recipe.fingerprint())
        scores = [validation.advance(number, series, 2 * index + 2) for number in range(validation.count)]
        yield Finished(index + 1, fmean(scores))


def _finished_so_far(recipe: Recipe, output: Path) -> SeriesNetworks:
    if not output.exists():
        return SeriesNetworks(
            Architecture(recipe.image_widths, recipe.image_blocks, recipe.map_widths, recipe.map_blocks)
        )
    series = read_series(output)
    if not _continues(recipe, read_metadata(output)["recipe"]):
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


def _continues(recipe: Recipe, stored: str) -> bool:
    """Fields that a later release adds have their defaults in a stored recipe."""
    return Recipe.model_validate_json(stored).fingerprint() == recipe.fingerprint()
