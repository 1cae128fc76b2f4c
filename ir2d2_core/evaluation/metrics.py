"""Image and map quality against a known truth."""

from types import EllipsisType

import torch
from skimage.metrics import structural_similarity
from torch import Tensor

from ir2d2_core.physics.pixelwise import combine, power, unit_phase


def psnr(image: Tensor, truth: Tensor) -> float:
    """The peak signal-to-noise ratio of the magnitudes of images (..., y, x), in dB, with no rescaling."""
    error = (image.abs() - truth.abs()).square().mean()
    return float(10 * torch.log10(truth.abs().max().square() / error))


def changing_pixels(truth: Tensor) -> Tensor:
    """The tenth of the pixels (y, x) whose magnitude changes most in a movie (frames, y, x)."""
    change = truth.abs().var(0)
    return change >= change.quantile(0.9)


def movie_psnr(images: Tensor, truth: Tensor) -> tuple[float, float]:
    """As `psnr`, for movies (frames, y, x): of all pixels, and of the `changing_pixels`."""
    error = ((images.abs() - truth.abs()) / truth.abs().max()).square().mean(0)
    return float(-10 * error.mean().log10()), float(-10 * error[changing_pixels(truth)].mean().log10())


def ssim(image: Tensor, truth: Tensor) -> float:
    """The structural similarity of the magnitudes of two images (y, x)."""
    image_array, truth_array = (each.abs().cpu().numpy() for each in (image, truth))
    return float(structural_similarity(image_array, truth_array, data_range=truth_array.max()))


def map_error(maps: Tensor, true_maps: Tensor, truth: Tensor) -> float:
    """The relative error of maps (coils, y, x), weighted by the true image (y, x).

    The phase that all coils share in a pixel may belong to the image as well, so it does not count.
    """
    aligned = true_maps * unit_phase(combine(true_maps, maps))
    return float(((power(maps - aligned).sum(0) * power(truth)).sum() / power(truth).sum()).sqrt())


def error_ranking(predicted: Tensor, error: Tensor, inside: Tensor | EllipsisType = ...) -> float:
    """Spearman's correlation of a map (y, x) with the local mean square of an error (y, x): 1 at best.

    Args:
        inside: (y, x), true for the pixels that count.
    """
    from scipy.ndimage import gaussian_filter
    from scipy.stats import spearmanr

    local = torch.from_numpy(gaussian_filter(error.square().numpy(force=True), 2))
    return float(spearmanr(predicted[inside].ravel(), local[inside].ravel())[0])
