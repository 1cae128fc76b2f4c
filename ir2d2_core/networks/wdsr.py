"""The WDSR body (Yu et al., 2018): residual blocks with wide activation. A U-Net of these is U-WDSR."""

from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm

_EXPANSION = 4


class WdsrBody(nn.Module):
    """`blocks` residual blocks of `width` channels, and a 5 × 5 convolution beside them.

    As in the paper, the weights start as torch's do, without WDSR's own initialisation.
    """

    def __init__(self, inputs: int, outputs: int, width: int, blocks: int) -> None:
        super().__init__()
        self.head = _convolution(inputs, width, 3)
        wide = _EXPANSION * width
        self.blocks = nn.ModuleList(
            nn.Sequential(_convolution(width, wide, 3), nn.ReLU(inplace=True), _convolution(wide, width, 3))
            for _ in range(blocks)
        )
        self.tail = _convolution(width, outputs, 3)
        self.skip = _convolution(inputs, outputs, 5)

    def forward(self, planes: Tensor) -> Tensor:
        """(batch, inputs, y, x) to (batch, outputs, y, x)."""
        features = self.head(planes)
        for block in self.blocks:
            features = features + block(features)
        return self.tail(features) + self.skip(planes)


def _convolution(inputs: int, outputs: int, size: int) -> nn.Module:
    return weight_norm(nn.Conv2d(inputs, outputs, size, padding=size // 2))
