"""Writing tensors so that a kill leaves the old file or the new one, never half of one."""

from pathlib import Path

from safetensors.torch import save
from torch import Tensor


def save_tensors(tensors: dict[str, Tensor], path: Path, metadata: dict[str, str] | None = None) -> None:
    """Write a safetensors file under a temporary name, then rename it to `path`."""
    unfinished = path.with_name(f"{path.name}.part")
    plain = {name: value.detach().resolve_conj().cpu().contiguous() for name, value in tensors.items()}
    unfinished.write_bytes(save(plain, metadata))
    unfinished.replace(path)
