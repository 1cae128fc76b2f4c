"""The precision in which the image networks run."""

import torch
from torch import Tensor

from ir2d2_core.devices import has_bfloat16

_WORTH_HALVING = 1 << 15  # pixels in all frames


def halved_for(images: Tensor) -> torch.autocast:
    """Within it, networks work in bfloat16, if that is quicker for images (frames, z, y, x) like these.

    They were trained in that precision, and are a large part of the time on a CPU.
    """
    is_large = images.device.type == "cpu" and images.numel() >= _WORTH_HALVING
    is_halved = is_large and not torch.is_grad_enabled() and has_bfloat16(images.device)
    return torch.autocast("cpu", torch.bfloat16, enabled=is_halved)
