"""Mixed precision for the layers of a network, and for nothing else.

A loss also simulates scans and fits maps. Under one `torch.autocast` their matrix products would keep only
three digits, which puts noise into the truth and can make the fit of the maps fail.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from ir2d2_core.devices import has_bfloat16

_LAYERS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose2d, nn.Linear, nn.MultiheadAttention)


@contextmanager
def layers_in_bfloat16(network: nn.Module) -> Iterator[None]:
    """Within it, the layers that multiply matrices work in bfloat16, if their device is made for it."""
    device = next(network.parameters()).device
    layers = [each for each in network.modules() if isinstance(each, _LAYERS) and has_bfloat16(device)]
    for layer in layers:
        layer.forward = torch.autocast(device.type, torch.bfloat16)(layer.forward)  # type: ignore[method-assign]
    try:
        yield
    finally:
        for layer in layers:
            del layer.forward
