"""The residuals of a series, laid out for a plot with a logarithmic axis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 368, 12, 196
_FLOOR = 1e-9


class Point(NamedTuple):
    x: float
    y: float
    value: float
    decision: str  # "accepted", "rejected", or "none" where no step ran.


@dataclass(frozen=True)
class Curve:
    title: str
    points: list[Point]
    ticks: list[tuple[float, str]]  # Height and text.


def curves_of(attributes: Mapping[str, list[str]]) -> list[Curve]:
    """The curves that an image's attributes hold."""
    curves = []
    for part, title in (("image", "Image residual"), ("map", "Map residual")):
        values, decisions = (
            attributes.get(f"ir2d2_{part}_{name}", [""])[0].split() for name in ("residuals", "updates")
        )
        try:
            numbers = [float(value) for value in values]
        except ValueError:
            continue
        if numbers and len(numbers) == len(decisions) and all(map(math.isfinite, numbers)):
            curves.append(_curve(title, numbers, decisions))
    return curves


def _curve(title: str, values: list[float], decisions: list[str]) -> Curve:
    logs = [math.log10(max(value, _FLOOR)) for value in values]
    low, high = min(logs) - 0.05, max(logs) + 0.05

    def height(log: float) -> float:
        return round(_BOTTOM + (log - low) / (high - low) * (_TOP - _BOTTOM), 1)

    step = (_RIGHT - _LEFT) / len(values)
    points = [
        Point(round(_LEFT + (n + 0.5) * step, 1), height(logs[n]), values[n], decisions[n])
        for n in range(len(values))
    ]
    levels = (low + (high - low) * n / 3 for n in range(4))
    return Curve(title, points, [(height(level), f"{10**level:.2g}") for level in levels])
