"""From k-space as received to the problem that the methods solve, and from their answer back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ir2d2_core.calibration.coils import CoilBasis, coils_needed, principal_coils, whitening
from ir2d2_core.calibration.espirit import central_coverage
from ir2d2_core.calibration.extent import solve_grid
from ir2d2_core.calibration.noise_level import estimate_noise
from ir2d2_core.calibration.weak_coils import weak_coil_maps
from ir2d2_core.errors import InputError
from ir2d2_core.physics.density import density_weights
from ir2d2_core.physics.grids import Shape, resample, shape_of
from ir2d2_core.physics.nufft import nufft_adjoint
from ir2d2_core.physics.pixelwise import TINY, inner, normalise
from ir2d2_core.physics.problem import Problem
from ir2d2_core.physics.trajectory import in_band


@dataclass(frozen=True)
class Prepared:
    """A problem in virtual coils, on a grid that holds the object, with data of order 1."""

    problem: Problem
    basis: CoilBasis
    """From the channels to all principal coils. The problem has the first few."""
    scale: float
    """A pixel of the problem times this is a pixel in the units of the data."""
    noise_level: float
    """The standard deviation of the noise in a sample, in the units of the data."""
    reference: Tensor
    """Gridded virtual coil images (coils, y, x) for the first maps."""
    weak_maps: Callable[[Tensor], Tensor]
    """From the image (y, x) to coarse maps of the principal coils that the problem leaves out."""
    data_energy: float
    """Σ D|y|² over the problem's coils, in its units."""
    noise_energy: float
    """The part of that which is noise."""

    def misfit(self, coil_images: Tensor, coil_residuals: Tensor) -> tuple[float, float]:
        """The density-weighted norm of y − F(s x): over that of the noise, and over that of the data.

        Args:
            coil_images: s x, (virtual coils, y, x).
            coil_residuals: Fᴴ D (y − F(s x)), (virtual coils, y, x).
        """
        explained = float(inner(coil_images, self.problem.back_projections + coil_residuals))
        left = max(self.data_energy - explained, 0)
        return math.sqrt(left / (self.noise_energy + TINY)), math.sqrt(left / self.data_energy)

    def to_channels(self, image: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
        """An image (y, x) and maps (virtual coils, y, x) in the data's units and channels, on the grid."""
        strong, weak = self.basis.inverse.tensor_split([len(maps)], dim=1)
        maps = torch.tensordot(strong, maps, dims=1)
        if weak.numel():
            maps += resample(torch.tensordot(weak, self.weak_maps(image), dims=1), shape_of(image))
        maps, norm = normalise(maps)
        return image * norm * self.scale, maps

    def to_virtual(self, image: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `to_channels`, for an image (y, x) and maps (channels, y, x)."""
        coils = len(self.problem.back_projections)
        maps, norm = normalise(torch.tensordot(self.basis.forward[:coils], maps, dims=1))
        return image * norm / self.scale, maps


def prepare(
    kspace: Tensor,
    trajectory: Tensor,
    matrix: Shape,
    *,
    noise_covariance: Tensor | None = None,
    calibration: tuple[Tensor, Tensor] | None = None,
    virtual_coils: int | None = None,
    grid: Shape | None = None,
    least_grid: Shape = (0, 0),
) -> Prepared:
    """Whiten, choose the grid, weigh the samples, compress the coils and back-project.

    Args:
        kspace: (channels, spokes, samples), complex64, not all zero.
        trajectory: (spokes, samples, 2) as (kx, ky) in cycles per FOV of `matrix`.
        noise_covariance: (channels, channels), of one sample.
        calibration: lines for the maps alone, as (kspace, trajectory).
        virtual_coils: how many to keep; by default as many as hold signal.
        grid: to solve on; by default as wide as the object.
        least_grid: what that default is at least.
    """
    peak = float(torch.view_as_real(kspace).abs().amax())
    kspace = kspace / peak
    white, known_noise = None, math.inf
    if noise_covariance is not None:
        variance = float(noise_covariance.diagonal().real.mean())
        white = whitening(noise_covariance / variance)
        kspace, known_noise = torch.tensordot(white.forward, kspace, dims=1), math.sqrt(variance) / peak

    if grid is None:
        needed = solve_grid(kspace, trajectory, matrix)
        grid = max(needed[0], least_grid[0]), max(needed[1], least_grid[1])
    samples, points = kspace.flatten(1), trajectory.flatten(0, 1)
    noise = estimate_noise(samples, points).clamp_max(known_noise)
    inside = in_band(points, matrix)
    samples = samples[:, inside]
    stretch = points.new_tensor([grid[1] / matrix[1], grid[0] / matrix[0]])
    points = points[inside] * stretch
    weights = density_weights(points)

    basis, energies = principal_coils(samples, weights)
    if not float(energies[0]) > 0:
        raise InputError(
            "All signal is in channels that have no noise. Check the noise measurement, or omit it."
        )
    noise_energy = noise.square() * weights.sum()
    coils = virtual_coils or coils_needed(energies, noise_energy)
    # Give the image a root mean square near 1.
    gain = math.sqrt(math.prod(grid) / float(energies.sum()))
    strong, weak = (basis.forward * gain).tensor_split([coils])
    problem = Problem.from_samples(strong @ samples, points, weights, grid, noise * gain)
    weak_maps = partial(weak_coil_maps, mixing=weak, samples=samples, points=points, weights=weights)
    scale = peak / gain * math.sqrt(math.prod(matrix) / math.prod(grid))
    basis = white.then(basis) if white else basis

    reference = problem.back_projections
    if calibration is not None:
        inside = in_band(calibration[1].flatten(0, 1), matrix)
        extra_points = calibration[1].flatten(0, 1)[inside] * stretch
        extra_weights = density_weights(extra_points)
        # Their contrast may differ, so they replace the image's lines, where they cover the centre better.
        if central_coverage(extra_points, extra_weights) > central_coverage(points, weights):
            extra = basis.forward[:coils] @ (calibration[0].flatten(1)[:, inside] / peak)
            reference = nufft_adjoint(extra * (gain * extra_weights), extra_points, grid)
    kept = float(energies[:coils].sum()) * gain**2, float(noise_energy) * len(strong) * gain**2
    return Prepared(problem, basis, scale, float(noise) * peak, reference, weak_maps, *kept)
