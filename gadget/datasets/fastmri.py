"""Complex images from fastMRI's fully sampled files, single-coil or multi-coil."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ir2d2_core.errors import InputError

_SIDE = 320
_MAP_BLUR = 4.0  # pixels


def read_fastmri(path: Path) -> NDArray[Any]:
    """(slices, y, x), cropped to the size of the file's own reconstruction."""
    with h5py.File(path, "r") as file:
        kspace = file.get("kspace")
        if not isinstance(kspace, h5py.Dataset) or kspace.ndim not in (3, 4) or kspace.dtype.kind != "c":
            raise InputError(
                f"{path} is no fastMRI file: it has no complex `kspace` of (slices, [coils,] y, x). "
                "For raw ISMRMRD data, reconstruct them to NIfTI first."
            )
        if "mask" in file and not np.all(file["mask"]):
            raise InputError(
                f"{path} is undersampled, so it holds no truth. Use fastMRI's train or val files."
            )
        shapes = (
            file[name].shape[-2:] for name in ("reconstruction_rss", "reconstruction_esc") if name in file
        )
        shape = next(shapes, (_SIDE, _SIDE))
        return np.stack([_combined(_cropped(_images(each), shape)) for each in kspace])


def _images(kspace: NDArray[Any]) -> NDArray[Any]:
    return fft.fftshift(fft.ifft2(fft.ifftshift(kspace, (-2, -1)), norm="ortho"), (-2, -1))


def _cropped(images: NDArray[Any], shape: tuple[int, int]) -> NDArray[Any]:
    top, left = (max(old - new, 0) // 2 for old, new in zip(images.shape[-2:], shape, strict=True))
    return images[..., top : top + shape[0], left : left + shape[1]]


def _combined(images: NDArray[Any]) -> NDArray[Any]:
    """One complex image (y, x) from (y, x) or (coils, y, x). Blurred coil images serve as the maps."""
    if images.ndim == 2:
        return images
    smooth = ndimage.gaussian_filter(images, (0, _MAP_BLUR, _MAP_BLUR))
    norm = np.linalg.norm(smooth, axis=0)
    return ((smooth / np.where(norm > 0, norm, 1)).conj() * images).sum(0)
