"""The stages of a training run, which are the same for all methods.

A series first grows an iteration at a time. Then come any rounds that train its networks end to end.
A method's `Trainer` only says what each network learns from. Position 2i in a series is just before map step
i, and 2i + 1 just before image step i.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.networks.weight_files import Networks
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.training.fit import Plan
from ir2d2_core.training.gradients import Loss
from ir2d2_core.training.problems import Case
from ir2d2_core.training.recipe import BaseRecipe

if TYPE_CHECKING:
    from ir2d2_core.training.problem_store import ProblemStore


@dataclass(frozen=True)
class Task:
    """Some steps on one network."""

    name: str
    network: nn.Module
    loss: Loss
    plan: Plan
    checkpoint: str
    position: int | None
    """Where the stored problems must stand, if the loss reads them."""
    span: range | None = None


@dataclass(frozen=True)
class Stage:
    """Tasks after which the networks are scored and saved."""

    name: str
    networks: Networks
    tasks: list[Task]
    score: Callable[[ImageSet, int], float] | None = None
    """The PSNR on the validation problem of a number, if the stored lone frames do not tell it."""
    finish: Callable[[], None] | None = None
    """Changes the networks once, after all tasks."""


class Trainer(ABC):
    """A recipe's problems, examples and losses."""

    recipe_type: ClassVar[type[BaseRecipe]]

    def __init__(self, recipe: Any) -> None:
        self.recipe = recipe

    def stages(self, networks: Networks, scores: list[float], store: "ProblemStore") -> Iterator[Stage]:
        """The stages that are left. Train each, and append its score, before asking for the next."""
        while len(networks) < self.sequential_iterations(networks) and not self.levelled_off(scores):
            index = len(networks)
            self.grow(networks, store.device)
            tasks = [
                Task(kind, network, *self.objective(position, store), f"{kind}-{index + 1}", position)
                for position, kind, network in zip(
                    (2 * index, 2 * index + 1), ("map", "image"), networks.pair(index), strict=True
                )
                if network is not None
            ]
            yield Stage(f"Iteration {index + 1}", networks, tasks)
        yield from self.rounds(networks, scores, store)

    def grow(self, networks: Networks, device: torch.device) -> None:
        """Add an iteration, whose initial weights depend on the seed alone."""
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.recipe.seed + len(networks))
            networks.grow()
        networks.to(device)

    def levelled_off(self, scores: list[float]) -> bool:
        """Whether the last two stages together have gained less than the recipe's `least_gain`, in dB."""
        least = self.recipe.least_gain
        return least is not None and len(scores) > 2 and max(scores[-2:]) - max(scores[:-2]) < least

    def families(self) -> list[str]:
        """Those to write, each to a file of its own. With none, one file holds all the networks."""
        return []

    def sources(self) -> list[str]:
        """The families of the recipe's `start` that those come from. With none, it is all of them."""
        return self.families()

    @abstractmethod
    def untrained(self) -> Networks:
        """The networks before the first stage."""

    @abstractmethod
    def free_keys(self, networks: Networks | None = None) -> set[str]:
        """The recipe's keys that may change when a run continues from these networks, or in its folder."""

    @abstractmethod
    def simulate(self, images: ImageSet, number: int, rng: np.random.Generator) -> Case:
        """The problem of this number."""

    @abstractmethod
    def sequential_iterations(self, networks: Networks) -> int:
        """The length to which these networks grow an iteration at a time."""

    @abstractmethod
    def objective(self, position: int, store: "ProblemStore") -> tuple[Loss, Plan]:
        """How the network at `position` learns from the stored examples."""

    @abstractmethod
    def rounds(self, networks: Networks, scores: list[float], store: "ProblemStore") -> Iterator[Stage]:
        """The end-to-end stages that are left."""

    @abstractmethod
    def example(self, estimate: Estimate, case: Case, position: int) -> dict[str, Tensor]:
        """The input and target of the network at `position`, for a lone frame."""

    @abstractmethod
    def step(
        self, estimate: Estimate, networks: Networks, position: int, example: dict[str, Tensor]
    ) -> Estimate:
        """Take the step at `position`. Its `example` is given if it is at hand."""
