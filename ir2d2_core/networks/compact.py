"""The small U-Net of the default method."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, pairwise, repeat

import torch
from torch import Tensor, nn
from torch.nn import functional

_IN_THE_CACHE = 1 << 19  # values


class CompactUNet(nn.Module):
    """A residual U-Net behind a 2 × 2 pixel unshuffle, from real planes to one complex plane.

    It has no biases, so scaling the input scales the output. Its last layer starts at zero, so an
    untrained network changes nothing.

    Args:
        inputs: the number of real planes.
        widths: the channels of each level, finest first.
        blocks: the residual blocks of each level, on the way down and again on the way up.
    """

    def __init__(self, inputs: int, widths: Sequence[int], blocks: Sequence[int]) -> None:
        super().__init__()
        self.multiple = 2 ** len(widths)
        self.head = nn.Conv2d(4 * inputs, widths[0], 3, padding=1, bias=False)
        self.encoders = nn.ModuleList(map(_level, widths, blocks))
        self.decoders = nn.ModuleList(map(_level, widths[:-1], blocks))
        self.downs = nn.ModuleList(nn.Conv2d(a, b, 2, stride=2, bias=False) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(
            nn.ConvTranspose2d(b, a, 2, stride=2, bias=False) for a, b in pairwise(widths)
        )
        self.tail = nn.Conv2d(widths[0], 8, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, planes: Tensor) -> Tensor:
        """Real planes (batch, inputs, y, x) of any size to complex images (batch, y, x)."""
        return self.with_features(planes)[0]

    def with_features(
        self,
        planes: Tensor,
        added: Tensor | None = None,
        before_levels: Iterable[Callable[[Tensor], Tensor]] = (),
    ) -> tuple[Tensor, Tensor]:
        """As `forward`, and the last features (batch, first width, y/2, x/2) too.

        Args:
            added: to the first features, which have that shape as well.
            before_levels: a layer to run before each level, down and then up.
        """
        rows, columns = planes.shape[-2:]
        if rows % self.multiple or columns % self.multiple:
            planes = functional.pad(planes, (0, -columns % self.multiple, 0, -rows % self.multiple))
        features = _unshuffled(planes)
        features = self.head(features) if added is None else self.head(features).add_(added)
        layers: Iterator[Callable[[Tensor], Tensor]] = chain(before_levels, repeat(lambda same: same))
        skips = []
        for encoder, down in zip(self.encoders, self.downs, strict=False):
            skips.append(encoder(next(layers)(features)))
            features = down(skips[-1])
        features = self.encoders[-1](next(layers)(features))
        for level in reversed(range(len(skips))):
            features = self.decoders[level](next(layers)(self.ups[level](features).add_(skips[level])))
        result = shuffled(self.tail(features))[..., :rows, :columns]
        return torch.complex(result[:, 0], result[:, 1]), features


def recalled(memory: Tensor) -> Tensor:
    """Features (frames, z, width, y, x) as a batch. The network that left them may have run in bfloat16."""
    return (memory if torch.is_autocast_enabled("cpu") else memory.float()).flatten(0, 1)


def _unshuffled(planes: Tensor) -> Tensor:
    """A 2 × 2 pixel unshuffle, to the channels last. It is faster with two pixels as one complex number."""
    pairs = torch.view_as_complex(planes.contiguous().unflatten(3, (-1, 2))).unflatten(2, (-1, 2))
    return torch.view_as_real(pairs.permute(0, 2, 4, 1, 3).contiguous()).flatten(3).permute(0, 3, 1, 2)


def shuffled(features: Tensor) -> Tensor:
    """Its inverse, from (batch, 4 × planes, y/2, x/2) to (batch, planes, y, x) in single precision."""
    pairs = torch.view_as_complex(features.float().permute(0, 2, 3, 1).contiguous().unflatten(3, (-1, 2, 2)))
    return torch.view_as_real(pairs.permute(0, 3, 1, 4, 2).contiguous()).flatten(4).flatten(2, 3)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        """Without gradients, a CPU takes a few planes at a time to stay in its cache, and overwrites them."""
        if torch.is_grad_enabled() or features.device.type != "cpu" or features.numel() <= _IN_THE_CACHE:
            return self._change(features).add_(features)
        for some in features.split(max(1, torch.get_num_threads() * _IN_THE_CACHE // features[0].numel())):
            some.add_(self._change(some))
        return features

    def _change(self, features: Tensor) -> Tensor:
        return self.second(self.first(features).relu_())


def _level(width: int, blocks: int) -> nn.Sequential:
    return nn.Sequential(*(_Residual(width) for _ in range(blocks)))
