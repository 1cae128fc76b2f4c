"""The measurements of frames, on the host and on their way to a device."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

HOST = torch.device("cpu")


@dataclass(frozen=True)
class Samples:
    """The measurements of one frame, readout after readout."""

    values: Tensor
    """(coils, samples)."""
    points: Tensor
    """(samples, 2) as (kx, ky), or (samples, 3) with kz last, in cycles per FOV."""
    weights: Tensor
    """(samples,), the density weights."""
    readouts: Tensor
    """(samples,), the number of each one's readout. The last two fields have an entry for each number."""
    times: Tensor
    """(readouts,), in frames from the start of the group."""
    patterns: Tensor
    """(readouts,), the row of `Slices` that each was measured with. It is 0 for a single slice."""

    @classmethod
    def of(cls, kspace: Tensor, trajectory: Tensor, patterns: Tensor | int = 0, frame: int = 0) -> "Samples":
        """With weights of 1, and readouts that are evenly spread over the time of this `frame`.

        Args:
            kspace: (coils, spokes, samples). One long spoke is cut into readouts where its points jump.
            trajectory: (spokes, samples, 2 or 3) in cycles per FOV.
            patterns: whole numbers that broadcast to (spokes, samples).
        """
        spokes, length = kspace.shape[1:]
        points, first = trajectory.flatten(0, 1), torch.zeros_like(trajectory[..., 0], dtype=torch.bool)
        patterns = torch.as_tensor(patterns, device=HOST).expand(spokes, length)
        first[:, 0] = True
        if spokes == 1 and length > 1:
            step = points.diff(dim=0).norm(dim=1)
            jumps = step > 4 * step.median()
            ends = torch.nn.functional.pad(jumps, (1, 1), value=True).nonzero()[:, 0]
            are_readouts = int(ends.diff().max()) * (len(ends) - 1) <= 4 * length  # of about one length
            first[0, 1:] = (jumps & are_readouts) | (patterns[0].diff() != 0)
        readouts, patterns = first.flatten().cumsum(0) - 1, patterns[first]
        times = frame + (torch.arange(len(patterns), device=HOST) + 0.5) / len(patterns)
        return cls(kspace.flatten(1), points, torch.ones_like(points[:, 0]), readouts, times, patterns)

    @cached_property
    def planes(self) -> int:
        """How many patterns there are, each with a k-space of its own."""
        return int(self.patterns.max()) + 1

    def only(self, kept: Tensor) -> "Samples":
        """Those for which `kept` (samples,) is true."""
        (index,) = kept.nonzero(as_tuple=True)
        if len(index) == len(kept):
            return self
        points, weights, readouts = (each[index] for each in (self.points, self.weights, self.readouts))
        return Samples(self.values[:, index], points, weights, readouts, self.times, self.patterns)

    def split(self, chosen: Tensor) -> tuple["Samples", "Samples"]:
        """The samples of the readouts for which `chosen` (readouts,) is true, and those of the others."""
        return self.only(chosen[self.readouts]), self.only(~chosen[self.readouts])

    def by_pattern(self) -> list["Samples"]:
        """The samples of each pattern."""
        if self.planes == 1:
            return [self]
        return [self.only(self.patterns[self.readouts] == pattern) for pattern in range(self.planes)]

    def by_readout(self) -> Tensor:
        """Indices (readouts, longest) of the samples. A short readout repeats its last one."""
        lengths = self.readouts.unique_consecutive(return_counts=True)[1][:, None]
        steps = torch.arange(int(lengths.max()), device=HOST)
        return lengths.cumsum(0) - lengths + torch.minimum(steps, lengths - 1)

    def mixed(self, mixing: Tensor) -> "Samples":
        """In other coils, by a matrix (new coils, coils)."""
        return replace(self, values=mixing @ self.values)


def joined(parts: Sequence[Samples]) -> Samples:
    """The samples of single planes as one frame, in which each part is a pattern. Zeros fill up the coils."""
    coils, readouts = max(len(each.values) for each in parts), 0
    columns: list[tuple[Tensor, ...]] = []
    for pattern, each in enumerate(parts):
        values = torch.nn.functional.pad(each.values.T, (0, coils - len(each.values)))
        own = each.readouts + readouts, each.times, torch.full_like(each.patterns, pattern)
        columns.append((values, each.points, each.weights, *own))
        readouts += len(each.times)
    values, *rest = map(torch.cat, zip(*columns, strict=True))
    return Samples(values.T, *rest)


def stacked(frames: Sequence[Samples]) -> tuple[Tensor, ...]:
    """Values, points and weights, each with the first axes (frames, patterns). Weights of 0 fill them up."""
    planes, like = [plane for each in frames for plane in each.by_pattern()], frames[0]
    most = max(1, *(len(each.points) for each in planes))
    values = like.values.new_zeros(len(planes), len(like.values), most)
    points = like.points.new_zeros(len(planes), most, like.points.shape[1])
    weights = like.weights.new_zeros(len(planes), most)
    for number, each in enumerate(planes):
        own = slice(len(each.points))
        values[number, :, own], points[number, own] = each.values, each.points
        weights[number, own] = each.weights
    return tuple(each.unflatten(0, (len(frames), -1)) for each in (values, points, weights))


def sent(values: Tensor, device: torch.device) -> Tensor:
    """The values on `device`. The host does not wait for them to arrive there."""
    return values.to(device, non_blocking=values.device == HOST)
