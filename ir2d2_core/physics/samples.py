"""The measurements of frames, on the host and on their way to a device."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ir2d2_core.physics.grids import Shape
from ir2d2_core.physics.nufft import nufft_adjoint

HOST = torch.device("cpu")


class Samples(NamedTuple):
    """The measurements of one frame."""

    values: Tensor
    """(coils, samples)."""
    points: Tensor
    """(samples, 2) as (kx, ky) in cycles per FOV."""
    weights: Tensor
    """(samples,), the density weights."""

    def only(self, kept: Tensor) -> "Samples":
        """Those for which `kept` (samples,) is true."""
        return Samples(self.values[:, kept], self.points[kept], self.weights[kept])

    def gridded(self, shape: Shape) -> Tensor:
        """Fᴴ D y_l, (coils, *shape)."""
        return nufft_adjoint(self.values * self.weights, self.points, shape)


def stacked(frames: Sequence[Samples], device: torch.device) -> Samples:
    """The frames' samples on `device`, with a first axis of frames. Weights of 0 fill up short ones."""
    most = max(1, *(len(each.points) for each in frames))
    values, points, weights = (
        frames[0].values.new_zeros(len(frames), len(frames[0].values), most),
        frames[0].points.new_zeros(len(frames), most, 2),
        frames[0].weights.new_zeros(len(frames), most),
    )
    for number, each in enumerate(frames):
        count = len(each.points)
        values[number, :, :count], points[number, :count], weights[number, :count] = each
    return Samples(sent(values, device), sent(points, device), sent(weights, device))


def sent(values: Tensor, device: torch.device) -> Tensor:
    """The values on `device`. The host does not wait for them to arrive there."""
    return values.to(device, non_blocking=values.device == HOST)
