"""Training on simulated scans, and adaptation to measured ones."""

from ir2d2_core.training.adapt.examples import MeasuredGroup
from ir2d2_core.training.adapt.run import Adaptation, Outcome, Standing
from ir2d2_core.training.cost import seconds_against_coils
from ir2d2_core.training.events import Finished, Paused, Progress
from ir2d2_core.training.processes import is_first, process_group
from ir2d2_core.training.recipe import BaseRecipe
from ir2d2_core.training.run import train, trainer_type

__all__ = [
    "Adaptation",
    "BaseRecipe",
    "Finished",
    "MeasuredGroup",
    "Outcome",
    "Paused",
    "Progress",
    "Standing",
    "is_first",
    "process_group",
    "seconds_against_coils",
    "train",
    "trainer_type",
]
