"""The weights that a training run writes. They hold all that it needs to go on."""

import json
import shutil
from pathlib import Path

import torch
from pydantic_core import to_json

from ir2d2_core.atomic import AtomicWrite
from ir2d2_core.errors import InputError
from ir2d2_core.networks.weight_files import (
    Networks,
    built,
    digests,
    find_weights,
    read_networks,
    save_networks,
)
from ir2d2_core.tensor_files import read_metadata
from ir2d2_core.training import processes
from ir2d2_core.training.recipe import BaseRecipe
from ir2d2_core.training.trainer import Trainer


class Output:
    """`networks` are as after the last whole stage, and `scores` has the validation PSNR of each stage."""

    def __init__(self, path: Path, work: Path, recipe: BaseRecipe, trainer: Trainer) -> None:
        self._path, self._work, self._recipe, self._families = path, work, recipe, trainer.families()
        self._unfinished: tuple[Networks, dict[str, int]] | None = None
        self.scores: list[float] = []
        if not path.exists():
            self.networks = trainer.untrained()
            self._started_from = (
                digests(find_weights(recipe.start), trainer.sources()) if recipe.start else ""
            )
        else:
            self.networks, metadata = read_networks(path), read_metadata(path)
            unfinished = json.loads(metadata.get("unfinished", "null"))
            if not recipe.continues(
                metadata["recipe"], {"at_once"} if unfinished else trainer.free_keys(self.networks)
            ):
                raise InputError(
                    f"{path} was trained with another recipe. Choose another output, or delete it."
                )
            self.scores, self._started_from = (
                json.loads(metadata.get("scores", "[]")),
                metadata.get("started_from", ""),
            )
            if unfinished:
                self._unfinished = self.networks, unfinished["steps"]
                with torch.device("cpu"), torch.random.fork_rng(devices=[]):
                    self.networks = built(recipe.method, *unfinished["before"])
                self.networks.load_state_dict(self._unfinished[0].state_dict(), strict=False)
        self._before = _description(self.networks)

    def resumed(self, networks: Networks) -> dict[str, int]:
        """Bring a new stage's networks to where it stopped, if it did. Returns each task's steps so far."""
        if self._unfinished is None:
            return {}
        (stopped, steps), self._unfinished = self._unfinished, None
        networks.load_state_dict(stopped.state_dict(), strict=False)
        return steps

    def write(self, networks: Networks, score: float) -> None:
        """After a whole stage."""
        self.scores.append(score)
        self._before = _description(networks)
        self._save(networks)

    def write_unchanged(self) -> None:
        """The networks that the run began with."""
        self._save(self.networks)

    def write_unfinished(self, networks: Networks, steps: dict[str, int]) -> None:
        """Within a stage, whose tasks have had so many `steps`. With none, the stage before is kept."""
        if any(steps.values()) or not self._path.exists():
            self._save(networks, unfinished=json.dumps({"before": self._before, "steps": steps}))

    def _save(self, networks: Networks, **notes: str) -> None:
        if not processes.is_first():
            return
        if self._path.exists():
            with AtomicWrite(self._work / "previous.safetensors") as previous:
                shutil.copyfile(self._path, previous.path)
        recipe = self._recipe.model_dump_json()
        save_networks(
            networks,
            self._path,
            recipe,
            self.scores,
            self._families,
            started_from=self._started_from,
            **notes,
        )


def _description(networks: Networks) -> tuple[str, int]:
    return to_json(networks.architecture).decode(), len(networks)
