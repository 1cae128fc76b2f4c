"""A record of what was assumed about a frame, and why."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Source = Literal["stored", "detected", "default", "set"]


class Fact(NamedTuple):
    value: str
    source: Source


@dataclass
class Findings:
    """Facts by name, for `inspect` and the images' attributes, and the doubts to warn of."""

    facts: dict[str, Fact] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def note(self, name: str, value: object, source: Source) -> None:
        self.facts[name] = Fact(str(value), source)

    def warn(self, text: str) -> None:
        self.warnings.append(text)
