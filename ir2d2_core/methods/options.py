"""What a caller can ask of a method."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    """None stands for the method's own default. A method ignores what it has no use for."""

    weights: str | Path | None = None
    iterations: int | None = None
