"""The stages of the default method. As in the paper, the sequential ones have no NUFFT in the graph."""

import hashlib
from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np
from torch import Tensor

from ir2d2_core.methods.image_step import ImageStep, corrected, nudged
from ir2d2_core.methods.map_step import MapStep
from ir2d2_core.methods.series import Estimate, update_image, update_maps
from ir2d2_core.networks.series_networks import Architecture, SeriesNetworks
from ir2d2_core.networks.weight_files import Networks
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.training.course import Course, Stage, Task, grow, levelled_off
from ir2d2_core.training.default.examples import image_example, image_loss, map_example, map_loss
from ir2d2_core.training.default.joint import joint_loss
from ir2d2_core.training.default.recipe import Recipe
from ir2d2_core.training.fit import Plan
from ir2d2_core.training.problem_store import ProblemStore
from ir2d2_core.training.problems import Case, varied_case
from ir2d2_core.training.start import starting_networks


class DefaultCourse(Course):
    """Fine-tuning is the joint stage alone."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe

    def untrained(self) -> SeriesNetworks:
        recipe = self._recipe
        blank = SeriesNetworks(
            Architecture(recipe.image_widths, recipe.image_blocks, recipe.map_widths, recipe.map_blocks)
        )
        return cast(SeriesNetworks, starting_networks(recipe.start, blank)) if recipe.start else blank

    def free_keys(self, networks: Networks | None = None) -> set[str]:
        is_joint = isinstance(networks, SeriesNetworks) and networks.architecture.joint
        return set() if is_joint else {"iterations", "least_gain", "joint"}

    def simulate(self, images: ImageSet, number: int, rng: np.random.Generator) -> Case:
        return varied_case(images, rng, self._recipe.matrices)

    def stages(self, networks: Networks, scores: list[float], store: ProblemStore) -> Iterator[Stage]:
        recipe, series = self._recipe, cast(SeriesNetworks, networks)
        if series.architecture.joint and scores:
            return
        while (
            not recipe.start
            and len(series) < recipe.iterations
            and not levelled_off(scores, recipe.least_gain)
        ):
            grow(series, recipe.seed, store.device)
            yield Stage(f"Iteration {len(series)}", series, list(self._last_pair(series, store)))
        if recipe.joint.steps:
            series = series.joined(recipe.joint.cg_steps, min(len(series), recipe.iterations)).to(
                store.device
            )
            yield Stage("Joint training", series, [self._all_image_networks(series, store)])

    def _last_pair(self, series: SeriesNetworks, store: ProblemStore) -> Iterator[Task]:
        recipe, index = self._recipe, len(series) - 1
        map_network, image_network = series.pair(index)
        files = [store.state_path(number) for number in range(store.count)]

        def plan(steps: int, position: int) -> Plan:
            return Plan(steps, recipe.learning_rate, (recipe.seed, position), recipe.bfloat16)

        if map_network is not None:
            maps_plan = plan(recipe.map_steps, 2 * index)
            yield Task(
                "map", map_network, partial(map_loss, files=files), maps_plan, f"map-{index + 1}", 2 * index
            )
        loss = partial(image_loss, files=files, batch=recipe.batch, crop=recipe.crop)
        image_plan = plan(recipe.image_steps if index else recipe.first_image_steps, 2 * index + 1)
        yield Task("image", image_network, loss, image_plan, f"image-{index + 1}", 2 * index + 1)

    def _all_image_networks(self, series: SeriesNetworks, store: ProblemStore) -> Task:
        recipe, joint = self._recipe, self._recipe.joint
        loss = partial(joint_loss, series=series, images=store.images, matrices=joint.matrices)
        plan = Plan(
            joint.steps, joint.learning_rate, (recipe.seed, 2 * len(series)), recipe.bfloat16, joint.batch
        )
        # Runs that differ only in this stage share the work folder.
        name = hashlib.sha256(f"{len(series)} {joint.model_dump_json()}".encode()).hexdigest()[:8]
        return Task("image", series.image, loss, plan, f"joint-{name}", position=None)

    def example(self, estimate: Estimate, case: Case, position: int) -> dict[str, Tensor]:
        return (image_example if position % 2 else map_example)(estimate, case.truth)

    def step(
        self, estimate: Estimate, networks: Networks, position: int, example: dict[str, Tensor]
    ) -> Estimate:
        map_network, image_network = cast(SeriesNetworks, networks).pair(position // 2)
        if position % 2 == 0:
            return update_maps(estimate, MapStep(map_network) if position else None)

        def from_example(before: Estimate) -> Estimate:
            """This saves running the CG steps again."""
            image = corrected(image_network, example["planes"][None])[0] * example["unit"]
            return nudged(before, Estimate(before.problem, image, before.maps))

        return update_image(
            estimate, from_example if example else ImageStep(image_network), always=position == 1
        )
