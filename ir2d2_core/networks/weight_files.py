"""Weights as versioned safetensors files.

Format 2 holds half-precision tensors named `image.<n>.<layer>` and `maps.<n>.<layer>`. Its metadata
are `format`, `format_version`, `method`, `iterations`, `architecture` and `recipe` (both JSON),
and `sha256`, a digest of the tensors in the order of their names. Format 1 is the same without
jointly trained networks.
"""

import hashlib
import json
import threading
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path

import torch
from pydantic import TypeAdapter
from safetensors import SafetensorError
from torch import Tensor

from ir2d2_core.catalogue import WEIGHTS_SUFFIX, installed_weights, weights_folder
from ir2d2_core.errors import WeightsError
from ir2d2_core.networks.series_networks import Architecture, SeriesNetworks
from ir2d2_core.tensor_files import load_tensors, read_metadata, save_tensors

FORMAT = "ir2d2-weights"
FORMAT_VERSION = 2

_LOADING = threading.Lock()


def save_series(series: SeriesNetworks, path: Path, recipe: str) -> None:
    """Write the networks to `path`, whole or not at all, with the `recipe` (JSON) that made them."""
    tensors = {
        name: value.to("cpu", torch.float16).contiguous() for name, value in series.state_dict().items()
    }
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "method": "ir2d2",
        "iterations": str(len(series)),
        "architecture": json.dumps(asdict(series.architecture)),
        "recipe": recipe,
        "sha256": _digest(tensors),
    }
    save_tensors(tensors, path, metadata)


def load_series(weights: str | Path, device: torch.device) -> SeriesNetworks:
    """Networks ready to run, by installed name or by path. They are cached and shared: do not change them."""
    path = (
        weights_folder() / f"{weights}{WEIGHTS_SUFFIX}" if weights in installed_weights() else Path(weights)
    )
    if not path.is_file():
        raise WeightsError(
            f"The weights {str(weights)!r} are neither a file nor installed (installed: "
            f"{', '.join(installed_weights()) or 'none'}). Correct `weights`, reinstall ir2d2, "
            "or set method=jsense, which needs none."
        )
    status = path.stat()
    with _LOADING:
        return _cached(path.resolve(), (status.st_mtime_ns, status.st_size), device)


@lru_cache(maxsize=4)
def _cached(path: Path, revision: tuple[int, int], device: torch.device) -> SeriesNetworks:
    with torch.inference_mode(False):
        return read_series(path).to(device).requires_grad_(False).eval()


def read_series(path: Path) -> SeriesNetworks:
    """A fresh copy of the networks in a file, on the CPU."""
    try:
        metadata = read_metadata(path)
        _check_format(metadata, path)
        tensors = load_tensors(path, torch.device("cpu"))
        if _digest(tensors) != metadata["sha256"]:
            raise ValueError("the checksum does not match")
        architecture = TypeAdapter(Architecture).validate_json(metadata["architecture"])
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):  # the initial values are overwritten
            series = SeriesNetworks(architecture, int(metadata["iterations"]))
        series.load_state_dict(tensors)
    except (SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise WeightsError(
            f"The weights file {path.name} is damaged or unreadable ({str(error).splitlines()[0]}). "
            "Copy it again or reinstall ir2d2."
        ) from error
    return series


def _check_format(metadata: dict[str, str], path: Path) -> None:
    if metadata.get("format") != FORMAT:
        raise WeightsError(f"{path.name} does not hold ir2d2 weights. Use a file that `ir2d2 train` wrote.")
    if int(metadata["format_version"]) > FORMAT_VERSION:
        raise WeightsError(
            f"{path.name} has weights format {metadata['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade ir2d2."
        )


def _digest(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()
