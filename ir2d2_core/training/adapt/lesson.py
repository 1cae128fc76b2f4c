"""The adaptation of one family of networks: its scans, its steps, and the judgement of what it has learnt."""

import copy
import json
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from ir2d2_core.group.left_out import evenly_left_out
from ir2d2_core.networks.series_networks import SeriesNetworks
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.tensor_files import load_tensors, read_metadata, save_tensors
from ir2d2_core.training.adapt.examples import Example, MeasuredGroup
from ir2d2_core.training.adapt.rehearsal import simulated_loss, spot_contrast
from ir2d2_core.training.gradients import Draw
from ir2d2_core.training.precision import layers_in_bfloat16

Scans = Sequence[Sequence[MeasuredGroup]]

_LEARNING_RATE, _WARM_UP_STEPS = 1e-4, 5
_SIMULATED_WEIGHT = 1.15
_ENDING_TURN = 6  # In one of so many steps the long series learns, so that it still suits the others.
_AVERAGED_SHARE = 0.15  # The result is a running mean of the weights, over about this share of the steps.
_HELD_BACK = 5  # One scan in so many.
_JUDGED = {False: 4, True: 2}  # examples, by whether their frames are linked
_LEAST_GAIN, _LEAST_RISE = 0.005, 0.001  # of the error: to be worth new weights, and to count as progress
_PATIENCE = 8  # judgements
_LEAST_CONTRAST = 0.92  # of what spots kept at first


@dataclass(frozen=True)
class Score:
    """What the networks did after so many `steps` and `seconds`."""

    steps: int
    seconds: float
    judging_seconds: float
    errors: list[float]
    """The relative error on the hidden readouts of each example that they are judged on."""
    contrast: float
    """The share of their contrast that small spots keep."""

    @property
    def error(self) -> float:
        """The mean."""
        return sum(self.errors) / len(self.errors)


class Lesson:
    """For the networks of `linked` frames, or else those of lone ones. `scores` begins with the start's."""

    def __init__(self, start: SeriesNetworks, scans: Scans, linked: bool, images: ImageSet) -> None:
        self.linked, self.steps, self.seconds, self.scores = linked, 0, 0.0, list[Score]()
        self._images, self._learner, self._mean = images, copy.deepcopy(start), copy.deepcopy(start)
        self.result = copy.deepcopy(start)
        self._optimiser = torch.optim.Adam(self._own(self._learner).parameters(), _LEARNING_RATE)
        usable = {n: [each for each in scan if each.is_linked or not linked] for n, scan in enumerate(scans)}
        numbers = [n for n, groups in usable.items() if groups]
        held = numbers[len(numbers) // 2 % _HELD_BACK :: _HELD_BACK]
        self.holds_back_scans = len(numbers) > 1
        self._taught = [usable[n] for n in numbers if n not in held] or [
            [_split(each).shown for each in usable[numbers[0]]]
        ]
        self.judged = _spread({n: usable[n] for n in held}, linked)

    @property
    def best(self) -> Score:
        """That of the `result`, which is the start unless something was clearly better."""
        first = self.scores[0]
        better = [
            each
            for each in self.scores
            if each.error < (1 - _LEAST_GAIN) * first.error
            and each.contrast >= _LEAST_CONTRAST * first.contrast
        ]
        return min(better, key=lambda each: each.error, default=first)

    @property
    def has_levelled_off(self) -> bool:
        """Whether the last few judgements, and the last third of all, have brought nothing."""
        recent = max(_PATIENCE, len(self.scores) // 3)
        errors = [each.error for each in self.scores]
        return len(errors) > recent and not min(errors[-recent:]) < (1 - _LEAST_RISE) * min(errors[:-recent])

    def step(self) -> None:
        """Learn from one measured example and one simulated scan."""
        self.steps += 1
        began, series, draw = time.monotonic(), self._learner, Draw.of(self.steps)
        groups = self._taught[draw.rng.integers(len(self._taught))]
        group = groups[draw.rng.integers(len(groups))].part(self.linked, draw.rng.random())
        iterations = series.longest if self.steps % _ENDING_TURN == 0 and not self.linked else None
        self._optimiser.zero_grad()
        with layers_in_bfloat16(series), suppress(FloatingPointError):  # One odd example must not end a run.
            self._add_gradient(group.split_at_random(draw.rng).predicted(series, iterations).loss, 1.0)
            self._add_gradient(simulated_loss(series, self.linked, self._images, draw), _SIMULATED_WEIGHT)
        self._optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min(1, self.steps / _WARM_UP_STEPS)
        with torch.device("cpu"):  # Adam counts its steps on the default device.
            self._optimiser.step()
        for mean, weight in zip(
            *(self._own(each).parameters() for each in (self._mean, series)), strict=True
        ):
            mean.detach().lerp_(weight.detach(), min(1, 1 / (_AVERAGED_SHARE * self.steps)))
        self.seconds += time.monotonic() - began

    @torch.no_grad()
    def judge(self) -> None:
        """Add a score, and keep the networks as the `result` if it is the best."""
        began = time.monotonic()
        errors = [_split(group).predicted(self._mean).relative_error for _, group in self.judged]
        contrast, spent = spot_contrast(self._mean, self.linked), time.monotonic() - began
        self.seconds += spent
        self.scores.append(Score(self.steps, self.seconds, spent, errors, contrast))
        if self.best is self.scores[-1]:
            self.result.load_state_dict(self._mean.state_dict())

    def save(self, path: Path, digest: str) -> None:
        """A checkpoint, with the `digest` of what the lesson was made of."""
        tensors = dict(self._kept().state_dict())
        for number, state in self._optimiser.state_dict()["state"].items():
            tensors |= {f"adam.{number}.{name}": value for name, value in state.items()}
        save_tensors(tensors, path, {"digest": digest, "scores": json.dumps([*map(asdict, self.scores)])})

    def restore(self, path: Path) -> None:
        """Go on from a checkpoint."""
        tensors, states = load_tensors(path, torch.device("cpu")), dict[int, dict[str, Tensor]]()
        for key in [key for key in tensors if key.startswith("adam.")]:
            _, number, name = key.split(".")
            states.setdefault(int(number), {})[name] = tensors.pop(key)
        self._kept().load_state_dict(tensors)
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": states})
        self.scores = [Score(**each) for each in json.loads(read_metadata(path)["scores"])]
        self.steps, self.seconds = self.scores[-1].steps, self.scores[-1].seconds

    def _own(self, series: SeriesNetworks) -> nn.Module:
        return series.group if self.linked else nn.ModuleList([series.image, series.ending])

    def _kept(self) -> nn.Module:
        return nn.ModuleList(map(self._own, (self._learner, self._mean, self.result)))

    def _add_gradient(self, loss: Tensor, length: float) -> None:
        """Cut to this length, so that no odd scan rules a step. One that is not finite is left out."""
        weights = list(self._own(self._learner).parameters())
        gradients = torch.autograd.grad(loss, weights, allow_unused=True)
        norm = float(nn.utils.get_total_norm([each for each in gradients if each is not None]))
        for weight, gradient in zip(weights, gradients, strict=True):
            if gradient is not None and math.isfinite(norm):
                weight.grad = gradient * (length / max(norm, 1)) + (0 if weight.grad is None else weight.grad)


def _split(group: MeasuredGroup) -> Example:
    """Always in the same way, and for a frame as for any group that it is part of."""
    return group.split([evenly_left_out(each) for each in group.frames])


def _spread(scans: dict[int, list[MeasuredGroup]], linked: bool) -> list[tuple[int, MeasuredGroup]]:
    """A few examples from all over these scans, each with its scan's number."""
    count, chosen = _JUDGED[linked], {}
    for turn in range(count):
        place, within = divmod((turn + 0.5) / count * len(scans), 1)
        number = list(scans)[int(place)]
        place, within = divmod(within * len(scans[number]), 1)
        part = scans[number][int(place)].part(linked, within)
        chosen[id(part.frames[0])] = number, part
    return list(chosen.values())
