"""Answers to the questions that `gadgetron_ismrmrd_client --info` asks."""

import contextlib
import os
from functools import cache
from importlib.metadata import version

import torch


def answer(query: str) -> str:
    """Gadgetron's answer to `query`, as far as it applies to this server."""
    return _answers().get(query, "Unknown query")


@cache
def _answers() -> dict[str, str]:
    devices = str(torch.cuda.device_count())
    has_cuda = "0" if devices == "0" else "1"
    name = f"ir2d2 {version('ir2d2')}"
    answers = {
        "gadgetron::version": name,
        "gadgetron::build": name,
        "gadgetron::info": f"{name}, torch {torch.__version__}, {devices} CUDA devices",
        "gadgetron::info::python": "1",
        "gadgetron::info::matlab": "0",
        "gadgetron::info::cuda": has_cuda,
        "gadgetron::cuda::devices": devices,
        "gadgetron::cuda::runtime": torch.version.cuda or "none",
        "ismrmrd::version": version("ismrmrd"),
    }
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no sysconf
        answers["gadgetron::info::memory"] = str(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return answers
