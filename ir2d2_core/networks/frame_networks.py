"""The image networks that see other frames: all those of a group, or only the ones before."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ir2d2_core.networks.compact import CompactUNet, recalled, shuffled

_TUNING_SCALE = 30.0  # lets the tuning learn at the rate that suits the convolutions
_WIDE_FRAMES = 4.0


class Tuning(NamedTuple):
    """The learned constants of the CG steps before a network. Each is a scalar factor on a default."""

    least_damping: Tensor
    noise_damping: Tensor
    extrapolation: Tensor
    own_share: Tensor
    least_density: Tensor
    threshold: Tensor
    detail: Tensor
    wide: Tensor
    duration: Tensor
    lasting: Tensor


class FrameNetwork(CompactUNet):
    """Besides a correction it returns gates, which add complex planes of its input straight to the image.

    Args:
        inputs, gates: the numbers of real input planes and of gates.
        linked: whether the frames of a batch exchange features, at every level.
    """

    def __init__(
        self, inputs: int, gates: int, widths: Sequence[int], blocks: Sequence[int], linked: bool
    ) -> None:
        super().__init__(inputs, widths, blocks)
        self.link = nn.Conv2d(widths[0], widths[0], 1, bias=False)
        self.gates = nn.Conv2d(widths[0], 4 * (gates + 1), 1)
        self.log_tuning = nn.Parameter(torch.zeros(len(Tuning._fields)))
        self.exchanges = nn.ModuleList(_Exchange(width) for width in (*widths, *widths[-2::-1]) if linked)
        for weight in (self.link.weight, *self.gates.parameters()):
            nn.init.zeros_(weight)

    def start_from(self, other: nn.Module) -> None:
        """Take over the weights of a network for lone frames. What it lacks stays zero."""
        given = other.state_dict()
        head = given.pop("head.weight")
        self.load_state_dict(given, strict=False)
        self.head.weight.detach().zero_()[:, : head.shape[1]] = head

    def tuning(self) -> Tuning:
        """For the CG steps before this network."""
        return Tuning(*(_TUNING_SCALE * self.log_tuning).exp().unbind())

    def with_memory(
        self, planes: Tensor, memory: Tensor | None, neighbours: "Neighbours | None" = None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """From planes (frames, z, inputs, y, x) and the memory that the network before returned.

        Args:
            neighbours: which a linked network needs.

        Returns:
            The correction (frames, z, y, x), the gates (frames, z, gates, y, x), its own memory, and its
            doubt (frames, z, y, x), about 1: how much each pixel may be wrong in a way that no other is.
        """
        added = None if memory is None else self.link(recalled(memory))
        correction, features = self.with_features(
            planes.flatten(0, 1), added, [partial(each, neighbours=neighbours) for each in self.exchanges]
        )
        rows, columns = planes.shape[-2:]
        outputs = shuffled(self.gates(features))[..., :rows, :columns]
        correction, outputs, features = (
            each.unflatten(0, planes.shape[:2]) for each in (correction, outputs, features)
        )
        return correction, outputs[:, :, :-1], features, (3 * outputs[:, :, -1].tanh()).exp()


def distances(count: int, cyclic: bool, device: torch.device, bins: int = 1) -> Tensor:
    """(frames, frames), how many frames apart each two are. With `bins` at each time, steps of both count."""
    frame = torch.arange(count, device=device)
    if bins > 1:
        return (
            distances(count // bins, False, device)[frame // bins][:, frame // bins]
            + distances(bins, False, device)[frame % bins][:, frame % bins]
        )
    apart = (frame[:, None] - frame).abs()
    return torch.minimum(apart, count - apart) if cyclic else apart


class Neighbours(NamedTuple):
    """The frames that each frame is compared with: the one before, the next, and a wide mean."""

    padded: Tensor
    """(frames + 2 × step,), their numbers, between those that come before the first and after the last."""
    step: int
    wide: Tensor
    """(frames, frames), from frames to their differences from that mean."""

    @classmethod
    def of(cls, count: int, cyclic: bool, device: torch.device, bins: int = 1) -> "Neighbours":
        """At an end that is not closed into a cycle, the one neighbour stands in for the other.

        With `bins` at each time, the one before and the next are of the same bin, and the mean takes all.
        """
        bins = bins if count > bins else 1
        padded, identity = torch.arange(-bins, count + bins, device=device), torch.eye(count, device=device)
        if not cyclic:
            padded[:bins] += 2 * bins
            padded[-bins:] -= 2 * bins
        wide = torch.exp(-distances(count, cyclic, device, bins) / _WIDE_FRAMES) - 0.999 * identity
        return cls(padded % count, bins, wide / wide.sum(1, keepdim=True) - identity)

    def differences(self, values: Tensor) -> Tensor:
        """From (frames, ...) to (2, frames, ...): the one before and the next, less each frame itself."""
        padded = values.index_select(0, self.padded)
        return torch.stack([padded[: len(values)], padded[-len(values) :]]) - values


class _Exchange(nn.Module):
    """Adds to each frame's features a 1 × 1 convolution of their differences from its `Neighbours`."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(width, 3 * width))

    def forward(self, features: Tensor, neighbours: Neighbours) -> Tensor:
        """The first two differences are one convolution along the frames."""
        pixels = features.permute(0, 2, 3, 1)
        # The features may have half the precision.
        before, after, wide = self.weight.to(features.dtype).chunk(3, dim=1)
        frames = pixels.reshape(len(neighbours.wide), -1, features.shape[1])
        padded = frames.index_select(0, neighbours.padded)[None].permute(0, 3, 1, 2)
        kernel = torch.stack([before, -(before + after), after], dim=1)[:, :, None].permute(0, 3, 1, 2)
        near = functional.conv2d(padded, kernel, dilation=(neighbours.step, 1))
        far = (neighbours.wide.to(frames.dtype) @ frames.flatten(1)).view(pixels.shape).permute(0, 3, 1, 2)
        result = functional.conv2d(far, wide[..., None, None]).add_(features)
        return result.add_(near.permute(0, 2, 3, 1).reshape(pixels.shape).permute(0, 3, 1, 2))
