"""The diffusion prior of DDS: its noise schedule, and a U-Net that is told the time.

The network follows Dhariwal and Nichol, 2021: residual blocks that the time scales and shifts, and
attention at the coarsest level.
"""

import math
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional

from ir2d2_core.networks.unet import padded

TIMES = 1000
_GROWTH = (1, 2, 3, 4, 4, 4, 4)  # each level's channels, over those of the finest
_FREQUENCIES = 32


@cache
def signal_share(time: int) -> float:
    """ᾱ, the share of the variance that is still image at a time from 0 to `TIMES` − 1. Before 0 it is 1."""
    return math.prod(1 - 1e-4 - (0.02 - 1e-4) * step / (TIMES - 1) for step in range(time + 1))


class NoisePredictor(nn.Module):
    """From a noisy image and its time to the noise in it."""

    def __init__(self, width: int, levels: int, blocks: int) -> None:
        super().__init__()
        widths, clock = [width * growth for growth in _GROWTH[: levels + 1]], 4 * width
        self.clock = nn.Sequential(
            nn.Linear(2 * _FREQUENCIES, clock), nn.SiLU(), nn.Linear(clock, clock), nn.SiLU()
        )
        self.head = nn.Conv2d(2, width, 3, padding=1)

        def level(inputs: int, outputs: int, count: int) -> nn.ModuleList:
            return nn.ModuleList(_Block(outputs if n else inputs, outputs, clock) for n in range(count))

        self.encoders = nn.ModuleList(
            level(a, b, blocks) for a, b in zip([width, *widths], widths, strict=False)
        )
        self.norm = _norm(widths[-1])
        self.attention = nn.MultiheadAttention(widths[-1], math.gcd(widths[-1], 4), batch_first=True)
        above = [*widths[1:], widths[-1]]
        self.decoders = nn.ModuleList(level(a + b, b, blocks + 1) for a, b in zip(above, widths, strict=True))
        self.tail = _silenced(nn.Conv2d(width, 2, 3, padding=1))

    def forward(self, noisy: Tensor, times: list[int]) -> Tensor:
        """Planes (batch, 2, y, x) of any size, each at its time, to their noise (batch, 2, y, x)."""
        rows, columns = noisy.shape[-2:]
        rates = 1e-4 ** (torch.arange(_FREQUENCIES, device=noisy.device) / _FREQUENCIES)
        angles = noisy.new_tensor(times)[:, None] * rates
        clock = self.clock(torch.cat([angles.cos(), angles.sin()], dim=1))

        features, skips = self.head(padded(noisy, len(self.encoders) - 1)), []
        for level, encoder in enumerate(self.encoders):
            features = _through(encoder, functional.avg_pool2d(features, 2) if level else features, clock)
            skips.append(features)
        tokens = self.norm(features).flatten(2).mT
        attended = self.attention(tokens, tokens, tokens, need_weights=False)[0]
        features = features + attended.mT.reshape_as(features)
        for decoder, skip in zip(reversed(self.decoders), reversed(skips), strict=True):
            features = functional.interpolate(features, skip.shape[-2:])
            features = _through(decoder, torch.cat([features, skip], dim=1), clock)

        # Late on, the input is nearly all noise. Passing it by keeps the image that this implies bounded.
        share = noisy.new_tensor([signal_share(time) for time in times]).view(-1, 1, 1, 1)
        return (1 - share).sqrt() * noisy + share.sqrt() * self.tail(features)[..., :rows, :columns]


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, clock: int) -> None:
        super().__init__()
        self.first = nn.Sequential(
            _norm(inputs), nn.SiLU(), nn.Conv2d(inputs, outputs, 3, padding=1), _norm(outputs)
        )
        self.time = nn.Linear(clock, 2 * outputs)
        self.second = _silenced(nn.Conv2d(outputs, outputs, 3, padding=1))
        self.skip = nn.Identity() if inputs == outputs else nn.Conv2d(inputs, outputs, 1)

    def forward(self, features: Tensor, clock: Tensor) -> Tensor:
        scale, shift = self.time(clock)[..., None, None].chunk(2, dim=1)
        return self.skip(features) + self.second(functional.silu(self.first(features) * (1 + scale) + shift))


def _through(blocks: nn.Module, features: Tensor, clock: Tensor) -> Tensor:
    for block in blocks.children():
        features = block(features, clock)
    return features


def _norm(channels: int) -> nn.Module:
    return nn.GroupNorm(math.gcd(channels, 32, max(channels // 4, 1)), channels)


def _silenced(layer: nn.Conv2d) -> nn.Conv2d:
    for values in layer.parameters():
        nn.init.zeros_(values)
    return layer
