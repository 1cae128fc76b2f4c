"""The CPU's kernels for coil images. They are compiled for the processor at first use.

Torch can do all that they do, and does it on a GPU, for gradients, and where llvmlite is absent.
"""

from importlib.util import find_spec

import torch
from torch import Tensor

if _HAS_LLVM := find_spec("llvmlite") is not None:
    from ir2d2_core.physics.compiled import coils, gridding

__all__ = ["coils", "gridding", "suits"]


def suits(*tensors: Tensor) -> bool:
    """Whether there are kernels for these: complex64 on the CPU, with no gradient."""
    return _HAS_LLVM and all(
        each.dtype == torch.complex64 and each.device.type == "cpu" and not each.requires_grad
        for each in tensors
    )
