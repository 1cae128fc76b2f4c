"""Folders of real slices, movies and volumes to simulate scans of."""

import json
import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ir2d2_core.errors import InputError
from ir2d2_core.simulation.images import Magnitude, drawn, textured

SPLITS = ("train", "validation", "test")
MANIFEST = "manifest.json"
_KEPT_BYTES = 256 << 20
_SLICES_PER_MOVIE = 3
_DRAWN_SIDE = 128


class ImageSet:
    """The slices, movies and volumes of one split. The first files stay in memory.

    Each folder's `manifest.json` is a list of entries, each with a `file` and its `split`. Each file is
    an .npz with `slices` (slices, y, x), `frames` (movies, time, y, x) or a `volume` (z, y, x); all may be
    complex. A few frames of each movie, and a few planes of each volume, count as slices too.
    """

    def __init__(self, folders: Path | Sequence[Path], split: str) -> None:
        check_split(split)
        self.split = split
        self._places: list[tuple[Path, tuple[int, ...]]] = []
        self._movies: list[tuple[Path, int]] = []
        self._volumes: list[Path] = []
        self._kept: dict[Path, NDArray[Any]] = {}
        folders = [folders] if isinstance(folders, Path) else folders
        for folder in folders:
            try:
                for entry in json.loads((folder / MANIFEST).read_bytes()):
                    if entry["split"] == split:
                        self._add(folder / entry["file"])
            except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
                raise InputError(
                    f"Cannot read the images in {folder} ({type(error).__name__}: {error}). The folder "
                    f"needs a {MANIFEST} that lists each .npz `file` and its `split`. "
                    "`ir2d2 prepare` makes one."
                ) from error
        if not self._places:
            raise InputError(
                f"{folders[0]} has no {split} images. Give some entries of its manifest that split."
            )

    def _add(self, path: Path) -> None:
        stored, name = _read(path)
        if name == "volume" and stored.any():
            self._volumes.append(path)
        for number, each in enumerate(stored):
            if name == "volume" and number % math.ceil(len(stored) / _SLICES_PER_MOVIE) != len(stored) // 6:
                continue
            if each.ndim == 2 and each.any():
                self._places.append((path, (number,)))
            elif each.ndim == 3 and each.any(axis=(1, 2)).all():
                self._movies.append((path, number))
                times = range(0, len(each), math.ceil(len(each) / _SLICES_PER_MOVIE))
                self._places += [(path, (number, time)) for time in times]
        if stored.nbytes + sum(each.nbytes for each in self._kept.values()) <= _KEPT_BYTES:
            self._kept[path] = stored

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: int) -> Magnitude:
        return np.abs(self.with_phase(index))

    def with_phase(self, index: int) -> NDArray[Any]:
        """A slice (y, x) with a peak of 1: complex if it was stored so, or else a magnitude."""
        return self._part(*self._places[index])

    def neighbours(self, index: int, count: int) -> Magnitude:
        """A slice and up to `count` - 1 of those that follow it in its file, (slices, y, x)."""
        path, place = self._places[index]
        return np.abs(self._part(path, (*place[:-1], slice(place[-1], place[-1] + count))))

    @property
    def movie_count(self) -> int:
        """How many movies there are."""
        return len(self._movies)

    def movie(self, index: int) -> NDArray[Any]:
        """A movie (time, y, x) with a peak of 1: complex if it was stored so, or else a magnitude."""
        return self._part(*self._movies[index])

    @property
    def volume_count(self) -> int:
        """How many volumes there are."""
        return len(self._volumes)

    def volume(self, index: int) -> NDArray[Any]:
        """A volume (z, y, x) with a peak of 1: complex if it was stored so, or else a magnitude."""
        return self._part(self._volumes[index], ...)

    def _part(self, path: Path, place: Any) -> NDArray[Any]:
        stored = (self._kept[path] if path in self._kept else _read(path)[0])[place]
        image = stored.astype(np.complex64) if np.iscomplexobj(stored) else np.abs(stored.astype(np.float32))
        return image / np.abs(image).max()


class DrawnImages(ImageSet):
    """Shapes and textures, for those who have no images. There are no movies or volumes."""

    def __init__(self) -> None:
        self.split, self._movies, self._volumes = "train", [], []

    def __len__(self) -> int:
        return 1 << 30

    def with_phase(self, index: int) -> NDArray[Any]:
        return (textured if index % 2 else drawn)(_DRAWN_SIDE, np.random.default_rng(index))

    def neighbours(self, index: int, count: int) -> Magnitude:
        return self[index][None]


def check_split(split: str) -> None:
    """Raise `InputError` unless it is one of `SPLITS`."""
    if split not in SPLITS:
        raise InputError(f"split is {split!r}. Choose one of {', '.join(SPLITS)}.")


def _read(path: Path) -> tuple[NDArray[Any], str]:
    with np.load(path) as archive:
        name, axes = (
            ("frames", 4) if "frames" in archive else ("volume" if "volume" in archive else "slices", 3)
        )
        images = archive[name]
    if images.ndim != axes or not np.isfinite(images).all():
        raise ValueError(f"`{name}` in {path.name} has shape {images.shape} or is not finite")
    return images, name
