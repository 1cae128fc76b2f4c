"""The processes that `torchrun` starts for one training run. Without it, the team is this process alone."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from torch import Tensor, distributed

_PATIENCE = timedelta(hours=6)  # One member may finish its share of the problems long before another.


@contextmanager
def assembled(device: torch.device) -> Iterator[torch.device]:
    """Join the team, if there is one. Yields the device that this member is to use."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        yield device
    finally:
        distributed.destroy_process_group()


def size() -> int:
    """The number of members."""
    return distributed.get_world_size() if distributed.is_initialized() else 1


def leads() -> bool:
    """Whether this is the one member that writes what all have in common."""
    return _rank() == 0


def share(count: int) -> range:
    """This member's part of `range(count)`."""
    return range(_rank(), count, size())


def summed(values: Tensor) -> Tensor:
    """Add up every member's tensor, in place."""
    if size() > 1:
        distributed.all_reduce(values)
    return values


def meet() -> None:
    """Wait until every member is here."""
    if size() > 1:
        distributed.barrier()


def _rank() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0
