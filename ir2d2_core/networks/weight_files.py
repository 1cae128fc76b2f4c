"""Weights as versioned safetensors files.

Format 3 holds half-precision tensors named `image.<n>.<layer>`, `maps.<n>.<layer>`, `group.<n>.<layer>`
and `causal.<layer>`. Its metadata are `format`, `format_version`, `method`, `iterations`, `architecture`,
`recipe` and `scores` (all three JSON), and `sha256`, a digest of the tensors in the order of their names.
Format 2 has no `group` and no `causal`. Format 1 also lacks `scores`, and holds only the default method,
trained sequentially.

Format 4 is the same for one family of the default method's networks, which `family` names. The others are
in files beside it, as NAME.FAMILY.safetensors, or else the installed ones serve. An ending has the digest of
the networks that it `follows`. Training also writes `started_from`, the digests of the files that it began
with, and `unfinished` if it stopped within a stage.
"""

import hashlib
import json
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from pkgutil import resolve_name
from typing import cast

import torch
from pydantic import TypeAdapter
from pydantic_core import to_json
from safetensors import SafetensorError
from torch import Tensor

from ir2d2_core.catalogue import DEFAULT_METHOD, REGISTRY, WEIGHTS_SUFFIX, installed_weights, weights_folder
from ir2d2_core.errors import WeightsError
from ir2d2_core.networks.paper_networks import PaperNetworks
from ir2d2_core.networks.series_networks import FAMILIES, SeriesNetworks
from ir2d2_core.tensor_files import load_tensors, read_metadata, save_tensors

FORMAT = "ir2d2-weights"
FORMAT_VERSION = 4
_WHOLE_VERSION = 3  # Earlier releases can read it.

Networks = SeriesNetworks | PaperNetworks

_LOADING = threading.Lock()


def save_networks(
    networks: Networks,
    path: Path,
    recipe: str,
    scores: Sequence[float] = (),
    families: Sequence[str] = (),
    **notes: str,
) -> None:
    """Write the networks to `path`, whole or not at all.

    Args:
        recipe: that made them, as JSON.
        scores: the validation PSNR after each stage of their training, in dB.
        families: write only these, the first to `path` and the others beside it.
        notes: more metadata.
    """
    notes |= {
        "format": FORMAT,
        "method": networks.method,
        "recipe": recipe,
        "scores": json.dumps(list(scores)),
    }
    if not families:
        version = FORMAT_VERSION if getattr(networks, "volume", None) else _WHOLE_VERSION
        _save(networks, path, notes | {"format_version": str(version)})
    for family in reversed(families):
        part, lone = (
            SeriesNetworks.assembled({each: cast(SeriesNetworks, networks)}) for each in (family, "lone")
        )
        own = {"format_version": str(FORMAT_VERSION), "family": family}
        own |= {"follows": _digest(_tensors(lone))} if family == "ending" else {}
        _save(part, path if family == families[0] else _beside(path, family), notes | own)


def _save(networks: Networks, path: Path, metadata: dict[str, str]) -> None:
    tensors, architecture = _tensors(networks), to_json(networks.architecture).decode()
    own = {"iterations": str(len(networks)), "architecture": architecture, "sha256": _digest(tensors)}
    save_tensors(tensors, path, metadata | own)


def _tensors(networks: Networks) -> dict[str, Tensor]:
    return {
        name: value.to("cpu", torch.float16).contiguous() for name, value in networks.state_dict().items()
    }


def _beside(path: Path, family: str) -> Path:
    return path.with_suffix(f".{family}{WEIGHTS_SUFFIX}")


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


def file_of(path: Path, family: str) -> Path:
    """The file that holds one of the `FAMILIES` for the weights at `path`, if they have it at all."""
    metadata = _metadata(path)
    lacks_it = family == "volume" and not json.loads(metadata["architecture"]).get("volume_iterations")
    if metadata.get("family", family) == family and not (lacks_it and metadata["method"] == DEFAULT_METHOD):
        return path
    usual = weights_folder() / f"{DEFAULT_METHOD}{WEIGHTS_SUFFIX}"
    candidates = _beside(path, family), usual if family == "lone" else _beside(usual, family)
    if (found := next(filter(Path.is_file, candidates), None)) is None:
        raise WeightsError(f"The weights file {candidates[1].name} is missing. Reinstall ir2d2.")
    if family != "ending":
        return found
    lone = file_of(path, "lone")
    return found if _metadata(found).get("follows") == _metadata(lone).get("sha256") else lone


def digests(path: Path, families: Sequence[str] = ()) -> str:
    """Of the files that hold these families, or all, for the weights at `path`."""
    return " ".join(dict.fromkeys(_metadata(file_of(path, each))["sha256"] for each in families or FAMILIES))


def read_networks(path: Path) -> Networks:
    """A fresh copy of the networks at `path` on the CPU, with all their families."""
    if "family" not in _metadata(path):
        return _read(path)
    return SeriesNetworks.assembled(
        {each: cast(SeriesNetworks, _read(file_of(path, each))) for each in FAMILIES}
    )


def load_networks(
    weights: str | Path, device: torch.device, method: str = "ir2d2", family: str = "lone"
) -> Networks:
    """The method's networks, ready to run. They are cached and shared: do not change them.

    Only the file of this `family` is read. An ending comes with the networks for lone frames.
    """
    path = file_of(find_weights(weights), family)
    status = path.stat()
    with _LOADING:
        networks = _cached(path.resolve(), (status.st_mtime_ns, status.st_size), device)
    if isinstance(networks, SeriesNetworks) and family == "ending":
        lone = cast(SeriesNetworks, load_networks(weights, device, method))
        networks = SeriesNetworks.assembled({"lone": lone, "ending": networks})
    if networks.method != method:
        raise WeightsError(
            f"{path.name} holds weights for {networks.method}, but method is {method}. "
            f"Set method={networks.method}, or choose other weights."
        )
    return networks


@lru_cache(maxsize=48)
def _cached(path: Path, revision: tuple[int, int], device: torch.device) -> Networks:
    with torch.inference_mode(False):
        return _read(path).to(device).requires_grad_(False).eval()


def _read(path: Path) -> Networks:
    """A fresh copy of the networks in a file, on the CPU."""
    with _reading(path):
        metadata = _metadata(path)
        tensors = load_tensors(path, torch.device("cpu"))
        if _digest(tensors) != metadata["sha256"]:
            raise ValueError("the checksum does not match")
        # The default method starts sooner without initial values. Some layers of the others need them.
        building = torch.device("meta" if metadata["method"] == DEFAULT_METHOD else "cpu")
        with building, torch.random.fork_rng(devices=[]):
            networks = built(metadata["method"], metadata["architecture"], int(metadata["iterations"]))
        for name, blank in networks.state_dict().items():
            if tensors[name].shape == blank.shape:  # Any other is refused below.
                tensors[name] = torch.empty_strided(blank.shape, blank.stride(), device="cpu").copy_(
                    tensors[name]
                )
        networks.load_state_dict(tensors, assign=True)
        name = path.stem.removesuffix(f".{metadata['family']}") if "family" in metadata else path.stem
        networks.source = f"{name} sha256:{metadata['sha256']}"
    return networks


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise WeightsError(
            f"The weights file {path.name} is damaged or unreadable ({str(error).splitlines()[0]}). "
            "Copy it again or reinstall ir2d2."
        ) from error


def built(method: str, architecture: str, iterations: int) -> Networks:
    """Untrained networks, from the `architecture` as JSON."""
    build = resolve_name(REGISTRY[method].networks or "")
    return build(TypeAdapter(build.described_by).validate_json(architecture), iterations)


def _metadata(path: Path) -> dict[str, str]:
    status = path.stat()
    return _metadata_of(path, (status.st_dev, status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=32)
def _metadata_of(path: Path, revision: tuple[int, ...]) -> dict[str, str]:
    with _reading(path):
        metadata = read_metadata(path)
        if metadata.get("format") != FORMAT:
            raise WeightsError(
                f"{path.name} does not hold ir2d2 weights. Use a file that `ir2d2 train` wrote."
            )
        if int(metadata["format_version"]) > FORMAT_VERSION:
            raise WeightsError(
                f"{path.name} has weights format {metadata['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade ir2d2."
            )
    return metadata


def _digest(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()
