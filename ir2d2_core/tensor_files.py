"""Files of tensors. A kill leaves the old file or the new one, never half of one."""

from pathlib import Path

import torch
from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor


def save_tensors(tensors: dict[str, Tensor], path: Path, metadata: dict[str, str] | None = None) -> None:
    """Write a safetensors file under a temporary name, then rename it to `path`."""
    unfinished = path.with_name(f"{path.name}.part")
    plain = {name: value.detach().resolve_conj().cpu().contiguous() for name, value in tensors.items()}
    unfinished.write_bytes(save(plain, metadata))
    unfinished.replace(path)


def load_tensors(path: Path, device: torch.device) -> dict[str, Tensor]:
    """All the tensors of a safetensors file."""
    with torch.device("cpu"), safe_open(path, framework="pt") as file:
        return {name: file.get_tensor(name).to(device) for name in file.keys()}  # noqa: SIM118 (no mapping)


def read_metadata(path: Path) -> dict[str, str]:
    """The text that was saved with the tensors."""
    with safe_open(path, framework="pt") as file:
        return file.metadata() or {}
