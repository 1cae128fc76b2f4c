"""The reconstruction methods. Each is a module with a `solve`, which `ir2d2_core.catalogue` lists."""

from pathlib import Path
from pkgutil import resolve_name

import torch

from ir2d2_core.catalogue import REGISTRY
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.options import Options
from ir2d2_core.methods.series import Histories
from ir2d2_core.networks.weight_files import Networks, load_networks


def networks_of(method: str, weights: str | Path | None, device: torch.device) -> Networks | None:
    """The method's networks, if it has any: from `weights`, or else its own."""
    return load_networks(weights or method, device, method) if REGISTRY[method].networks else None


def solve(
    method: str, networks: Networks | None, start: Estimate, options: Options
) -> tuple[Estimate, Histories]:
    """From the starting estimate to the final one, and each frame's history."""
    return resolve_name(REGISTRY[method].solver)(networks, start, options)
