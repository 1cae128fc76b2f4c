"""A narrower copy of the causal network, which keeps the channels that the other layers rely on most."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ir2d2_core.networks.frame_networks import FrameNetwork


@torch.no_grad()
def prune(wide: FrameNetwork, narrow: FrameNetwork) -> None:
    """Fill `narrow`, which has as many levels, and in each no more channels and blocks than `wide`."""
    source: Any = wide
    target: Any = narrow
    levels, whole = range(len(wide.encoders)), slice(None)

    def blocks(network: Any, level: int) -> list[list[Any]]:
        return [list(side[level]) for side in (network.encoders, network.decoders) if level < len(side)]

    def copy(new: Any, old: Any, first: Tensor | slice, second: Tensor | slice) -> None:
        new.weight.copy_(old.weight[first][:, second])

    kept = [
        _most_read(
            (block.first.weight for side in blocks(source, level) for block in side),
            target.encoders[level][0].first.in_channels,
        )
        for level in levels
    ]
    for level, own in zip(levels, kept, strict=True):
        for new_side, old_side in zip(blocks(target, level), blocks(source, level), strict=True):
            for new, old in zip(new_side, old_side, strict=False):
                inner = _most_read([old.second.weight], len(own))
                copy(new.first, old.first, inner, own)
                copy(new.second, old.second, own, inner)
        if level:  # The weights of a transposed convolution have their inputs first.
            copy(target.downs[level - 1], source.downs[level - 1], own, kept[level - 1])
            copy(target.ups[level - 1], source.ups[level - 1], own, kept[level - 1])
    copy(target.head, source.head, kept[0], whole)
    copy(target.link, source.link, kept[0], kept[0])
    copy(target.tail, source.tail, whole, kept[0])
    copy(target.gates, source.gates, whole, kept[0])
    target.gates.bias.copy_(source.gates.bias)
    target.log_tuning.copy_(source.log_tuning)


def _most_read(weights: Iterable[Tensor], count: int) -> Tensor:
    """The numbers of so many inputs of these convolutions (outputs, inputs, y, x)."""
    return (
        torch.stack([each.square().sum((0, 2, 3)) for each in weights])
        .sum(0)
        .topk(count)
        .indices.sort()
        .values
    )
