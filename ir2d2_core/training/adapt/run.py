"""An adaptation from start to end: its time, its checkpoints, and the weights that it writes."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ir2d2_core.catalogue import DEFAULT_METHOD
from ir2d2_core.errors import InputError
from ir2d2_core.networks.series_networks import FAMILIES, SeriesNetworks
from ir2d2_core.networks.weight_files import digests, find_weights, read_networks, save_networks
from ir2d2_core.simulation.image_set import DrawnImages, ImageSet
from ir2d2_core.tensor_files import read_metadata
from ir2d2_core.training.adapt.lesson import Lesson, Scans, Score

_CHECKPOINT_VERSION = 1
_LEARNING_PER_JUDGING = 10  # a ratio of times


class Standing(NamedTuple):
    """How far the networks for `linked` frames, or else those for lone ones, have come."""

    linked: bool
    seconds: float
    """Of the whole adaptation."""
    first: Score
    judged: Score | None
    """If they have just been."""


class Comparison(NamedTuple):
    """An example that was held back, from all its readouts."""

    scan: int
    before: Tensor
    after: Tensor
    """Magnitudes (y, x)."""


@dataclass(frozen=True)
class Outcome:
    """Of one family of networks. They have changed if `best` is not the `first`."""

    linked: bool
    first: Score
    best: Score
    last: Score
    has_levelled_off: bool
    holds_back_scans: bool
    """Or else a part of the readouts of the only one."""
    comparisons: list[Comparison]


class Adaptation:
    """The networks of `start` learn to predict readouts of the `scans`, each of which is some groups.

    Args:
        work: a folder for checkpoints. They hold no data.
        images: the folders of an `ImageSet` for the simulated scans; by default those show drawn shapes.
    """

    def __init__(
        self, scans: Scans, start: str, work: Path, device: torch.device, images: Sequence[Path] = ()
    ) -> None:
        networks, self._started_from = read_networks(path := find_weights(start)), digests(path)
        if networks.method != DEFAULT_METHOD:
            raise InputError(
                f"{path.name} holds weights for {networks.method}. Only {DEFAULT_METHOD} adapts."
            )
        self._start, self._scans = cast(SeriesNetworks, networks).to(device), len(scans)
        has_groups = bool(self._start.group) and any(each.is_linked for scan in scans for each in scan)
        simulated = ImageSet(images, "train") if images else DrawnImages()
        self._lessons = {
            work / f"{name}.checkpoint": Lesson(self._start, scans, name == "group", simulated)
            for name in ("lone", "group")[: 1 + has_groups]
        }
        self._digest = _digest(scans, f"{_CHECKPOINT_VERSION} {self._started_from}")
        for checkpoint, lesson in self._lessons.items():
            if checkpoint.exists() and read_metadata(checkpoint).get("digest") == self._digest:
                lesson.restore(checkpoint)

    @property
    def seconds(self) -> float:
        """That it has had so far, in earlier runs too."""
        return sum(each.seconds for each in self._lessons.values())

    def run(self, minutes: float) -> Iterator[Standing]:
        """Learn until it has had so many `minutes`, or the scores level off. The families take turns."""
        while due := {
            checkpoint: lesson
            for checkpoint, lesson in self._lessons.items()
            if not lesson.steps
            or (
                self.seconds + lesson.scores[-1].judging_seconds < 60 * minutes
                and not lesson.has_levelled_off
            )
        }:
            checkpoint = min(due, key=lambda each: due[each].seconds)
            yield from self._turn(due[checkpoint], 60 * minutes - self.seconds)
            checkpoint.parent.mkdir(parents=True, exist_ok=True)
            due[checkpoint].save(checkpoint, self._digest)

    def outcomes(self) -> list[Outcome]:
        """After a `run`."""
        return [
            Outcome(
                each.linked,
                each.scores[0],
                each.best,
                each.scores[-1],
                each.has_levelled_off,
                each.holds_back_scans,
                [
                    Comparison(scan, *(group.magnitudes(one)[-1] for one in (self._start, each.result)))
                    for scan, group in each.judged
                ],
            )
            for each in self._lessons.values()
        ]

    def write(self, path: Path) -> None:
        """All families in one file. Of the scans, it records only how many they were."""
        lessons = self._lessons.values()
        results = [each.result for each in lessons]
        networks = SeriesNetworks.assembled(dict.fromkeys(FAMILIES, results[0]) | {"group": results[-1]})
        recipe = {"adapted": {"scans": self._scans, "steps": [each.best.steps for each in lessons]}}
        save_networks(networks, path, json.dumps(recipe), started_from=self._started_from)

    def _turn(self, lesson: Lesson, most: float) -> Iterator[Standing]:
        """Some steps and a judgement, in about `most` seconds or fewer."""
        latest = lesson.seconds + most
        if not lesson.scores:
            lesson.judge()
        judging, steps = lesson.scores[-1].judging_seconds, lesson.steps
        end = min(latest - judging, lesson.seconds + _LEARNING_PER_JUDGING * judging)
        while lesson.steps == steps or lesson.seconds < end:
            lesson.step()
            yield Standing(lesson.linked, self.seconds, lesson.scores[0], None)
        lesson.judge()
        yield Standing(lesson.linked, self.seconds, lesson.scores[0], lesson.scores[-1])


def _digest(scans: Scans, text: str) -> str:
    digest = hashlib.sha256(text.encode())
    for group in (group for scan in scans for group in scan):
        digest.update(f"{group.matrix} {group.is_linked} {group.options.extent}".encode())
        for frame in group.frames:
            digest.update(frame.values.abs().contiguous().numpy().tobytes())
    return digest.hexdigest()
