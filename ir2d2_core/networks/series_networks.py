"""The two series of networks, and the description that rebuilds them."""

import copy
from dataclasses import dataclass

from torch import nn

from ir2d2_core.networks.compact import CompactUNet

IMAGE_INPUTS = 6
MAP_INPUTS = 5


@dataclass(frozen=True)
class Architecture:
    """The channels and residual blocks of each U-Net level, finest first."""

    image_widths: tuple[int, ...] = (32, 64, 96)
    image_blocks: tuple[int, ...] = (1, 1, 2)
    map_widths: tuple[int, ...] = (16, 32)
    map_blocks: tuple[int, ...] = (1, 1)


class SeriesNetworks(nn.Module):
    """An image network for each iteration, and a map network for each but the first."""

    def __init__(self, architecture: Architecture, iterations: int = 0) -> None:
        super().__init__()
        self.architecture = architecture
        self.image = nn.ModuleList()
        self.maps = nn.ModuleList()
        for _ in range(iterations):
            self.grow()

    def __len__(self) -> int:
        return len(self.image)

    def pair(self, index: int) -> tuple[nn.Module | None, nn.Module]:
        """The map network and the image network of an iteration, counted from 0."""
        return self.maps[index - 1] if index else None, self.image[index]

    def grow(self) -> None:
        """Add an iteration. Its networks start as copies of those before, as in the paper."""
        shape = self.architecture
        if self.image:
            _extend(self.maps, MAP_INPUTS, shape.map_widths, shape.map_blocks)
        _extend(self.image, IMAGE_INPUTS, shape.image_widths, shape.image_blocks)


def _extend(networks: nn.ModuleList, inputs: int, widths: tuple[int, ...], blocks: tuple[int, ...]) -> None:
    networks.append(copy.deepcopy(networks[-1]) if networks else CompactUNet(inputs, widths, blocks))
