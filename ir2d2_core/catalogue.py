"""The registry of methods, and the installed weights. Light to import: code is named, not loaded."""

from dataclasses import dataclass
from functools import lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Literal, get_args

WEIGHTS_SUFFIX = ".safetensors"


@dataclass(frozen=True)
class Method:
    """All that tells one method from another. Code is named as `module:attribute`."""

    title: str
    """What its images are called."""
    solver: str
    networks: str | None = None
    trainer: str | None = None
    form: Literal["series", "unrolled", "single"] = "single"
    """A series trains an iteration at a time, and may be cut short. Unrolled networks train all at once."""
    interlaced: bool = False
    """Whether each iteration has a map step, and updates are kept only if their residuals fall."""
    backbones: tuple[str, ...] = ()
    """The kinds of image network that a recipe may choose from."""

    @property
    def solves_volumes(self) -> bool:
        """The networks of the paper's methods know only slices."""
        return not self.backbones


def _solver(module: str) -> str:
    return f"ir2d2_core.methods.{module}:solve"


def _of_paper(
    title: str,
    solver: str,
    form: Literal["series", "unrolled", "single"],
    *backbones: str,
    interlaced: bool = False,
) -> Method:
    networks = "ir2d2_core.networks.paper_networks:PaperNetworks"
    trainer = "ir2d2_core.training.paper.trainer:PaperTrainer"
    return Method(title, _solver(solver), networks, trainer, form, interlaced, backbones)


REGISTRY = {
    "ir2d2": Method(
        "iR2D2",
        _solver("ir2d2"),
        "ir2d2_core.networks.series_networks:SeriesNetworks",
        "ir2d2_core.training.default.trainer:DefaultTrainer",
        "series",
        interlaced=True,
    ),
    "jsense": Method("JSENSE", _solver("jsense"), interlaced=True),
    "cg-sense": Method("CG-SENSE", _solver("cg_sense")),
    "gridding": Method("Gridding", _solver("gridding")),
    "ir2d2-paper": _of_paper("iR2D2-paper", "paper_series", "series", "unet", "uwdsr", interlaced=True),
    "r2d2": _of_paper("R2D2", "paper_series", "series", "unet", "uwdsr"),
    "r2d2-net": _of_paper("R2D2-Net", "unrolled", "unrolled", "unet", "uwdsr"),
    "unet": _of_paper("U-Net", "paper_series", "single", "unet"),
    "uwdsr": _of_paper("U-WDSR", "paper_series", "single", "uwdsr"),
    "nc-pdnet": _of_paper("NC-PDNet", "unrolled", "unrolled", "cnn"),
    "dds": _of_paper("DDS", "dds", "single", "diffusion"),
}
DEFAULT_METHOD = "ir2d2"
FALLBACK_METHOD = "jsense"
"""It stands in if a method's networks fail."""

Joint = Literal["auto", "causal", "maps", "off"]
JOINT_MODES = get_args(Joint)
"""How much the frames of a group share."""

Motion = Literal["auto", "rigid", "off"]
MOTION_MODES = get_args(Motion)

_WINDOW_FRAMES, _WINDOW_PIXELS = 32, 32 * 256**2


def window_size(pixels: int, frames: int = 0) -> int:
    """How many of a scan's `frames` of this size are solved at once, at most. Memory follows it.

    If they must be split anyway, the windows are shorter, which is faster and costs little.
    """
    most = min(_WINDOW_FRAMES, _WINDOW_PIXELS // pixels)
    return max(2, most if frames <= most else most * 3 // 4)


@lru_cache(maxsize=1)
def weights_folder() -> Path:
    """The folder of the weights that came with the package."""
    return Path(str(files("ir2d2_weights")))


def _is_family(path: Path) -> bool:
    return Path(path.stem).suffix in (".ending", ".group", ".causal", ".volume")


def weights_in(folder: Path) -> dict[str, Path]:
    """The files of weights in a folder, by their names. A family's own file goes with its main one."""
    return {path.stem: path for path in folder.glob(f"[!.]*{WEIGHTS_SUFFIX}") if not _is_family(path)}


def installed_weights() -> list[str]:
    """The names that `weights` accepts in place of a path."""
    folder = weights_folder()
    return list(_names_in(folder, folder.stat().st_mtime_ns))


@lru_cache(maxsize=1)
def _names_in(folder: Path, revision: int) -> tuple[str, ...]:
    """Each live frame asks for them."""
    return tuple(sorted(weights_in(folder)))
