"""Receive coil profiles. They are not normalised: their root sum of squares is the image's shading."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ir2d2_core.physics.grids import Size, resample

_GRID, _VOLUME_GRID = 48, 20
_SEGMENTS = 16


def birdcage(coils: int, matrix: int, radius: float = 1.5) -> Tensor:
    """A ring of coils, as in the paper: (coils, matrix, matrix). `radius` is in half FOVs.

    Each field falls with the distance and turns round its coil, as that of a long wire. It equals SigPy's.
    """
    angle = 2 * math.pi / coils * np.arange(coils)[:, None, None]
    axis = np.arange(matrix) * 2 / matrix - 1
    offset = axis + 1j * axis[:, None] - radius * np.exp(1j * angle)
    fields = 1j * np.exp(-1j * angle) / offset.conj()
    return torch.from_numpy((fields / np.linalg.norm(fields, axis=0)).astype(np.complex64))


def surface_loops(
    coils: int, matrix: int, rng: np.random.Generator, ring: tuple[float, float] | None = None
) -> Tensor:
    """Circular loops round the FOV, or along part of it, by the Biot-Savart law: (coils, matrix, matrix).

    Args:
        ring: the half axes (x, y) of the oval that they lie on, in FOVs. A smaller one has smaller loops.
    """
    arc = 2 * math.pi if rng.random() < 0.75 else rng.uniform(0.7, 1.5) * math.pi
    angle = rng.uniform(0, 2 * math.pi) + arc * (np.arange(coils) + rng.normal(0, 0.15, coils)) / coils
    scale = sum(ring) / 1.2 if ring else 1.0
    half_x, half_y = np.divide(ring, scale) if ring else rng.uniform(0.5, 0.72, 2)
    # Larger arrays have several rows of loops, above and below the slice.
    height = rng.normal(0, 0.04, coils) + (coils > 8) * rng.uniform(0, 0.2) * (-1) ** np.arange(coils)
    centre = np.stack([half_x * np.cos(angle), half_y * np.sin(angle), height], axis=1)
    tangent = np.stack([-np.sin(angle), np.cos(angle), np.zeros(coils)], axis=1)
    radius = np.clip(rng.uniform(0.4, 0.9) * 0.6 * arc / min(coils, 12), 0.09, 0.35)
    turn = np.linspace(0, 2 * math.pi, _SEGMENTS + 1)[:, None]
    wire = centre[:, None] + radius * (np.cos(turn) * tangent[:, None] + np.sin(turn) * [0, 0, 1])

    axis = ((np.arange(_GRID) + 0.5) / _GRID - 0.5) / scale
    middle, piece = (wire[:, 1:] + wire[:, :-1]) / 2, np.diff(wire, axis=1)
    at_x, at_y, at_z, dx, dy, dz = (part[..., i, None, None] for part in (middle, piece) for i in range(3))
    x, y, z = axis - at_x, axis[:, None] - at_y, -at_z
    # The padding between wire and body keeps the field finite.
    squared = (x**2 + y**2 + z**2 + rng.uniform(0.05, 0.1) ** 2).astype(np.float32)
    falloff = 1 / (squared * np.sqrt(squared))
    field = ((dy * z - dz * y) * falloff).sum(1) - 1j * ((dz * x - dx * z) * falloff).sum(1)
    # At high field the wave is slow enough in tissue to add phase with distance.
    distance = np.sqrt(squared.mean(1))
    field *= np.exp(1j * (rng.uniform(0, 5) * distance + rng.uniform(0, 2 * math.pi, (coils, 1, 1))))
    field *= rng.uniform(0.7, 1.3, (coils, 1, 1))

    pairs = torch.view_as_real(torch.from_numpy(field.astype(np.complex64))).permute(0, 3, 1, 2)
    enlarged = functional.interpolate(pairs, size=(matrix, matrix), mode="bicubic")
    return torch.complex(enlarged[:, 0], enlarged[:, 1])


def loops_round_a_volume(coils: int, size: Size, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Rings of loops about z: maps (coils, z, y, x) of root sum of squares 1, and their shading (z, y, x)."""
    rings = 1 if coils < 6 else 2 if coils < 18 else 3
    number = np.arange(coils)
    angle = rng.uniform(0, 2 * math.pi) + 2 * math.pi * (number + rng.normal(0, 0.15, coils)) / coils
    half_x, half_y = rng.uniform(0.62, 0.8, 2)
    height = (number % rings - (rings - 1) / 2) * rng.uniform(0.6, 0.9) / rings + rng.normal(0, 0.03, coils)
    centre = np.stack([half_x * np.cos(angle), half_y * np.sin(angle), height], axis=1)
    tangent = np.stack([-np.sin(angle), np.cos(angle), np.zeros(coils)], axis=1)
    radius = np.clip(rng.uniform(1.5, 2.5) * rings / coils, 0.15, 0.4)
    turn = np.linspace(0, 2 * math.pi, _SEGMENTS // 2 + 1)[:, None]
    wire = centre[:, None] + radius * (np.cos(turn) * tangent[:, None] + np.sin(turn) * [0, 0, 1])

    axis = ((np.arange(_VOLUME_GRID) + 0.5) / _VOLUME_GRID - 0.5).astype(np.float32)
    middle, piece = (
        ((wire[:, 1:] + wire[:, :-1]) / 2).astype(np.float32),
        np.diff(wire, axis=1).astype(np.float32),
    )
    at_x, at_y, at_z, dx, dy, dz = (
        part[..., i, None, None, None] for part in (middle, piece) for i in range(3)
    )
    x, y, z = axis - at_x, axis[:, None] - at_y, axis[:, None, None] - at_z
    squared = x**2 + y**2 + z**2 + rng.uniform(0.08, 0.15) ** 2
    falloff = 1 / (squared * np.sqrt(squared))
    field = ((dy * z - dz * y) * falloff).sum(1) - 1j * ((dz * x - dx * z) * falloff).sum(1)
    own_phase = rng.uniform(0, 2 * math.pi, (coils, 1, 1, 1))
    field *= np.exp(1j * (rng.uniform(0, 4) * np.sqrt(squared.mean(1)) + own_phase))
    # One coil alone stands for the body coil, which has no blind spot.
    fields = torch.from_numpy((field if coils > 1 else np.ones_like(field)).astype(np.complex64))
    fields = resample(fields, size)
    shading = torch.view_as_real(fields).square().sum((0, -1)).sqrt()
    return fields / shading, (shading / shading.median()).clamp_max(3)
