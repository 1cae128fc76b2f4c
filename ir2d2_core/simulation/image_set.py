"""A folder of real slices to simulate scans of."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ir2d2_core.errors import InputError
from ir2d2_core.simulation.images import Magnitude

SPLITS = ("train", "validation", "test")
MANIFEST = "manifest.json"
_KEPT_BYTES = 256 << 20


class ImageSet:
    """The slices of one split of a folder. The first files stay in memory; the rest are read when needed.

    The folder's `manifest.json` is a list of entries, each with a `file` and its `split`. Each file is
    an .npz whose array `slices` is (slices, y, x), real or complex.
    """

    def __init__(self, folder: Path, split: str) -> None:
        check_split(split)
        self.split = split
        self._places: list[tuple[Path, int]] = []
        self._kept: dict[Path, NDArray[Any]] = {}
        room = _KEPT_BYTES
        try:
            entries = json.loads((folder / MANIFEST).read_bytes())
            for path in (folder / entry["file"] for entry in entries if entry["split"] == split):
                slices = _read_slices(path)
                self._places += [(path, number) for number, each in enumerate(slices) if each.any()]
                if (room := room - slices.nbytes) >= 0:
                    self._kept[path] = slices
        except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"Cannot read the images in {folder} ({type(error).__name__}: {error}). The folder needs a "
                f"{MANIFEST} that lists each .npz `file` and its `split`. `ir2d2 prepare` makes one."
            ) from error
        if not self._places:
            raise InputError(f"{folder} has no {split} images. Give some entries of its manifest that split.")

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int) -> Magnitude:
        return np.abs(self.with_phase(index))

    def with_phase(self, index: int) -> NDArray[Any]:
        """A slice (y, x) with a peak of 1: complex if it was stored so, or else a magnitude."""
        path, number = self._places[index]
        stored = (self._kept[path] if path in self._kept else _read_slices(path))[number]
        image = stored.astype(np.complex64) if np.iscomplexobj(stored) else np.abs(stored.astype(np.float32))
        return image / np.abs(image).max()


def check_split(split: str) -> None:
    """Raise `InputError` unless it is one of `SPLITS`."""
    if split not in SPLITS:
        raise InputError(f"split is {split!r}. Choose one of {', '.join(SPLITS)}.")


def _read_slices(path: Path) -> NDArray[Any]:
    with np.load(path) as archive:
        slices = archive["slices"]
    if slices.ndim != 3 or not np.isfinite(slices).all():
        raise ValueError(f"`slices` in {path.name} has shape {slices.shape} or is not finite")
    return slices
