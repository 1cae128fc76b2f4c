"""Less noise in a map, from the neighbours whose values differ by no more than noise explains."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

_REACH, _WIDTH = 5, 4.0  # In pixels of a slice.


class Likeness(NamedTuple):
    """How far two pixels may differ, in standard deviations of that difference."""

    of_values: float
    of_curves: float


# A rate is too noisy to tell tissues apart, but the signal's brightness can.
OF_DECAYS, OF_FRACTIONS = Likeness(5.0, 3.5), Likeness(2.0, 15.0)


def placed(values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """From (..., n) to (..., *inside.shape), with NaN where `inside` is false."""
    result = np.full((*values.shape[:-1], *inside.shape), np.nan, "c8" if np.iscomplexobj(values) else "f4")
    result[..., inside] = values
    return result


def local_noise(variances: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The deviation (n,) from the `variances` (n,) of 3 × 3 pixels: one pixel's few residuals say little."""
    arrays = np.nan_to_num(placed(variances, inside)), inside.astype(np.float32)
    total, count = (uniform_filter(each, 3, axes=(-2, -1))[inside] for each in arrays)
    return np.sqrt((total / count).clip(0))


def pooled(
    values: np.ndarray,
    spreads: np.ndarray,
    curves: np.ndarray,
    noise: np.ndarray,
    inside: np.ndarray,
    likeness: Likeness,
) -> np.ndarray:
    """The weighted mean (n,) of each pixel's neighbours. With no noise, the values stay as they are.

    Args:
        values: (n,), at the true pixels of `inside` (z, y, x).
        spreads: (n,), their standard deviations if the `noise` (n,) were 1.
        curves: (frames, n), the magnitude of each pixel's signal.
    """
    variances, powers = ((spreads * noise).astype(float) ** 2).clip(1e-20, 1e20), noise**2 + 1e-20
    numbers = np.pad(
        np.full(inside.shape, -1), ((0, 0), (_REACH, _REACH), (_REACH, _REACH)), constant_values=-1
    )
    z, y, x = np.nonzero(inside)
    numbers[z, y + _REACH, x + _REACH] = np.arange(len(values))
    total, count = np.zeros((2, len(values)))
    for dy, dx in product(range(-_REACH, _REACH + 1), repeat=2):
        if (distance := math.hypot(dy, dx)) > _REACH + 0.5:
            continue
        other = numbers[z, y + _REACH + dy, x + _REACH + dx]
        both = variances + variances[other]
        unlike = (values - values[other]) ** 2 / both / likeness.of_values**2 + (distance / _WIDTH) ** 2
        unlike += ((curves - curves[:, other]) ** 2).sum(0) / (powers + powers[other]) / likeness.of_curves**2
        weight = (other >= 0) * np.exp(-unlike / 2) / both
        total, count = total + weight * values[other], count + weight
    return total / count
