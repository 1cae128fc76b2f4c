"""Scans with what measured ones have and the forward model lacks.

Networks that have seen only consistent spokes take every disagreement between them for anatomy.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ir2d2_core.physics.grids import crop, resample
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.pixelwise import normalise
from ir2d2_core.physics.samples import Samples
from ir2d2_core.simulation.coils import surface_loops
from ir2d2_core.simulation.images import Magnitude
from ir2d2_core.simulation.scans import (
    SimulatedScan,
    complex_noise,
    log_uniform,
    varied_coils,
    varied_image,
    varied_spokes,
)


def flawed_scan(magnitude: Magnitude, rng: np.random.Generator, matrices: tuple[int, ...]) -> SimulatedScan:
    """As `varied_scan`, of an image (y, x), with each of the flaws in some of the scans."""
    matrix, coils = int(rng.choice(matrices)), int(rng.choice([1, 2, 4, 8, 8, 12, 12, 12, 16, 16]))
    trajectory = varied_spokes(matrix, rng)
    if rng.random() < 0.6:
        image, lesions, maps, shading = _body_in_a_wide_field(magnitude, matrix, coils, rng)
        trajectory = trajectory[:, :: int(rng.choice([1, 2]))]  # The wider field uses up the oversampling.
    else:
        image, lesions = varied_image(magnitude, matrix, rng)
        maps, shading = varied_coils(coils, matrix, rng)
    image = _enhanced(image, rng) if rng.random() < 0.5 else image
    image = image * shading ** float(rng.choice([0.5, 1]))
    image = image / image.abs().max()

    along = torch.nn.functional.normalize(trajectory[:, -1:] - trajectory[:, :1], dim=-1)
    played = trajectory + _delays(along, rng) if rng.random() < 0.7 else trajectory
    kspace = _read_out(image, maps, played, rng) * _spoke_gains(along[:, 0], rng)[:, None]
    level = float(image.abs().square().mean().sqrt()) * log_uniform(rng, 0.04, 0.6)
    return SimulatedScan(kspace + level * _receiver_noise(kspace, rng), trajectory, image, maps, lesions)


def with_spoke_flaws(frame: Samples, rng: np.random.Generator) -> Samples:
    """Samples of a plane, as if their delays and the phases of their spokes had been corrected less well."""
    first, last = frame.points[frame.by_readout()[:, [0, -1]]].unbind(1)
    along, own = torch.nn.functional.normalize(last - first), frame.readouts.unique(return_inverse=True)[1]
    values, points = frame.values * _spoke_gains(along, rng)[own], frame.points + _delays(along, rng)[own]
    return replace(frame, values=values, points=points)


def _body_in_a_wide_field(
    magnitude: Magnitude, matrix: int, coils: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """An oval image with loops on its skin, whose fields change fast: image, lesions, maps and shading."""
    side = int(matrix * rng.uniform(0.55, 0.9))
    image, lesions = torch.zeros(2, matrix, matrix, dtype=torch.complex64, device="cpu")
    for whole, part in zip((image, lesions), varied_image(magnitude, side, rng), strict=True):
        crop(whole, (side, side)).copy_(part)
    half_x, half_y = (rng.permutation([1, rng.uniform(0.55, 1)]) * side / 2).tolist()
    axis = torch.arange(matrix, device="cpu") - matrix // 2
    radius = ((axis / half_x).abs() ** 2.4 + (axis[:, None] / half_y).abs() ** 2.4) ** (1 / 2.4)
    depth = (1 - radius) * min(half_x, half_y)  # in pixels
    if rng.random() < 0.6:  # fat under the skin
        fat = rng.uniform(1, 2.5) * np.exp(1j * rng.uniform(-math.pi, math.pi))
        image = image * (1 + complex(fat - 1) * (3 * (rng.uniform(1, 5) - depth)).sigmoid())
    inside, gap = (4 * depth).sigmoid(), rng.uniform(1.08, 1.3) / matrix
    fields = surface_loops(coils, matrix, rng, ring=(half_x * gap, half_y * gap))
    return image * inside, lesions.real * inside, *normalise(fields / fields.abs().max())


def _enhanced(image: Tensor, rng: np.random.Generator) -> Tensor:
    """An image (y, x) with a bright pool and small vessels, and with thin layers of fat in opposed phase."""

    def grain(width: float) -> Tensor:
        field = resample(complex_noise(image, rng), tuple(image.shape), blur=width).real
        return field / field.std()

    tissue = resample(image.abs().to(image.dtype), tuple(image.shape), blur=3.0).real.clamp_min(0)
    pools = (25 * (grain(len(image) / 16) - rng.uniform(1, 2))).sigmoid()
    vessels = (8 * (grain(rng.uniform(0.7, 1.6)) - rng.uniform(2.2, 3))).sigmoid()
    layers = (8 * (grain(rng.uniform(1.5, 4)) + 2 * image.abs() / (tissue + 1e-3) - 3.3)).sigmoid()
    image = image * (1 + complex(np.exp(1j * rng.uniform(-math.pi, math.pi)) - 1) * layers)
    return image + image.sgn() * tissue * (rng.uniform(0, 4) * pools + rng.uniform(0, 4) * vessels)


def _delays(along: Tensor, rng: np.random.Generator) -> Tensor:
    """Shifts (..., 2) of spokes with the directions `along` (..., 2), from uncorrected gradient delays."""
    delay = log_uniform(rng, 0.02, 0.35) * (rng.choice([-1, 1]) * np.eye(2) + rng.normal(0, 0.3, (2, 2)))
    return along @ along.new_tensor(delay)


def _read_out(image: Tensor, maps: Tensor, trajectory: Tensor, rng: np.random.Generator) -> Tensor:
    """Samples (coils, spokes, samples) that decay along each spoke, while a part of the tissue dephases."""
    points, time = trajectory.flatten(0, 1), torch.linspace(-0.5, 0.5, trajectory.shape[1], device="cpu")
    kspace = nufft(maps * image, points).unflatten(1, trajectory.shape[:2])
    if rng.random() < 0.5:
        tissue = resample(image.abs().to(image.dtype), tuple(image.shape), blur=1.0).real
        level = tissue[tissue > 0.1 * tissue.max()].quantile(rng.uniform(0.3, 0.9))
        fat = nufft(maps * image * (12 * (tissue / level - 1)).sigmoid(), points).view_as(kspace)
        kspace = kspace + fat * (torch.exp(2j * math.pi * rng.normal(0, 0.35) * time) - 1)
    return kspace * torch.exp(-abs(rng.normal(0, 0.2)) * time)


def _spoke_gains(along: Tensor, rng: np.random.Generator) -> Tensor:
    """Complex factors (spokes,) of mean 1, for spokes with the directions `along` (spokes, 2)."""
    logarithm = log_uniform(rng, 0.003, 0.06) * complex_noise(along[:, 0], rng)
    if rng.random() < 0.6:  # Eddy currents add a phase that follows the gradient.
        logarithm += 1j * (along @ along.new_tensor(rng.normal(0, log_uniform(rng, 0.02, 0.25), 2)))
    if rng.random() < 0.5:  # the approach to the steady state
        order = torch.linspace(0, 1, len(along), device="cpu")
        logarithm += rng.normal(0, 0.12) * torch.exp(-order * log_uniform(rng, 1, 6))
    return logarithm.exp() / logarithm.exp().mean()


def _receiver_noise(like: Tensor, rng: np.random.Generator) -> Tensor:
    """Noise (coils, spokes, samples) that the coils share in part, behind the receiver's filter."""
    coils, white = len(like), complex_noise(like, rng)
    coupling = complex_noise(like.new_empty(coils, coils), rng) * rng.uniform(0, 0.5) / math.sqrt(coils)
    mixing = torch.eye(coils, device="cpu") + coupling
    noise = torch.tensordot(mixing * math.sqrt(coils) / mixing.norm(), white, dims=1)
    frequency = 2 * torch.fft.fftfreq(like.shape[-1], device="cpu").abs()
    return torch.fft.ifft(torch.fft.fft(noise) * (1 + (frequency / rng.uniform(0.75, 1.1)) ** 12).rsqrt())
