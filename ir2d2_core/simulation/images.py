"""Images to simulate scans of: real slices brought to size, and drawn shapes."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter
from skimage.transform import resize

Magnitude = NDArray[np.float32]
"""(y, x), with a peak of 1."""


def fitted(image: NDArray[Any], matrix: int) -> NDArray[Any]:
    """Images (..., y, x), real or complex, padded to a square and resized to the matrix, of peak 1."""
    side, leading = max(image.shape[-2:]), image.shape[:-2]
    margins = [((side - size) // 2, (side - size + 1) // 2) for size in image.shape[-2:]]
    sized = partial(resize, output_shape=(*leading, matrix, matrix), order=3, anti_aliasing=side > matrix)
    square = np.pad(image, [(0, 0)] * len(leading) + margins)
    resized = sized(square.real) + 1j * sized(square.imag) if np.iscomplexobj(image) else sized(square)
    return (resized / np.abs(resized).max()).astype(np.complex64 if np.iscomplexobj(image) else np.float32)


def drawn(size: int, rng: np.random.Generator) -> Magnitude:
    """A random phantom (size, size): a body with ellipses, boxes and fine gratings in it."""
    image = np.zeros((size, size), np.float32)
    body = _shape(size, rng, rng.uniform(-0.06, 0.06, 2), rng.uniform(0.28, 0.44, 2))
    image[body] = rng.uniform(0.3, 1)
    for _ in range(rng.integers(4, 30)):
        radii = np.exp(rng.uniform(math.log(0.008), math.log(0.2), 2))
        part = _shape(size, rng, rng.uniform(-0.3, 0.3, 2), radii) & body
        if rng.random() < 0.25:
            along, across = _axes(size, rng, np.zeros(2))
            cycles, duty = rng.uniform(min(10, size / 14), size / 7), rng.uniform(0.2, 0.6)
            part &= (along * cycles % 1 < duty) | (across * cycles % 1 < duty * rng.integers(2))
        image[part] = rng.uniform(0, 1) * (rng.random() < 0.8)
    return image / max(image.max(), 1e-3)


def textured(size: int, rng: np.random.Generator) -> Magnitude:
    """Random shapes (size, size) of all sizes that hide each other, each with a grain of its own."""
    image = np.full((size, size), rng.uniform(0.1, 0.6), np.float32)
    grains = [
        gaussian_filter(rng.standard_normal((size, size), np.float32), width) for width in (0.7, 1.5, 4)
    ]
    for radius in np.sort(np.exp(rng.uniform(math.log(0.01), math.log(0.3), 40)))[::-1]:
        part = _shape(size, rng, rng.uniform(-0.45, 0.45, 2), radius * rng.uniform(0.15, 1.2, 2))
        grain = grains[rng.integers(3)]
        image[part] = rng.uniform(0, 1) * (1 + rng.uniform(0, 0.2) * grain[part] / grain.std())
    return np.abs(image) / np.abs(image).max()


def sparse(size: int, rng: np.random.Generator) -> Magnitude:
    """A few points, rods or vials in an empty field (size, size)."""
    image = np.zeros((size, size), np.float32)
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        radii = np.exp(rng.uniform(math.log(1.5 / size), math.log(0.06), 2))
        image[_shape(size, rng, rng.uniform(-0.3, 0.3, 2), radii)] = rng.uniform(0.3, 1)
    return image / image.max()


def with_lesions(image: Magnitude, rng: np.random.Generator) -> tuple[Magnitude, NDArray[np.bool_]]:
    """A square image with a few small spots of its tissue made brighter or darker, and those pixels."""
    spots = np.zeros(image.shape, bool)
    image, tissue = image.copy(), np.argwhere(image >= 0.1 * image.max()) / (len(image) - 1) - 0.5
    for centre in rng.choice(tissue, rng.integers(1, 21)):
        spot = _shape(len(image), rng, centre, rng.uniform(0.006, 0.025) * np.ones(2))
        image[spot] *= rng.uniform(0.3, 1.7)
        spots |= spot
    return image / image.max(), spots


def _axes(size: int, rng: np.random.Generator, centre: NDArray[np.float64]) -> tuple[Magnitude, Magnitude]:
    """Coordinates (size, size) about `centre` (y, x), in FOVs, turned by a random angle."""
    axis = np.linspace(-0.5, 0.5, size, dtype=np.float32)
    y, x = axis[:, None] - float(centre[0]), axis - float(centre[1])
    angle = rng.uniform(0, math.pi)
    return x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)


def _shape(
    size: int, rng: np.random.Generator, centre: NDArray[np.float64], radii: NDArray[np.float64]
) -> NDArray[np.bool_]:
    along, across = _axes(size, rng, centre)
    along, across = along / float(radii[0]), across / float(radii[1])
    if rng.random() < 0.3:
        return np.maximum(np.abs(along), np.abs(across)) < 0.8
    return along**2 + across**2 < 1
