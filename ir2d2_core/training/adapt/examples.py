"""Measured frames, the readouts that are hidden from the networks, and how well those are predicted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ir2d2_core import arguments
from ir2d2_core.calibration.noise_level import estimate_noise
from ir2d2_core.calibration.prepare import Prepared
from ir2d2_core.devices import choose_device
from ir2d2_core.errors import InputError
from ir2d2_core.group.calibrate import first_estimate, prepared_for
from ir2d2_core.group.left_out import mispredicted, radial_weights
from ir2d2_core.group.together import FEWEST_LINKED
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.ir2d2 import solve
from ir2d2_core.methods.options import Options
from ir2d2_core.networks.series_networks import SeriesNetworks
from ir2d2_core.physics.grids import Size, crop
from ir2d2_core.physics.pixelwise import power
from ir2d2_core.physics.samples import Samples
from ir2d2_core.simulation.flaws import with_spoke_flaws

_FEWEST_READOUTS = 5
_LEAST_SIGNAL = 1.5  # times the noise's energy
_MOST_FRAMES, _MOST_PIXELS = 12, 1 << 19  # of a group, whose gradients must fit into memory
_HIDDEN = 0.15, 0.35  # the least and the largest share of the readouts
_SURE_NOISE = 0.8  # The noise is only estimated, so no more than this share of it is relied on.
_FLAWED = 0.6  # Or networks that learn on good scans forget how to cope with worse ones.
_LEAST_LEFT = 0.1


@dataclass(frozen=True)
class MeasuredGroup:
    """Frames of one slice, as a reconstruction would get them."""

    frames: Sequence[Samples]
    matrix: Size
    options: Options

    @classmethod
    def of(
        cls,
        kspace: Any,
        trajectory: Any,
        matrix: Sequence[int],
        *,
        patterns: Any = None,
        noise_covariance: Any = None,
        calibration: Any = None,
        device: str = "cpu",
        **options: Any,
    ) -> "MeasuredGroup":
        """From the arguments of `reconstruct_frames`. Raises `InputError` if they have nothing to teach."""
        slices, shape = arguments.checked_slab(matrix, patterns, trajectory)
        if len(shape) == 3:
            raise InputError("It is a volume, and only the networks for slices can be adapted.")
        frames = arguments.checked_frames(kspace, trajectory, shape, patterns, slices)
        if min(int(each.patterns.bincount().min()) for each in frames) < _FEWEST_READOUTS:
            raise InputError(f"With fewer than {_FEWEST_READOUTS} spokes, a frame cannot spare any.")
        if not (frames := list(filter(_has_signal, frames))):
            raise InputError("It holds little but noise.")
        covariance = arguments.checked_covariance(noise_covariance, frames[0])
        lines = arguments.checked_calibration(calibration, frames[0], shape)
        options |= {"noise_covariance": covariance, "calibration": lines, "device": choose_device(device)}
        return cls(frames, shape, Options(**options))

    @property
    def is_linked(self) -> bool:
        """Whether the series for groups solves it."""
        return self.options.joint == "auto" and len(self.frames) >= FEWEST_LINKED

    @property
    def nbytes(self) -> int:
        """About what it takes in memory."""
        return sum(each.values.nbytes + each.points.nbytes for each in self.frames)

    def part(self, linked: bool, place: float) -> "MeasuredGroup":
        """A run of `linked` frames, or else one frame, at a `place` from 0 to under 1."""
        most = max(FEWEST_LINKED, _MOST_PIXELS // (math.prod(self.matrix) * self.frames[0].planes))
        count = min(len(self.frames), most, _MOST_FRAMES) if linked else 1
        first = int(place * (len(self.frames) - count + 1))
        options = replace(self.options, joint="auto" if linked else "off")
        return MeasuredGroup(self.frames[first : first + count], self.matrix, options)

    def split(self, hidden: Sequence[Tensor]) -> "Example":
        """With those readouts hidden for which each frame's (readouts,) are true."""
        unseen, seen = zip(*map(Samples.split, self.frames, hidden), strict=True)
        return Example(replace(self, frames=seen), unseen)

    def split_at_random(self, rng: np.random.Generator) -> "Example":
        """At least one readout of each pattern is hidden. Some lone frames are shown with more flaws."""
        share, hidden = rng.uniform(*_HIDDEN), []
        for frame in self.frames:
            hidden.append(torch.zeros_like(frame.patterns, dtype=torch.bool))
            present = frame.readouts.unique()
            for pattern in range(frame.planes):
                own = present[frame.patterns[present] == pattern].tolist()
                hidden[-1][rng.permutation(own)[: max(1, round(share * len(own)))].tolist()] = True
        shown, unseen = self.split(hidden)
        if not self.is_linked and rng.random() < _FLAWED:
            shown = replace(shown, frames=[with_spoke_flaws(each, rng) for each in shown.frames])
        return Example(shown, unseen)

    def solved(self, series: SeriesNetworks, iterations: int | None = None) -> tuple[Prepared, Estimate]:
        """By the steps of a reconstruction, with gradients if those are on."""
        options = replace(self.options, iterations=iterations)
        with torch.no_grad():
            prepared = prepared_for(self.frames, self.matrix, options, self.is_linked)
            start = first_estimate(prepared, options)
        return prepared, solve(series, start, options)[0]

    @torch.no_grad()
    def magnitudes(self, series: SeriesNetworks) -> Tensor:
        """(frames, y, x) of the first slice, on the host."""
        prepared, estimate = self.solved(series)
        return crop((estimate.images * prepared.scale)[:, 0], self.matrix).abs().cpu()


class Prediction(NamedTuple):
    """Energies (frames,) of the hidden readouts, weighted by the radius."""

    error: Tensor
    data: Tensor
    noise: Tensor

    @property
    def relative_error(self) -> float:
        """The mean over the frames."""
        return float((self.error / self.data).sqrt().mean())

    @property
    def loss(self) -> Tensor:
        """In nepers, of the error beyond the noise. So a noisy scan counts as much as a clean one."""
        beyond = torch.maximum(self.error - _SURE_NOISE * self.noise, _LEAST_LEFT * self.error)
        return beyond.log().mean() / 2


class Example(NamedTuple):
    """The networks are `shown` a group without some readouts."""

    shown: MeasuredGroup
    hidden: Sequence[Samples]

    def predicted(self, series: SeriesNetworks, iterations: int | None = None) -> Prediction:
        """In the virtual coils of what was shown."""
        prepared, estimate = self.shown.solved(series, iterations)
        mixing, rows = prepared.basis.forward[: estimate.maps.shape[1]].cpu(), []
        for image, frame, scale in zip(estimate.images, self.hidden, prepared.scale.flatten(), strict=True):
            own = frame.mixed(mixing / float(scale))
            weights = radial_weights(own.points)
            noise = estimate_noise(own).square().nan_to_num() * len(mixing) * weights.sum()
            energies = mispredicted(image, estimate.maps, own, self.shown.matrix)
            rows.append(torch.stack([*energies, noise.to(image.device)]))
        return Prediction(*torch.stack(rows).unbind(1))


def _has_signal(frame: Samples) -> bool:
    frame = replace(frame, values=frame.values / frame.values.abs().amax())
    return not bool(power(frame.values).mean() < _LEAST_SIGNAL * estimate_noise(frame).square())
