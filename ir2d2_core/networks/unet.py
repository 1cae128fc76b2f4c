"""The U-Net (Ronneberger et al., 2015) as the paper uses it, with any block at its nodes."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

Block = Callable[[int, int], nn.Module]
"""Makes a node from its numbers of input and output channels."""


def two_convolutions(inputs: int, outputs: int) -> nn.Module:
    """The node of the plain U-Net."""
    first, second = nn.Conv2d(inputs, outputs, 3, padding=1), nn.Conv2d(outputs, outputs, 3, padding=1)
    for layer in (first, second):
        nn.init.kaiming_uniform_(layer.weight, nonlinearity="relu")
    return nn.Sequential(first, nn.ReLU(inplace=True), second, nn.ReLU(inplace=True))


def padded(planes: Tensor, levels: int) -> Tensor:
    """Planes (..., y, x) with zeros after them, such that they can be halved `levels` times."""
    rows, columns = planes.shape[-2:]
    return functional.pad(planes, (0, -columns % 2**levels, 0, -rows % 2**levels))


class UNet(nn.Module):
    """Average pooling on the way down, transposed convolutions on the way up, and two output planes."""

    def __init__(self, inputs: int, width: int, levels: int, block: Block = two_convolutions) -> None:
        super().__init__()
        widths = [width << level for level in range(levels + 1)]
        self.encoders = nn.ModuleList(block(a, b) for a, b in pairwise([inputs, *widths]))
        self.ups = nn.ModuleList(nn.ConvTranspose2d(2 * each, each, 2, stride=2) for each in widths[:-1])
        self.decoders = nn.ModuleList(block(2 * each, each) for each in widths[:-1])
        self.tail = nn.Conv2d(width, 2, 1)

    def forward(self, planes: Tensor) -> Tensor:
        """(batch, inputs, y, x) of any size to (batch, 2, y, x)."""
        rows, columns = planes.shape[-2:]
        features, skips = self.encoders[0](padded(planes, len(self.ups))), []
        for encoder in list(self.encoders)[1:]:
            skips.append(features)
            features = encoder(functional.avg_pool2d(features, 2))
        for up, decoder in zip(reversed(self.ups), reversed(self.decoders), strict=True):
            features = decoder(torch.cat([up(features), skips.pop()], dim=1))
        return self.tail(features)[..., :rows, :columns]
