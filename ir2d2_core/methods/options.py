"""What a caller can ask of a method."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ir2d2_core.methods.series import Estimate


@dataclass(frozen=True)
class Options:
    """None stands for the method's own default. A method ignores what it has no use for."""

    weights: str | Path | None = None
    iterations: int | None = None
    observe: Callable[[Estimate], None] | None = None
    """Is given the estimate after each iteration."""
