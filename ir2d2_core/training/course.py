"""What a training run needs to know of a method.

Position 2i in a series is just before map step i, and 2i + 1 just before image step i.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from ir2d2_core.methods.series import Estimate
from ir2d2_core.networks.weight_files import Networks
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.training.fit import Plan
from ir2d2_core.training.gradients import Loss
from ir2d2_core.training.problems import Case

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


class Course(ABC):
    """A recipe's problems, examples and stages."""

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
    def stages(self, networks: Networks, scores: list[float], store: "ProblemStore") -> Iterator[Stage]:
        """The stages that are left. Train each, and append its score, before asking for the next."""

    @abstractmethod
    def example(self, estimate: Estimate, case: Case, position: int) -> dict[str, Tensor]:
        """The input and target of the network at `position`."""

    @abstractmethod
    def step(
        self, estimate: Estimate, networks: Networks, position: int, example: dict[str, Tensor]
    ) -> Estimate:
        """Take the step at `position`. Its `example` is given if it is at hand."""


def grow(networks: Networks, seed: int, device: torch.device) -> None:
    """Add an iteration, whose initial weights depend on the seed alone."""
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed + len(networks))
        networks.grow()
    networks.to(device)


def levelled_off(scores: list[float], least_gain: float | None) -> bool:
    """Whether the last two stages together have gained less than `least_gain`, in dB."""
    return least_gain is not None and len(scores) > 2 and max(scores[-2:]) - max(scores[:-2]) < least_gain
