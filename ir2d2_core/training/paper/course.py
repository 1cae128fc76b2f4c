"""The stages of the paper's methods: a series by iterations, and any other method by rounds."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from torch import Tensor

from ir2d2_core.errors import InputError
from ir2d2_core.methods import paper_series
from ir2d2_core.methods.series import Estimate, update_image, update_maps
from ir2d2_core.networks.paper_networks import SERIES, UNROLLED, PaperNetworks
from ir2d2_core.networks.weight_files import Networks
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.scans import protocol_scan
from ir2d2_core.training.course import Course, Stage, Task, grow, levelled_off
from ir2d2_core.training.fit import Plan
from ir2d2_core.training.gradients import Batched, Loss
from ir2d2_core.training.paper.losses import Examples, image_example, map_example, unrolled_loss
from ir2d2_core.training.paper.recipe import PaperRecipe
from ir2d2_core.training.problem_store import ProblemStore
from ir2d2_core.training.problems import Case
from ir2d2_core.training.start import starting_networks


class PaperCourse(Course):
    """In fine-tuning, each network starts from its counterpart, where it has one."""

    def __init__(self, recipe: PaperRecipe) -> None:
        self._recipe = recipe

    def untrained(self) -> PaperNetworks:
        self._source()  # A fault in it must show before any work is done.
        return PaperNetworks(self._recipe.design)

    def free_keys(self, networks: Networks | None = None) -> set[str]:
        if self._recipe.method in SERIES:
            return {"least_gain", "iterations"}
        return {"least_gain"} if self._recipe.decay else {"least_gain", "rounds"}

    def simulate(self, images: ImageSet, number: int, rng: np.random.Generator) -> Case:
        recipe, wanted = self._recipe, self._recipe.simulation
        # Each image in turn, in an order that spreads even a few problems over the whole set.
        order = np.random.default_rng(recipe.seed).permutation(len(images))
        scan = protocol_scan(
            images.with_phase(int(order[number % len(images)])),
            rng,
            matrix=wanted.matrix,
            spokes=int(rng.integers(*wanted.spokes, endpoint=True)),
            coils=int(rng.integers(*wanted.coils, endpoint=True)),
            step=wanted.angle,
            loops=rng.random() < wanted.loops,
            hard_phase=rng.random() < wanted.realistic_phase,
        )
        case = Case.of(scan, rng, wanted.virtual_coils)
        if recipe.method != "ir2d2-paper":
            return case
        return replace(case, problem=case.problem.with_centre(recipe.centre_radius))

    def stages(self, networks: Networks, scores: list[float], store: ProblemStore) -> Iterator[Stage]:
        recipe, networks = self._recipe, cast(PaperNetworks, networks)
        is_series = recipe.method in SERIES
        files = [store.state_path(number) for number in range(store.count)]
        examples = Examples(files, recipe.crop, recipe.augment, store.device)
        while len(scores) < (recipe.iterations if is_series else recipe.rounds):
            if levelled_off(scores, recipe.least_gain):
                return
            number = len(scores) + 1
            while len(networks) < (number if is_series else recipe.iterations):
                self._grow(networks, store)
            if is_series:
                yield Stage(f"Iteration {number}", networks, list(self._last_pair(networks, examples)))
            else:
                yield Stage(f"Round {number}", networks, [self._round(number, networks, examples, store)])

    def _source(self) -> PaperNetworks | None:
        recipe = self._recipe
        if recipe.start is None:
            return None
        source = cast(PaperNetworks, starting_networks(recipe.start, PaperNetworks(recipe.design)))
        if recipe.method in UNROLLED and len(source) != recipe.iterations:
            raise InputError(f"start has {len(source)} iterations. Set iterations to match.")
        return source

    def _grow(self, networks: PaperNetworks, store: ProblemStore) -> None:
        index, source = len(networks), self._source()
        grow(networks, self._recipe.seed, store.device)
        if source is not None and index < len(source):
            for ours, theirs in zip(networks.pair(index), source.pair(index), strict=True):
                if ours is not None and theirs is not None:
                    ours.load_state_dict(theirs.state_dict())

    def _last_pair(self, networks: PaperNetworks, examples: Examples) -> Iterator[Task]:
        recipe, index = self._recipe, len(networks) - 1
        map_network, image_network = networks.pair(index)
        if map_network is not None:
            plan = self._plan(recipe.map_steps or recipe.steps, 2 * index)
            yield Task("map", map_network, examples.map_loss, plan, f"map-{index + 1}", 2 * index)
        plan = self._plan(recipe.steps if index else recipe.first_steps or recipe.steps, 2 * index + 1)
        yield Task("image", image_network, examples.image_loss, plan, f"image-{index + 1}", 2 * index + 1)

    def _round(self, number: int, networks: PaperNetworks, examples: Examples, store: ProblemStore) -> Task:
        recipe = self._recipe
        plan = self._plan(recipe.rounds * recipe.steps, 1)
        span = range((number - 1) * recipe.steps + 1, number * recipe.steps + 1)
        if recipe.method in UNROLLED:
            loss: Loss = partial(unrolled_loss, case=store.case, count=store.count)
            return Task("unrolled", networks, loss, plan, "unrolled", 0, span)
        loss = examples.diffusion_loss if recipe.method == "dds" else examples.image_loss
        return Task("image", networks.image[0], loss, plan, "image-1", 1, span)

    def _plan(self, steps: int, position: int) -> Plan:
        recipe = self._recipe
        common = steps, recipe.learning_rate, (recipe.seed, position), recipe.bfloat16
        return Plan(*common, recipe.batch, Batched, recipe.optimiser, recipe.decay)

    def example(self, estimate: Estimate, case: Case, position: int) -> dict[str, Tensor]:
        if self._recipe.method in UNROLLED:
            return {}
        return (image_example if position % 2 else map_example)(estimate, case, self._recipe)

    def step(
        self, estimate: Estimate, networks: Networks, position: int, example: dict[str, Tensor]
    ) -> Estimate:
        map_step, image_step = paper_series.stage(cast(PaperNetworks, networks), position // 2)
        always = position < 2 or networks.method != "ir2d2-paper"
        if position % 2:
            return update_image(estimate, image_step, always=always)
        return update_maps(estimate, map_step, always=always)
