"""What the paper's methods learn from: a series by iterations, and any other method by rounds."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ir2d2_core.errors import InputError
from ir2d2_core.methods import paper_series
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.series import update_images, update_maps
from ir2d2_core.networks.paper_networks import PaperNetworks
from ir2d2_core.networks.weight_files import Networks
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.scans import protocol_scan
from ir2d2_core.training.fit import Plan
from ir2d2_core.training.gradients import Batched, Loss
from ir2d2_core.training.paper.losses import Examples, image_example, map_example, unrolled_loss
from ir2d2_core.training.paper.recipe import PaperRecipe
from ir2d2_core.training.problem_store import ProblemStore
from ir2d2_core.training.problems import Case
from ir2d2_core.training.start import starting_networks
from ir2d2_core.training.trainer import Stage, Task, Trainer


class PaperTrainer(Trainer):
    """In fine-tuning, each network starts from its counterpart, where it has one."""

    recipe_type = PaperRecipe
    recipe: PaperRecipe

    def untrained(self) -> PaperNetworks:
        self._source()  # A fault in it must show before any work is done.
        return PaperNetworks(self.recipe.design)

    def free_keys(self, networks: Networks | None = None) -> set[str]:
        if self.recipe.record.form == "series":
            return {"least_gain", "iterations"}
        return {"least_gain"} if self.recipe.decay else {"least_gain", "rounds"}

    def simulate(self, images: ImageSet, number: int, rng: np.random.Generator) -> Case:
        recipe, wanted = self.recipe, self.recipe.simulation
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
        if not recipe.record.interlaced:
            return case
        return replace(case, problem=case.problem.with_centre(recipe.centre_radius))

    def sequential_iterations(self, networks: Networks) -> int:
        return self.recipe.iterations if self.recipe.record.form == "series" else 0

    def objective(self, position: int, store: ProblemStore) -> tuple[Loss, Plan]:
        recipe = self.recipe
        examples = Examples(store.state_paths(), recipe.crop, recipe.augment, store.device)
        if position % 2 == 0:
            loss = examples.coarse_map_loss if recipe.coarse_maps else examples.map_loss
            return loss, self._plan(recipe.map_steps or recipe.steps, position)
        loss = examples.diffusion_loss if recipe.image.kind == "diffusion" else examples.image_loss
        return loss, self._plan(
            recipe.steps if position > 1 else recipe.first_steps or recipe.steps, position
        )

    def rounds(self, networks: Networks, scores: list[float], store: ProblemStore) -> Iterator[Stage]:
        recipe, form = self.recipe, self.recipe.record.form
        while form != "series" and len(scores) < recipe.rounds and not self.levelled_off(scores):
            while len(networks) < recipe.iterations:
                self.grow(networks, store.device)
            plan = self._plan(recipe.rounds * recipe.steps, 1)
            span = range(len(scores) * recipe.steps + 1, (len(scores) + 1) * recipe.steps + 1)
            if form == "unrolled":
                loss = partial(unrolled_loss, case=store.case, count=store.count)
                task = Task("unrolled", networks, loss, plan, "unrolled", 0, span)
            else:
                task = Task("image", networks.image[0], self.objective(1, store)[0], plan, "image-1", 1, span)
            yield Stage(f"Round {len(scores) + 1}", networks, [task])

    def _source(self) -> PaperNetworks | None:
        recipe = self.recipe
        if recipe.start is None:
            return None
        source = cast(PaperNetworks, starting_networks(recipe.start, PaperNetworks(recipe.design)))
        if recipe.record.form == "unrolled" and len(source) != recipe.iterations:
            raise InputError(f"start has {len(source)} iterations. Set iterations to match.")
        return source

    def grow(self, networks: Networks, device: torch.device) -> None:
        index, source = len(networks), self._source()
        super().grow(networks, device)
        if source is not None and index < len(source):
            for ours, theirs in zip(networks.pair(index), source.pair(index), strict=True):
                if ours is not None and theirs is not None:
                    ours.load_state_dict(theirs.state_dict())

    def _plan(self, steps: int, position: int) -> Plan:
        recipe = self.recipe
        common = steps, recipe.learning_rate, (recipe.seed, position), recipe.bfloat16
        return Plan(*common, recipe.batch, Batched, recipe.optimiser, recipe.decay)

    def example(self, estimate: Estimate, case: Case, position: int) -> dict[str, Tensor]:
        if self.recipe.record.form == "unrolled":
            return {}
        return (image_example if position % 2 else map_example)(estimate, case, self.recipe)

    def step(
        self, estimate: Estimate, networks: Networks, position: int, example: dict[str, Tensor]
    ) -> Estimate:
        map_step, image_step = paper_series.steps(cast(PaperNetworks, networks), position // 2)
        always = position < 2 or not self.recipe.record.interlaced
        if position % 2:
            return update_images(estimate, image_step, always=always).estimate
        return update_maps(estimate, map_step, always=always).estimate
