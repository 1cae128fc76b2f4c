"""The names of the methods and of the installed weights. Light to import: no torch."""

from importlib.resources import files
from pathlib import Path

PAPER_METHODS = ("ir2d2-paper", "r2d2", "r2d2-net", "unet", "uwdsr", "nc-pdnet", "dds")
METHODS_WITHOUT_NETWORKS = ("jsense", "cg-sense", "gridding")
METHODS = ("ir2d2", *METHODS_WITHOUT_NETWORKS, *PAPER_METHODS)
WEIGHTS_SUFFIX = ".safetensors"


def weights_folder() -> Path:
    """The folder of the weights that came with the package."""
    return Path(str(files("ir2d2_weights")))


def installed_weights() -> list[str]:
    """The names that `weights` accepts in place of a path."""
    return sorted(path.stem for path in weights_folder().glob(f"*{WEIGHTS_SUFFIX}"))
