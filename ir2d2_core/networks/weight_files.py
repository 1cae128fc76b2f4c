"""Weights as versioned safetensors files.

Format 3 holds half-precision tensors named `image.<n>.<layer>`, `maps.<n>.<layer>`, `group.<n>.<layer>`
and `causal.<layer>`. Its metadata are `format`, `format_version`, `method`, `iterations`, `architecture`,
`recipe` and `scores` (all three JSON), and `sha256`, a digest of the tensors in the order of their names.
Format 2 has no `group` and no `causal`. Format 1 also lacks `scores`, and holds only the default method,
trained sequentially.
"""

import hashlib
import json
import threading
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from pkgutil import resolve_name

import torch
from pydantic import TypeAdapter
from pydantic_core import to_json
from safetensors import SafetensorError
from torch import Tensor

from ir2d2_core.catalogue import DEFAULT_METHOD, REGISTRY, WEIGHTS_SUFFIX, installed_weights, weights_folder
from ir2d2_core.errors import WeightsError
from ir2d2_core.networks.paper_networks import PaperNetworks
from ir2d2_core.networks.series_networks import SeriesNetworks
from ir2d2_core.tensor_files import load_tensors, read_metadata, save_tensors

FORMAT = "ir2d2-weights"
FORMAT_VERSION = 3

Networks = SeriesNetworks | PaperNetworks

_LOADING = threading.Lock()


def save_networks(networks: Networks, path: Path, recipe: str, scores: Sequence[float] = ()) -> None:
    """Write the networks to `path`, whole or not at all.

    Args:
        recipe: that made them, as JSON.
        scores: the validation PSNR after each stage of their training, in dB.
    """
    tensors = {
        name: value.to("cpu", torch.float16).contiguous() for name, value in networks.state_dict().items()
    }
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "method": networks.method,
        "iterations": str(len(networks)),
        "architecture": to_json(networks.architecture).decode(),
        "recipe": recipe,
        "scores": json.dumps(list(scores)),
        "sha256": _digest(tensors),
    }
    save_tensors(tensors, path, metadata)


def find_weights(weights: str | Path) -> Path:
    """The file of weights that are given by installed name or by path."""
    path = (
        weights_folder() / f"{weights}{WEIGHTS_SUFFIX}" if weights in installed_weights() else Path(weights)
    )
    if not path.is_file():
        raise WeightsError(
            f"The weights {str(weights)!r} are neither a file nor installed (installed: "
            f"{', '.join(installed_weights()) or 'none'}). Correct `weights`, reinstall ir2d2, "
            "or set method=jsense, which needs none."
        )
    return path


def load_networks(weights: str | Path, device: torch.device, method: str = "ir2d2") -> Networks:
    """The method's networks, ready to run. They are cached and shared: do not change them."""
    path = find_weights(weights)
    status = path.stat()
    with _LOADING:
        networks = _cached(path.resolve(), (status.st_mtime_ns, status.st_size), device)
    if networks.method != method:
        raise WeightsError(
            f"{path.name} holds weights for {networks.method}, but method is {method}. "
            f"Set method={networks.method}, or choose other weights."
        )
    return networks


@lru_cache(maxsize=12)
def _cached(path: Path, revision: tuple[int, int], device: torch.device) -> Networks:
    with torch.inference_mode(False):
        return read_networks(path).to(device).requires_grad_(False).eval()


def read_networks(path: Path) -> Networks:
    """A fresh copy of the networks in a file, on the CPU."""
    try:
        metadata = read_metadata(path)
        _check_format(metadata, path)
        tensors = load_tensors(path, torch.device("cpu"))
        if _digest(tensors) != metadata["sha256"]:
            raise ValueError("the checksum does not match")
        # The default method starts sooner without initial values. Some layers of the others need them.
        building = torch.device("meta" if metadata["method"] == DEFAULT_METHOD else "cpu")
        with building, torch.random.fork_rng(devices=[]):
            networks = _built(metadata["method"], metadata["architecture"], int(metadata["iterations"]))
        for name, blank in networks.state_dict().items():
            if tensors[name].shape == blank.shape:  # Any other is refused below.
                tensors[name] = torch.empty_strided(blank.shape, blank.stride(), device="cpu").copy_(
                    tensors[name]
                )
        networks.load_state_dict(tensors, assign=True)
        networks.source = f"{path.stem} sha256:{metadata['sha256']}"
    except (SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise WeightsError(
            f"The weights file {path.name} is damaged or unreadable ({str(error).splitlines()[0]}). "
            "Copy it again or reinstall ir2d2."
        ) from error
    return networks


def _built(method: str, architecture: str, iterations: int) -> Networks:
    build = resolve_name(REGISTRY[method].networks or "")
    return build(TypeAdapter(build.described_by).validate_json(architecture), iterations)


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
