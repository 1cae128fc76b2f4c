"""Simulated scans: the paper's protocol, and the varied ones that training uses."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import affine_transform
from torch import Tensor

from ir2d2_core.physics.grids import resample
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.pixelwise import normalise
from ir2d2_core.physics.trajectory import GOLDEN_ANGLE, PAPER_ANGLE, radial_trajectory
from ir2d2_core.simulation.coils import birdcage, surface_loops
from ir2d2_core.simulation.images import Magnitude, drawn, fitted, sparse, textured, with_lesions
from ir2d2_core.simulation.noise import faintest_feature, paper_noise
from ir2d2_core.simulation.phase import realistic_phase, smooth_phase


@dataclass(frozen=True)
class SimulatedScan:
    """Simulated data and the truth behind them, on the CPU. In a volume each (y, x) is (z, y, x)."""

    kspace: Tensor
    """(coils, spokes, samples)."""
    trajectory: Tensor
    """(spokes, samples, 2) as (kx, ky) in cycles per FOV."""
    image: Tensor
    """(y, x), complex, with a peak magnitude of 1."""
    maps: Tensor
    """(coils, y, x), of root sum of squares 1."""
    lesions: Tensor | None = None
    """(y, x), from 0 to 1: where small spots were put into the image, if any were."""


def protocol_scan(
    source: NDArray[Any],
    rng: np.random.Generator,
    *,
    matrix: int = 192,
    spokes: int = 24,
    coils: int = 16,
    step: float = PAPER_ANGLE,
    loops: bool = False,
    hard_phase: bool = False,
) -> SimulatedScan:
    """A scan as in the paper, of an image (y, x) of any size. A complex one keeps its own phase.

    Args:
        step: between spokes, in degrees.
        loops: surface loops in place of the paper's birdcage.
        hard_phase: gradient-echo phase in place of smooth phase.
    """
    source = fitted(source, matrix)
    image = torch.from_numpy(source)
    if not image.is_complex():
        phase = realistic_phase(source, rng) if hard_phase else smooth_phase(matrix, rng)
        image = torch.polar(image, torch.from_numpy(phase).float())
    maps = normalise(surface_loops(coils, matrix, rng) if loops else birdcage(coils, matrix))[0]
    trajectory = radial_trajectory(spokes, matrix, step)
    points = trajectory.flatten(0, 1)
    samples = nufft(maps * image, points)
    samples += paper_noise(image, maps, points)[:, None] * complex_noise(samples, rng)
    return SimulatedScan(samples.unflatten(1, (spokes, -1)), trajectory, image, maps)


def varied_scan(magnitude: Magnitude, rng: np.random.Generator, matrices: tuple[int, ...]) -> SimulatedScan:
    """A scan of an image (y, x), or of drawn shapes, with everything varied that varies between scanners."""
    matrix = int(rng.choice(matrices))
    coils = int(rng.choice([1, 2, 3, 4, 6, 8, 8, 8, 12, 12, 12, 16, 16, 16, 16, 20, 24, 32]))
    maps, shading = varied_coils(coils, matrix, rng)
    image, lesions = varied_image(magnitude, matrix, rng)
    image = image * shading ** float(rng.choice([0, 0.5, 1]))
    image = image / image.abs().max()

    trajectory = varied_spokes(matrix, rng)
    spokes, along = len(trajectory), torch.nn.functional.normalize(trajectory[:, -1:], dim=-1)
    played, gain = trajectory, torch.ones(spokes, 1, device="cpu")
    if rng.random() < 0.3:  # what is left of gradient delays after their correction
        played = trajectory + along * along.new_tensor(rng.normal(0, 0.015, 2))
    if rng.random() < 0.3:  # signal that is not quite steady
        gain = gain + rng.uniform(0, 0.02) * complex_noise(gain, rng)
    brightness, coil_images = float(image.abs().square().mean().sqrt()), maps * image
    if rng.random() < 0.2:  # signal that no maps explain, and that the estimate of the noise does not see
        coil_images = coil_images + brightness * log_uniform(rng, 0.005, 0.1) * complex_noise(maps, rng)
    kspace = nufft(coil_images, played.flatten(0, 1)).unflatten(1, (spokes, -1)) * gain

    chance = rng.random()
    if chance < 0.38:  # around the paper's rule
        level = faintest_feature(image) * log_uniform(rng, 0.6, 2.5)
    elif chance < 0.92:
        level = brightness * log_uniform(rng, 0.004, 0.4)
    else:  # hardly more than noise, or nothing else
        level = brightness * (log_uniform(rng, 0.4, 20) if chance < 0.95 else 1000)
    unevenness = torch.from_numpy(rng.uniform(0.8, 1.2, (coils, 1, 1))).float()
    kspace = kspace + level * unevenness * complex_noise(kspace, rng)
    return SimulatedScan(kspace, trajectory, image, maps, lesions)


def varied_spokes(matrix: int, rng: np.random.Generator) -> Tensor:
    """A trajectory (spokes, 2 · matrix, 2) as (kx, ky) in cycles per FOV."""
    # Mostly 3 to 20 times undersampled, sometimes up to fully sampled.
    acceleration = log_uniform(rng, 3, 20) if rng.random() < 0.8 else log_uniform(rng, 0.6, 3)
    spokes = max(8, round(matrix / acceleration))
    steps = [GOLDEN_ANGLE, PAPER_ANGLE, 180 - GOLDEN_ANGLE, 23.628, 180 / spokes, 360 / (spokes | 1)]
    trajectory = radial_trajectory(spokes, matrix, float(rng.choice(steps)), start=rng.uniform(0, 360))
    along = torch.nn.functional.normalize(trajectory[:, -1:], dim=-1)
    return trajectory + along * float(rng.choice([0, 0.25]))  # k = 0 may fall between two samples


def varied_coils(coils: int, matrix: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Maps (coils, matrix, matrix) of loops or of a birdcage, and their shading (matrix, matrix)."""
    profiles = (
        surface_loops(coils, matrix, rng)
        if rng.random() < 0.7
        else birdcage(coils, matrix, rng.uniform(1.45, 2))
    )
    return normalise(profiles / profiles.abs().max())


def varied_image(magnitude: Magnitude, matrix: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A complex image and its lesions, both (matrix, matrix). It is band-limited, so its edges ring."""
    size = max(matrix * 5 // 4, min(max(magnitude.shape), 2 * matrix))
    if (chance := rng.random()) < 0.15:
        size = 2 * matrix
        magnitude = (drawn if chance < 0.09 else textured if chance < 0.13 else sparse)(size, rng)
    else:
        magnitude = _placed(magnitude, size, rng) ** rng.uniform(0.75, 1.3)
    spots = np.zeros(magnitude.shape, bool)
    if rng.random() < 0.5:
        magnitude, spots = with_lesions(magnitude, rng)
    lesions = resample(torch.from_numpy(spots).to(torch.complex64), (matrix, matrix)).real.clamp(0, 1)
    phase = realistic_phase(magnitude, rng) if rng.random() < 0.6 else smooth_phase(size, rng)
    image = torch.polar(torch.from_numpy(magnitude).float(), torch.from_numpy(phase).float())
    return resample(image, (matrix, matrix), blur=float(rng.choice([0, 0, 0.3])) * size / matrix), lesions


def _placed(magnitude: Magnitude, size: int, rng: np.random.Generator) -> Magnitude:
    """The image turned, mirrored, zoomed and shifted in a FOV of (size, size)."""
    if rng.random() < 0.5:
        # A magnitude image's noise floor is not signal: take it out of the background.
        floor = 2 * min(float(np.quantile(magnitude, 0.15)), 0.02)
        magnitude = np.sqrt(np.maximum(magnitude**2 - floor**2, 0))
    angle = rng.integers(4) * math.pi / 2 + (rng.uniform(-0.8, 0.8) if rng.random() < 0.4 else 0)
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    mapping = turn * [1, rng.choice([-1, 1])] * max(magnitude.shape) / size * log_uniform(rng, 0.75, 1.35)
    offset = np.array(magnitude.shape) * rng.uniform(0.45, 0.55, 2) - mapping @ [size / 2, size / 2]
    placed = np.maximum(affine_transform(magnitude, mapping, offset, (size, size), order=3), 0)
    return placed / placed.max() if placed.any() else fitted(magnitude, size)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A number between the two whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def complex_noise(like: Tensor, rng: np.random.Generator) -> Tensor:
    """Complex Gaussian noise of variance 1."""
    pairs = rng.standard_normal((*like.shape, 2), dtype=np.float32)
    return torch.view_as_complex(torch.from_numpy(pairs)) / math.sqrt(2)
