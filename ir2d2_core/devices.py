"""What must be known of a GPU: which one is meant, its free memory, and what its errors mean."""

import math
import re
import warnings
from typing import Any

import torch
from torch import Tensor

from ir2d2_core.errors import InputError

OUT_OF_MEMORY = "out of memory"
_MOST_FFT_PLANS = 128  # Each holds memory outside torch's allocator, and every new size adds a few.
# NVIDIA's libraries allocate for themselves, and name a failure to do so in many ways.
_LOW_MEMORY = re.compile(
    r"out of memory|can't allocate memory|CU[A-Z_]+(ALLOC_FAILED|NOT_INITIALIZED|INTERNAL_ERROR)"
    r"|[Uu]nable to find (an engine|a valid cuDNN algorithm)"
)


def choose_device(device: str | torch.device | None, kspace: Any = None) -> torch.device:
    """The device named `auto`, `cpu` or `cuda[:n]`; for None, that of `kspace`."""
    if device is None:
        device = kspace.device if isinstance(kspace, Tensor) else "cpu"
    elif device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
        if device == "cpu" and torch.cuda.device_count():
            warnings.warn(
                "There is a GPU, but CUDA does not start, so the CPU stands in. Update the driver.",
                stacklevel=3,
            )
    try:
        chosen = torch.device(device)
    except RuntimeError:
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise InputError(f"device is {device!r}. Use auto, cpu, cuda or cuda:N.")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device is {str(device)!r}, but torch sees {torch.cuda.device_count()} CUDA devices. "
            "Set device=cpu, or install a CUDA build of torch and check the driver."
        )
    if chosen.type == "cuda" and torch.backends.cuda.is_built() and torch.cuda.is_available():
        plans = torch.backends.cuda.cufft_plan_cache[chosen]
        plans.max_size = min(plans.max_size, _MOST_FFT_PLANS)
    return chosen


def free_bytes(device: torch.device) -> float:
    """What torch can still allocate there. The host's memory counts as endless."""
    if device.type != "cuda":
        return math.inf
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def reason_of(error: Exception) -> str:
    """In a few words, for the user. It is `OUT_OF_MEMORY` for every error that low memory can cause."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or _LOW_MEMORY.search(str(error)):
        return OUT_OF_MEMORY
    return str(error).partition("\n")[0] or type(error).__name__


def has_bfloat16(device: torch.device) -> bool:
    """Whether it has instructions for that precision."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported()
