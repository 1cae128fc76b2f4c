"""What the frames of a group can tell each other, found from how alike they are in each region.

In a still region all frames are one image. Under a bolus, an inversion or off-resonance they follow a few
time curves, which may be complex. Unrelated frames share nothing. A covariance between frames covers it all.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ir2d2_core.physics.grids import resample, shape_of
from ir2d2_core.physics.pixelwise import TINY, power
from ir2d2_core.physics.problem import Problem

_TILE = 8  # pixels that share a covariance
_FINE_TILE = 4  # pixels that share a filter, which is interpolated so that its tiles do not show
_OVERALL_SHARE = 0.02  # A dark region takes after the whole image.
_INDEPENDENT_SHARE = 0.3  # of a frame's energy: streaks and noise, which make frames look less alike
_LEAST_DENSITY = 0.1
_DETAIL_BLUR = 2.0  # pixels


def local_covariance(images: Tensor, reach: float) -> Tensor:
    """Of images (frames, y, x), with a trace of 1 in each tile: (tile rows, tile columns, frames, frames).

    Args:
        reach: the standard deviation of the window, in pixels.
    """
    tiles = _tiles(_padded(images), _TILE)
    products = (tiles @ tiles.mH).permute(2, 3, 0, 1)
    local = resample(products, shape_of(products), blur=reach / _TILE).permute(2, 3, 0, 1)
    local = local + _OVERALL_SHARE * local.mean((0, 1))
    return local / (local.diagonal(dim1=2, dim2=3).real.sum(2)[..., None, None] + TINY)


class TemporalFilter:
    """Keeps the time curves that are strong in each region: a Wiener filter along the frames."""

    def __init__(self, covariance: Tensor, threshold: Tensor, taper: Tensor) -> None:
        """Args:
        covariance: as from `local_covariance`.
        threshold: a scalar, the share of the energy at which a curve is halved.
        taper: (frames, frames), positive definite, which weakens the links between distant frames.
        """
        identity = torch.eye(covariance.shape[-1], device=covariance.device)
        kept = torch.linalg.solve_ex(covariance + threshold * identity, covariance).result * taper
        pairs = torch.view_as_real(kept.contiguous()).flatten(2).permute(2, 0, 1)[None]
        finer = functional.interpolate(pairs, scale_factor=_TILE // _FINE_TILE, mode="bilinear")
        self._matrices = torch.view_as_complex(
            finer[0].permute(1, 2, 0).unflatten(2, (*taper.shape, 2)).contiguous()
        )

    def __call__(self, images: Tensor) -> Tensor:
        """Filter images (frames, y, x)."""
        rows, columns = shape_of(images)
        tiles = (self._matrices @ _tiles(_padded(images), _FINE_TILE)).unflatten(3, (_FINE_TILE, _FINE_TILE))
        return tiles.permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)[:, :rows, :columns]


def similar_frames(images: Tensor) -> Tensor:
    """How many others show the detail of each of the images (frames, y, x), region by region: (frames,).

    A frame counts in part if it is less alike, or fainter.
    """
    images = images / (torch.view_as_real(images).abs().amax() + TINY)
    detail = _padded(images - resample(images, shape_of(images), blur=_DETAIL_BLUR))
    tiles = _tiles(detail, _TILE).flatten(0, 1)
    energies = power(tiles).sum(2, keepdim=True) + TINY
    alike = power(tiles @ tiles.mH) / energies / energies.mT
    counts = (alike.square() * (energies.mT / energies).clamp_max(1)).sum(2, keepdim=True) - 1
    return ((counts * energies.sqrt()).sum(0) / energies.sqrt().sum(0)).flatten()


def pooled_coil_images(problem: Problem, frames: Tensor) -> Tensor:
    """Gridded coil images (n, coils, y, x) of the `frames` (n,), with their gaps filled from similar frames.

    Each other frame is brought to the same phase and brightness first, and counts by how alike it then is.
    """
    gridded = problem.back_projections
    small = resample(gridded, (16, 16), blur=gridded.shape[-1] / 24).flatten(1)
    products, energies = small[frames].conj() @ small.T, power(small).sum(1) + TINY
    factors = products / energies[frames, None]
    weights = (1 - power(products) / energies[frames, None] / energies + _INDEPENDENT_SHARE) ** -2
    spectra = torch.fft.fft2(torch.tensordot(weights * factors.conj(), gridded, dims=1))
    density = torch.tensordot(weights * power(factors), problem.density, dims=1)
    return torch.fft.ifft2(spectra / (density + _LEAST_DENSITY * density.amax((1, 2), True))[:, None])


def _padded(images: Tensor) -> Tensor:
    rows, columns = shape_of(images)
    return (
        functional.pad(images, (0, -columns % _TILE, 0, -rows % _TILE))
        if (rows | columns) % _TILE
        else images
    )


def _tiles(images: Tensor, size: int) -> Tensor:
    """(frames, y, x) to (tile rows, tile columns, frames, pixels)."""
    return images.unflatten(2, (-1, size)).unflatten(1, (-1, size)).permute(1, 3, 0, 2, 4).flatten(3)
