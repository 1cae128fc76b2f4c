"""The paper's sequential training: map network i, then image network i, with no NUFFT in the graph."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch

from ir2d2_core.networks.series_networks import SeriesNetworks
from ir2d2_core.tensor_files import read_metadata
from ir2d2_core.training import team
from ir2d2_core.training.events import Progress
from ir2d2_core.training.examples import image_loss, map_loss
from ir2d2_core.training.fit import Loss, Plan, fit
from ir2d2_core.training.problem_store import ProblemStore
from ir2d2_core.training.recipe import Recipe


def add_iteration(
    series: SeriesNetworks, recipe: Recipe, problems: ProblemStore, work: Path, device: torch.device
) -> Iterator[Progress]:
    """Grow the series by one pair of networks, and train them."""
    index = len(series)
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(recipe.seed + index)
        series.grow()
    map_network, image_network = series.to(device).pair(index)
    files = [problems.state_path(number) for number in range(problems.count)]
    image_batch = partial(image_loss, files=files, batch=recipe.batch, crop=recipe.crop)
    tasks: list[tuple[str, torch.nn.Module | None, Loss, int]] = [
        ("map", map_network, partial(map_loss, files=files), recipe.map_steps),
        ("image", image_network, image_batch, recipe.image_steps if index else recipe.first_image_steps),
    ]
    stage = f"Iteration {index + 1}"
    for position, (name, network, loss, steps) in enumerate(tasks, start=2 * index):
        if network is None:
            continue
        checkpoint = work / f"{name}-{index + 1}.checkpoint"
        # A finished network needs no examples, and the problems may have moved past it.
        if not checkpoint.exists() or int(read_metadata(checkpoint)["step"]) < steps:
            mine = team.share(problems.count)
            for done, number in enumerate(mine, start=1):
                problems.advance(number, series, position)
                yield Progress(stage, f"{name} examples", done, len(mine))
        plan = Plan(steps, recipe.learning_rate, (recipe.seed, position), recipe.bfloat16)
        for step, value in fit(network, loss, plan, checkpoint):
            yield Progress(stage, f"{name} network", step, steps, value)
