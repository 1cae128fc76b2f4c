"""The two series of networks, and the description that rebuilds them."""

import copy
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from ir2d2_core.errors import InputError
from ir2d2_core.networks.compact import CompactUNet, recalled, shuffled
from ir2d2_core.networks.frame_networks import FrameNetwork
from ir2d2_core.networks.pruning import prune

IMAGE_INPUTS, VOLUME_INPUTS = 6, 8
MAP_INPUTS = 5
GROUP_INPUTS, GROUP_GATES = 15, 5
CG_STEPS = 4
"""Before each image network, unless joint training has taught it to do with fewer."""
FAMILIES = {
    "lone": (("image", "maps"), ()),
    "ending": (("ending",), ("ending",)),
    "group": (("group",), ("group_iterations",)),
    "causal": (("causal",), ("causal", "causal_widths", "causal_blocks")),
    "volume": (("volume",), ("volume_iterations",)),
}
"""The parts that can be kept in files of their own: each one's modules, and its fields of `Architecture`."""
_GAIN_SCALE, _DOUBT_SCALE = 50.0, 4.0  # let these parts learn at the rate that suits the convolutions
_FIRST_GUIDE = (0.02, 70.0, 4.0, 0.8, 0.25, 0.1, 0.1)  # where training starts


@dataclass(frozen=True)
class Architecture:
    """The channels and residual blocks of each U-Net level, finest first."""

    image_widths: tuple[int, ...] = (32, 64, 96)
    image_blocks: tuple[int, ...] = (1, 1, 2)
    map_widths: tuple[int, ...] = (16, 32)
    map_blocks: tuple[int, ...] = (1, 1)
    joint: bool = False
    """Whether the image networks have the parts that only joint training can teach."""
    guided: bool = False
    """Whether they also weight the coils, the frequencies and the pixels of their CG steps."""
    cg_steps: int = CG_STEPS
    ending: int = 0
    """The image networks that take the place of the last one, if more iterations are asked for."""
    group_iterations: int = 0
    """Of the series that solves the frames of a group together. With none, the weights have no frame axis."""
    causal: bool = False
    """Whether there is a network that takes a movie frame by frame."""
    causal_widths: tuple[int, ...] = ()
    causal_blocks: tuple[int, ...] = ()
    """Its sizes, if it is smaller than the other image networks, to keep up with a scanner."""
    volume_iterations: int = 0
    """Of the series for volumes."""


class Guide(NamedTuple):
    """The learned constants of the weights in the CG steps. All but the first are scalars."""

    floor: Tensor
    """The share of the strongest coil below which none is raised, as (3,): a constant, a factor on the
    variance of the noise, and one on the square of the coverage."""
    evenness: Tensor
    """At 1, all coils above that floor count alike."""
    gap_filling: Tensor
    """At 1, the step is divided by the density of the samples..."""
    least_density: Tensor
    """...plus this."""
    by_brightness: Tensor
    """The power of the image's magnitude by which a pixel is favoured."""


class ImageNetwork(CompactUNet):
    """A joint one also takes the last features of the one before, and tunes its own CG steps."""

    def __init__(self, architecture: Architecture, inputs: int = IMAGE_INPUTS) -> None:
        super().__init__(inputs, architecture.image_widths, architecture.image_blocks)
        self.joint, self.cg_steps = architecture.joint, architecture.cg_steps
        if self.joint:
            width = architecture.image_widths[0]
            self.link = nn.Conv2d(width, width, 1, bias=False)
            nn.init.zeros_(self.link.weight)
            self.log_gains = nn.Parameter(torch.zeros(3))
        self.guided = architecture.guided
        if self.guided:
            self.log_guide = nn.Parameter(
                torch.tensor([math.log(each) / _GAIN_SCALE for each in _FIRST_GUIDE])
            )
            self.doubt = nn.Conv2d(architecture.image_widths[0], 4, 1)
            for weight in self.doubt.parameters():
                nn.init.zeros_(weight)

    def gains(self) -> Tensor | None:
        """(3,), for `ImageProposal.of`."""
        return (_GAIN_SCALE * self.log_gains).exp() if self.joint else None

    def guide(self) -> Guide | None:
        """For the CG steps before this network."""
        if not self.guided:
            return None
        values = (_GAIN_SCALE * self.log_guide).exp()
        return Guide(values[:3], *values[3:].unbind())

    def with_memory(
        self, planes: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """From planes (frames, z, inputs, y, x), given the memory that the network before returned.

        Returns:
            The correction, its own memory, and its doubt (frames, z, y, x): how wrong each pixel may be.
        """
        added = self.link(recalled(memory)) if self.joint and memory is not None else None
        correction, features = self.with_features(planes.flatten(0, 1), added)
        batch, (rows, columns), doubt = planes.shape[:2], planes.shape[-2:], None
        if self.guided:
            doubt = shuffled(self.doubt(features))[:, 0, :rows, :columns]
            doubt = (_DOUBT_SCALE * doubt).tanh().exp().unflatten(0, batch)
        return correction.unflatten(0, batch), features.unflatten(0, batch) if self.joint else None, doubt


class VolumeNetwork(ImageNetwork):
    """It sees a volume's planes along each of the three axes, and the three answers are averaged.

    Before each level, a thin kernel links each plane to its neighbours. Two more inputs hold the way from the
    image to a prior, and a gate says how far each voxel takes it.
    """

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(replace(architecture, joint=True, guided=True), VOLUME_INPUTS)
        widths = architecture.image_widths
        self.gate = nn.Conv2d(widths[0], 4, 1)
        self.across = nn.ModuleList(_AcrossPlanes(width) for width in (*widths, *widths[-2::-1]))
        for weight in (*self.gate.parameters(), *self.across.parameters()):
            nn.init.zeros_(weight)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def start_from(self, network: ImageNetwork) -> None:
        """Take the weights of one for planes. What that lacks starts by changing nothing."""
        head = torch.zeros_like(self.head.weight)
        head[:, : network.head.in_channels] = network.head.weight
        self.load_state_dict(network.state_dict() | {"head.weight": head}, strict=False)

    def with_memory(self, planes: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """As for planes, of one frame. The memory is (1, axes, values, 1, 1), in half the precision."""
        whole, total, kept = planes[0].transpose(0, 1), planes.new_zeros(()), []
        for axis in range(3):
            answer, features = self._along(
                whole.movedim(1 + axis, 0), None if memory is None else memory[0, axis]
            )
            total = total + answer.movedim(0, axis)
            kept.append(features)
        real, imaginary, doubt, gate = (total / 3).unbind(-1)
        way = torch.complex(whole[IMAGE_INPUTS], whole[IMAGE_INPUTS + 1])
        correction = torch.complex(real, imaginary) + (_DOUBT_SCALE * gate).sigmoid() * way
        memory = nn.utils.rnn.pad_sequence(kept, batch_first=True)[None, ..., None, None]
        return correction[None], memory, (_DOUBT_SCALE * doubt).tanh().exp()[None]

    def _along(self, planes: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """From planes (count, inputs, rows, columns): (count, rows, columns, 4), and the flat features."""
        count, _, rows, columns = planes.shape
        if memory is not None:
            halves = [math.ceil(n / self.multiple) * self.multiple // 2 for n in (rows, columns)]
            shape = count, *halves, self.link.in_channels
            memory = self.link(memory[: math.prod(shape)].view(shape).permute(0, 3, 1, 2).float())
        correction, features = self.with_features(planes, memory, self.across)
        heads = shuffled(torch.cat([self.doubt(features), self.gate(features)], 1))
        answer = torch.cat([torch.view_as_real(correction), heads[..., :rows, :columns].movedim(1, -1)], -1)
        return answer, features.permute(0, 2, 3, 1).flatten().bfloat16()


class _AcrossPlanes(nn.Module):
    """A residual convolution of features (planes, channels, y, x) along their first axis, with no copy."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layer = nn.Conv2d(width, width, (3, 1), padding=(1, 0), bias=False)

    def forward(self, features: Tensor) -> Tensor:
        pixels = features.permute(0, 2, 3, 1)
        stack = pixels.flatten(1, 2)[None].permute(0, 3, 1, 2)
        return self.layer(stack).add_(stack).permute(0, 2, 3, 1).reshape(pixels.shape).permute(0, 3, 1, 2)


class SeriesNetworks(nn.Module):
    """An image network for each iteration, and a map network for each but the first.

    Weights with a frame axis also have a series for groups, and a causal network.
    """

    method = "ir2d2"
    described_by = Architecture
    source = ""
    """The name and the digest of the file that they were read from."""

    def __init__(self, architecture: Architecture, iterations: int = 0) -> None:
        super().__init__()
        self.architecture = architecture
        self.image = nn.ModuleList()
        self.maps = nn.ModuleList()
        for _ in range(iterations):
            self.grow()
        self.ending = nn.ModuleList(ImageNetwork(architecture) for _ in range(architecture.ending))
        shape = architecture.image_widths, architecture.image_blocks
        self.group = nn.ModuleList(
            FrameNetwork(GROUP_INPUTS, GROUP_GATES, *shape, linked=True)
            for _ in range(architecture.group_iterations)
        )
        shape = architecture.causal_widths or shape[0], architecture.causal_blocks or shape[1]
        self.causal = FrameNetwork(IMAGE_INPUTS, 1, *shape, linked=False) if architecture.causal else None
        self.volume = nn.ModuleList(
            VolumeNetwork(architecture) for _ in range(architecture.volume_iterations)
        )

    @classmethod
    def assembled(cls, sources: "dict[str, SeriesNetworks]") -> "SeriesNetworks":
        """With each of the named `FAMILIES` from its source, whose modules it shares."""
        result = cls(
            replace(
                next(iter(sources.values())).architecture,
                ending=0,
                group_iterations=0,
                causal=False,
                volume_iterations=0,
            )
        )
        for family, source in sources.items():
            modules, fields = FAMILIES[family]
            for name in modules:
                setattr(result, name, getattr(source, name))
            result.architecture = replace(
                result.architecture, **{name: getattr(source.architecture, name) for name in fields}
            )
            result.source = source.source
        return result

    def __len__(self) -> int:
        return len(self.image)

    def pair(self, index: int) -> tuple[nn.Module | None, ImageNetwork]:
        """The map network and the image network of an iteration, counted from 0."""
        return self.maps[index - 1] if index else None, cast(ImageNetwork, self.image[index])

    @property
    def longest(self) -> int:
        """The most iterations that it can run."""
        return len(self) + max(len(self.ending) - 1, 0)

    def image_networks(self, iterations: int) -> list[ImageNetwork]:
        """Those of a series of this length. One that is longer than usual has an ending of its own.

        The usual last network leaves almost no residual, so others that followed it would have little to see.
        """
        usual, ending = (cast(list[ImageNetwork], list(each)) for each in (self.image, self.ending))
        if iterations <= len(self):
            return usual[:iterations]
        return [*usual[:-1], *ending[: iterations - len(self)], ending[-1]]

    def grow(self) -> None:
        """Add an iteration. Its networks start as copies of those before, as in the paper."""
        shape = self.architecture
        if self.image:
            _extend(self.maps, lambda: CompactUNet(MAP_INPUTS, shape.map_widths, shape.map_blocks))
        _extend(self.image, lambda: ImageNetwork(shape))

    def joined(self, cg_steps: int, iterations: int, guided: bool = False) -> "SeriesNetworks":
        """A copy of the first iterations, on the CPU, with the parts that joint training teaches."""
        guided |= self.architecture.guided
        return self._rebuilt(
            replace(self.architecture, joint=True, guided=guided, cg_steps=cg_steps), iterations
        )

    def with_ending(self, networks: int) -> "SeriesNetworks":
        """A copy on the CPU with so many in its long ending. A new ending starts from the usual last two."""
        result = self._rebuilt(replace(self.architecture, ending=networks), len(self))
        if networks != len(self.ending):
            for network in result.ending:
                source = result.image[-1] if network is result.ending[-1] else result.image[-2:][0]
                network.load_state_dict(source.state_dict())
        return result

    def with_group(self, iterations: int) -> "SeriesNetworks":
        """A copy on the CPU with a series for groups. New networks start as those for lone frames.

        A series that gets shorter keeps its first and its last network, and others evenly between them.
        """
        result = self._rebuilt(replace(self.architecture, group_iterations=iterations), len(self))
        for index in range(1, iterations) if iterations < len(self.group) else ():
            kept = self.group[index * (len(self.group) - 1) // (iterations - 1)]
            result.group[index].load_state_dict(kept.state_dict())
        for index in range(len(self.group), iterations):
            cast(FrameNetwork, result.group[index]).start_from(result.image[min(index, len(self) - 1)])
        return result

    def with_causal(self, widths: tuple[int, ...] = (), blocks: tuple[int, ...] = ()) -> "SeriesNetworks":
        """A copy on the CPU with a causal network, which is pruned to these sizes if they are given.

        A new one starts as a middle one for lone frames.
        """
        result = self._rebuilt(replace(self.architecture, causal=True), len(self))
        if self.causal is None:
            cast(FrameNetwork, result.causal).start_from(result.image[len(self) // 2])
        if not widths:
            return result
        shape, wide = result.architecture, cast(FrameNetwork, result.causal)
        limits = (*(shape.causal_widths or shape.image_widths), *(shape.causal_blocks or shape.image_blocks))
        if len(limits) != len(sizes := (*widths, *blocks)) or any(map(operator.gt, sizes, limits)):
            raise InputError(
                "causal.widths and causal.blocks can only prune. Give at most "
                f"{limits[: len(wide.encoders)]} and {limits[len(wide.encoders) :]}."
            )
        result.causal = None
        result = result._rebuilt(replace(shape, causal_widths=widths, causal_blocks=blocks), len(self))
        prune(wide, cast(FrameNetwork, result.causal))
        return result

    def with_volume(self, iterations: int, anew: bool = False) -> "SeriesNetworks":
        """A copy on the CPU with a series for volumes. A new one starts as that for lone frames."""
        anew |= iterations != len(self.volume)
        source = self._rebuilt(replace(self.architecture, volume_iterations=0), len(self)) if anew else self
        result = source._rebuilt(replace(self.architecture, volume_iterations=iterations), len(self))
        for index, network in enumerate(result.volume if anew else ()):
            nearest = index * (len(self) - 1) // max(iterations - 1, 1)
            cast(VolumeNetwork, network).start_from(cast(ImageNetwork, result.image[nearest]))
        return result

    def _rebuilt(self, architecture: Architecture, iterations: int) -> "SeriesNetworks":
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):
            result = SeriesNetworks(architecture, iterations)
        result.load_state_dict(self.state_dict(), strict=False)
        return result


def _extend(networks: nn.ModuleList, first: Callable[[], nn.Module]) -> None:
    networks.append(copy.deepcopy(networks[-1]) if networks else first())
