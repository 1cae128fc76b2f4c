"""What the default method learns from. As in the paper, its sequential stages have no NUFFT in the graph."""

import hashlib
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from ir2d2_core.errors import InputError
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.image_step import ImageStep, corrected, line_search
from ir2d2_core.methods.map_step import MapStep
from ir2d2_core.methods.series import update_images, update_maps
from ir2d2_core.networks.series_networks import FAMILIES, Architecture, SeriesNetworks
from ir2d2_core.networks.weight_files import Networks
from ir2d2_core.physics.samples import HOST
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.training.default.batches import NewScans
from ir2d2_core.training.default.examples import image_example, image_loss, map_example, map_loss
from ir2d2_core.training.default.frames import Teacher, causal_loss, frames_score, group_loss, new_group
from ir2d2_core.training.default.joint import joint_loss, new_scan
from ir2d2_core.training.default.recipe import Joint, Recipe
from ir2d2_core.training.default.volumes import volume_loss, volume_score
from ir2d2_core.training.fit import Plan
from ir2d2_core.training.gradients import Clipped, ClippedAtOnce, Draw, Loss
from ir2d2_core.training.problem_store import ProblemStore
from ir2d2_core.training.problems import Case, varied_case
from ir2d2_core.training.start import starting_networks
from ir2d2_core.training.trainer import Stage, Task, Trainer

_ANY_TIME = {"at_once", "separate"}  # They say how to work, and not what to learn.


class DefaultTrainer(Trainer):
    """Fine-tuning leaves out the sequential stages."""

    recipe_type = Recipe
    recipe: Recipe

    def untrained(self) -> SeriesNetworks:
        recipe = self.recipe
        blank = SeriesNetworks(
            Architecture(recipe.image_widths, recipe.image_blocks, recipe.map_widths, recipe.map_blocks)
        )
        return cast(SeriesNetworks, starting_networks(recipe.start, blank)) if recipe.start else blank

    def free_keys(self, networks: Networks | None = None) -> set[str]:
        is_late = isinstance(networks, SeriesNetworks) and any(_late_parts(networks))
        return (
            _ANY_TIME
            if is_late
            else {*_ANY_TIME, "iterations", "least_gain", "joint", "group", "causal", "volume"}
        )

    def families(self) -> list[str]:
        recipe = self.recipe
        if recipe.separate and not recipe.trains:
            start = self.untrained()
            return [family for family, (modules, _) in FAMILIES.items() if getattr(start, modules[0])]
        steps = (
            recipe.joint.steps,
            recipe.joint.steps * recipe.joint.ending,
            recipe.group.steps,
            recipe.causal.steps,
            recipe.volume.steps,
        )
        return [
            family for family, trained in zip(FAMILIES, steps, strict=True) if trained and recipe.separate
        ]

    def sources(self) -> list[str]:
        return ["lone" if each == "volume" and self.recipe.volume.anew else each for each in self.families()]

    def simulate(self, images: ImageSet, number: int, rng: np.random.Generator) -> Case:
        return varied_case(images, rng, self.recipe.matrices)

    def sequential_iterations(self, networks: Networks) -> int:
        is_late = self.recipe.start or any(_late_parts(cast(SeriesNetworks, networks)))
        return 0 if is_late else self.recipe.iterations

    def objective(self, position: int, store: ProblemStore) -> tuple[Loss, Plan]:
        recipe, files = self.recipe, store.state_paths()
        loss, steps = partial(map_loss, files=files), recipe.map_steps
        if position % 2:
            loss = partial(image_loss, files=files, batch=recipe.batch, crop=recipe.crop)
            steps = recipe.image_steps if position > 1 else recipe.first_image_steps
        return loss, Plan(steps, recipe.learning_rate, (recipe.seed, position), recipe.bfloat16)

    def rounds(self, networks: Networks, scores: list[float], store: ProblemStore) -> Iterator[Stage]:
        recipe, series = self.recipe, cast(SeriesNetworks, networks)
        wanted = [bool(each.steps) for each in (recipe.joint, recipe.group, recipe.causal, recipe.volume)]
        # Weights to start from may have any of these parts already, so there the scores count the stages.
        done = [sum(wanted[:n]) < len(scores) for n in range(4)] if recipe.start else _late_parts(series)
        if wanted[0] and not done[0]:
            series = self._joined(series).to(store.device)
            finish = partial(self._towards_the_start, series) if recipe.joint.kept < 1 else None
            yield Stage("Joint training", series, [self._all_image_networks(series, store)], finish=finish)
        if wanted[1] and not done[1]:
            series = series.with_group(recipe.group.iterations).to(store.device)
            yield self._frames_stage("group", series, store)
        if wanted[2] and not done[2]:
            series = series.with_causal(recipe.causal.widths, recipe.causal.blocks).to(store.device)
            yield self._frames_stage("causal", series, store)
        if wanted[3] and not done[3]:
            own = recipe.volume
            yield self._volume_stage(series.with_volume(own.iterations, own.anew).to(store.device), store)

    def _joined(self, series: SeriesNetworks) -> SeriesNetworks:
        joint, iterations = self.recipe.joint, min(len(series), self.recipe.iterations)
        return series.joined(joint.cg_steps, iterations, joint.guided).with_ending(joint.ending)

    @torch.no_grad()
    def _towards_the_start(self, series: SeriesNetworks) -> None:
        for weight, first in zip(
            series.parameters(), self._joined(self.untrained()).parameters(), strict=True
        ):
            weight.copy_(first.to(weight.device).lerp(weight, self.recipe.joint.kept).half())

    def _volume_stage(self, series: SeriesNetworks, store: ProblemStore) -> Stage:
        recipe, own = self.recipe, self.recipe.volume
        loss = partial(volume_loss, images=store.images, recipe=own)
        seed = recipe.seed, zlib.crc32(b"volume")
        plan = Plan(own.steps, own.learning_rate, seed, recipe.bfloat16, own.batch)
        name = hashlib.sha256(recipe.model_dump_json(exclude=_ANY_TIME).encode()).hexdigest()[:8]
        task = Task("volume", series.volume, loss, plan, f"volume-{name}", position=None)
        return Stage("Volume training", series, [task], partial(volume_score, series.volume, own))

    def _frames_stage(self, kind: str, series: SeriesNetworks, store: ProblemStore) -> Stage:
        recipe, own = self.recipe, getattr(self.recipe, kind)
        simulate = partial(new_group, images=store.images, sizes=own.sizes, causal=kind == "causal")
        scans, gradients = self._supply(simulate, own.batch, store.device)
        loss = partial(group_loss if kind == "group" else causal_loss, scans=scans)
        if kind == "group" and recipe.group.distil:
            loss = partial(loss, teacher=Teacher(self._taught_by().to(store.device), recipe.group.distil))
        # A new seed for each start, or a run in several stages would meet the same groups in each.
        seed = zlib.crc32(f"{kind} {recipe.start}".encode())
        plan = Plan(own.steps, own.learning_rate, (recipe.seed, seed), False, own.batch, gradients)
        # Keys that came later are no part of a checkpoint's name until they are used.
        keys = recipe.model_dump_json(
            exclude={
                **dict.fromkeys((*_ANY_TIME, "volume"), True),
                "joint": {
                    key
                    for key in ("ending_batch", "flawed", "kept")
                    if getattr(recipe.joint, key) == getattr(Joint(), key)
                },
                "causal": set() if recipe.causal.widths else {"widths", "blocks"},
                "group": set() if recipe.group.distil else {"distil"},
            }
        )
        name = hashlib.sha256(keys.encode()).hexdigest()[:8]
        task = Task(kind, getattr(series, kind), loss, plan, f"{kind}-{name}", position=None)
        score = partial(frames_score, series, kind == "causal", own.sizes)
        return Stage(f"{kind.capitalize()} training", series, [task], score)

    def _supply(
        self, simulate: Callable[[Draw], Case], batch: int, device: torch.device
    ) -> tuple[NewScans, type[Clipped]]:
        """A GPU takes the scans of a step side by side, and a CPU one by one, to stay in its cache."""
        if batch > 1 and (device != HOST if self.recipe.at_once is None else self.recipe.at_once):
            return NewScans(simulate, device), ClippedAtOnce
        return NewScans(simulate, device, workers=0), Clipped

    def _taught_by(self) -> nn.Module:
        if not (networks := self.untrained().group):
            raise InputError("group.distil is set, but start has no series for groups. Set it to 0.")
        return networks.requires_grad_(False)

    def _all_image_networks(self, series: SeriesNetworks, store: ProblemStore) -> Task:
        recipe, joint = self.recipe, self.recipe.joint
        simulate = partial(new_scan, images=store.images, matrices=joint.matrices, flawed=joint.flawed)
        scans, gradients = self._supply(simulate, joint.batch, store.device)
        loss = partial(joint_loss, series=series, scans=scans, ending_batch=joint.ending_batch)
        plan = Plan(
            joint.steps,
            joint.learning_rate,
            (recipe.seed, 2 * len(series)),
            recipe.bfloat16,
            joint.batch,
            gradients,
        )
        # Runs that differ only in this stage share the work folder.
        unused = {key for key in ("guided", "ending", "ending_batch", "flawed") if not getattr(joint, key)}
        keys = joint.model_dump_json(exclude={*unused, "kept"})
        name = hashlib.sha256(f"{len(series)} {keys}".encode()).hexdigest()[:8]
        networks = nn.ModuleList([*series.image, *series.ending, *(series.maps if joint.guided else ())])
        return Task("image", networks, loss, plan, f"joint-{name}", position=None)

    def example(self, estimate: Estimate, case: Case, position: int) -> dict[str, Tensor]:
        if position % 2:
            return image_example(estimate, case.truth)
        return {name: each[0] for name, each in map_example(estimate, case.truth).items()}

    def step(
        self, estimate: Estimate, networks: Networks, position: int, example: dict[str, Tensor]
    ) -> Estimate:
        map_network, image_network = cast(SeriesNetworks, networks).pair(position // 2)
        if position % 2 == 0:
            return update_maps(estimate, MapStep(map_network) if position else None).estimate

        def from_example(before: Estimate) -> Estimate:
            """This saves running the CG steps again."""
            image = corrected(image_network, example["planes"][None]) * example["unit"]
            return line_search(before, Estimate(before.problem, image[None], before.maps))

        return update_images(
            estimate, from_example if example else ImageStep(image_network), always=position == 1
        ).estimate


def _late_parts(series: SeriesNetworks) -> list[bool]:
    """Whether it has what the joint, the group, the causal and the volume stage add."""
    shape = series.architecture
    return [shape.joint, shape.group_iterations > 0, shape.causal, shape.volume_iterations > 0]
