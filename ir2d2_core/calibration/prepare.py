"""From k-space as received to the problem that the methods solve, and from their answer back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ir2d2_core.calibration.coils import (
    CoilBasis,
    coils_needed,
    most_virtual_coils,
    principal_coils,
    whitening,
)
from ir2d2_core.calibration.espirit import central_share
from ir2d2_core.calibration.extent import solve_grid
from ir2d2_core.calibration.noise_level import estimate_noise
from ir2d2_core.calibration.trust import trust_in
from ir2d2_core.calibration.weak_coils import central_samples, weak_coil_maps
from ir2d2_core.errors import InputError
from ir2d2_core.physics.density import density_weights
from ir2d2_core.physics.grids import Size, resample
from ir2d2_core.physics.operators import Coils, Slices
from ir2d2_core.physics.pixelwise import TINY, combine, energy, inner, normalise
from ir2d2_core.physics.problem import Problem
from ir2d2_core.physics.samples import HOST, Samples, sent
from ir2d2_core.physics.sharing import pooled_coil_images
from ir2d2_core.physics.trajectory import in_band

_REFERENCE_FRAMES = 3


@dataclass(frozen=True)
class Prepared:
    """A group's problem in virtual coils, on a grid that holds the object, with images of order 1."""

    problem: Problem
    basis: CoilBasis
    """From the channels to all principal coils. The problem has the first few."""
    scale: Tensor
    """(frames, 1, 1, 1). A pixel of the problem times this is a pixel in the units of the data."""
    noise_levels: Tensor
    """(frames,), the standard deviation of the noise in a sample, in the units of the data."""
    reference: Tensor
    """Gridded virtual coil images (frames, z, coils, y, x) for the first maps."""
    weak_coils: Sequence[Samples]
    """The centre of k-space in the principal coils that the problem leaves out, on the host."""
    data_energy: Tensor
    """(frames,), Σ D|y|² over the problem's coils, in its units."""
    noise_energy: Tensor
    """(frames,), the part of that which is noise."""

    def unexplained_energy(self, images: Tensor, maps: Tensor, coil_residuals: Tensor) -> Tensor:
        """Σ D|y − F(s x)|², (frames,).

        Args:
            images, maps: (frames, z, y, x) and (z, virtual coils, y, x).
            coil_residuals: Fᴴ D (y − F(s x)), (frames, z, virtual coils, y, x).
        """
        explained = self.problem.by_frame(
            lambda part, some, left: inner(some, Coils(maps).adjoint(part.back_projections + left)),
            images,
            coil_residuals,
        )
        return (self.data_energy - explained.flatten(1).sum(1)).clamp_min(0)

    def to_channels(
        self, images: Tensor, maps: Tensor, earlier: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Images (frames, z, y, x) and maps (z, virtual coils, y, x) in the data's units and channels.

        Args:
            earlier: maps (z, channels, y, x) to take the weak coils from, which saves fitting them.
        """
        strong, weak = self.basis.inverse.tensor_split([maps.shape[1]], dim=1)
        # A volume's are large. So they are laid out as the caller will get them, and never copied.
        virtual, maps = maps, torch.tensordot(strong, maps, dims=([1], [1])).transpose(0, 1)
        if weak.numel() and earlier is not None:
            kept, left_out = _mixed(self.basis.forward, earlier).tensor_split([virtual.shape[1]], dim=1)
            factor = combine(kept, virtual) / (combine(kept, kept).real + TINY)
            maps.addcmul_(_mixed(weak, left_out), factor[:, None])
        elif weak.numel():
            coarse = _mixed(weak, weak_coil_maps(images, self.weak_coils, self.problem))
            at_once = 4 if self.problem.fourier.is_volume else maps.shape[1]
            for own, some in zip(maps.split(at_once, 1), coarse.split(at_once, 1), strict=True):
                own += resample(some, self.problem.size, z=-4)
        maps, norm = normalise(maps, overwrite=True)
        return images * norm * self.scale, maps

    def gain_of(self, virtual: Tensor, maps: Tensor) -> Tensor:
        """The factor (frames, z, y, x) on the images when `to_channels` made `maps` of the `virtual` ones."""
        kept = _mixed(self.basis.forward[: virtual.shape[1]], maps)
        return self.scale * (combine(kept, kept).real + TINY).rsqrt()

    def to_virtual(self, images: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `to_channels`, for images (frames, z, y, x) and maps (z, channels, y, x)."""
        coils = self.problem.back_projections.shape[2]
        maps, norm = normalise(_mixed(self.basis.forward[:coils], maps))
        return images * norm / self.scale, maps


def prepare(
    frames: Sequence[Samples],
    matrix: Size,
    *,
    noise_covariance: Tensor | None = None,
    calibration: Samples | None = None,
    virtual_coils: int | None = None,
    grid: Size | None = None,
    least_grid: Size | None = None,
    one_scale: bool = False,
    device: torch.device = HOST,
) -> Prepared:
    """Whiten, choose the grid, weigh the samples, compress the coils and back-project.

    The arguments are on the host, which takes all decisions. Work on images begins on the `device`.

    Args:
        frames: none all zero, in cycles per FOV of `matrix`. Several patterns are those of a multiband scan.
        noise_covariance: (channels, channels), of one sample.
        calibration: lines for the maps alone.
        virtual_coils: how many to keep; by default as many as hold signal.
        grid: to solve on; by default as wide as the object.
        least_grid: what that default is at least.
        one_scale: for all frames, so that their images can be compared. Otherwise each is of order 1.
    """
    peaks = torch.stack([torch.view_as_real(each.values).abs().amax() for each in frames])
    frames = [replace(each, values=each.values / peak) for each, peak in zip(frames, peaks, strict=True)]
    white, known_noise = None, math.inf
    if noise_covariance is not None:
        variance = float(noise_covariance.diagonal().real.mean())
        white, known_noise = whitening(noise_covariance / variance), math.sqrt(variance)
        frames = [each.mixed(white.forward) for each in frames]

    # A frame gains from knowing where it ends, even if another is wider.
    extents = [grid or _holding(least_grid or matrix, solve_grid(frame, matrix)) for frame in frames]
    grid = _holding(*extents)
    factor = frames[0].planes
    noise = torch.minimum(torch.stack([estimate_noise(each) for each in frames]), known_noise / peaks)
    samples = [weighted(frame, matrix, own, grid) for frame, own in zip(frames, extents, strict=True)]
    del frames  # A volume's are large.

    basis, energies = principal_coils(samples)
    if not bool((energies.sum(1) > 0).all()):
        raise InputError(
            "All signal is in channels that have no noise. Check the noise measurement, or omit it."
        )
    noise_energy = noise.square() * torch.stack([each.weights.sum() for each in samples])
    needed = coils_needed(energies, noise_energy, one_scale, len(grid) == 2)
    coils = min(virtual_coils or min(needed, most_virtual_coils(grid)), energies.shape[1])
    # Give each image a root mean square near 1, so that a faint echo counts as much as a bright one.
    own_gains = (factor * math.prod(grid) / energies.sum(1)).sqrt()
    gains = own_gains
    if one_scale:
        relative = peaks / peaks.max()
        gains = relative / (relative / own_gains).square().mean().sqrt()
    strong, weak = [], []
    for each, gain in zip(samples, gains, strict=True):
        strong.append(each.mixed(basis.forward[:coils] * gain))
        weak.append(central_samples(each, grid).mixed(basis.forward[coils:] * gain))
    covered = max(map(central_share, samples)) if calibration else 0.0
    del samples, each
    slices = Slices.multiband(factor) if factor > 1 else None
    problem = Problem.from_samples(strong, grid, noise * gains, device, slices).confined(extents)
    trust = trust_in(strong, noise * gains) * (own_gains / gains).view(-1, 1, 1, 1)
    problem = replace(problem, trust=sent(trust, device))
    scale = peaks / gains * math.sqrt(math.prod(matrix) / math.prod(grid) / factor)
    basis = white.then(basis) if white else basis

    reference = _reference(problem)
    if calibration is not None:
        extra = weighted(calibration, matrix, grid, grid)
        extra = replace(extra, values=extra.values / (extra.values.abs().amax() + TINY))
        # Their contrast may differ, so they replace the images' lines, where they cover the centre better.
        if central_share(extra) > covered:
            reference = problem.like([extra.mixed(basis.forward[:coils])], grid).back_projections
    energy_kept = energies[:, :coils].sum(1) * gains.square(), noise_energy * coils * gains.square()
    scale, levels, *kept = sent(torch.stack([scale, noise * peaks, *energy_kept]), device)
    basis = CoilBasis(sent(basis.forward, device), sent(basis.inverse, device))
    return Prepared(problem, basis, scale.view(-1, 1, 1, 1), levels, reference, weak, *kept)


def _reference(problem: Problem) -> Tensor:
    """Of a group, the most trusted frames from its start, its middle and its end, each filled in."""
    if len(problem.trust) == 1:
        return problem.back_projections
    trust = problem.trust.flatten()
    parts = torch.arange(len(trust), device=trust.device).chunk(_REFERENCE_FRAMES)
    quality = (
        trust
        * problem.by_frame(lambda _, some: energy(some), problem.back_projections).flatten(1).sum(1).sqrt()
    )
    best = torch.cat([part[quality[part].argmax(0, keepdim=True)] for part in parts])
    return pooled_coil_images(problem, best) * problem.trust[best, None]


def _holding(*grids: Size) -> Size:
    return tuple(map(max, zip(*grids, strict=True)))


def weighted(frame: Samples, matrix: Size, extent: Size, grid: Size) -> Samples:
    """The samples within the band of `matrix`, in cycles per FOV of `grid`, weighted for their `extent`."""
    frame = frame.only(in_band(frame.points, matrix))
    own, shared = (
        frame.points * frame.points.new_tensor([n / m for n, m in zip(size, matrix, strict=True)][::-1])
        for size in (extent, grid)
    )
    weights, patterns = torch.empty_like(frame.weights), frame.patterns[frame.readouts]
    for pattern in range(frame.planes):
        chosen = patterns == pattern if frame.planes > 1 else slice(None)
        weights[chosen] = density_weights(own[chosen])
    return replace(
        frame, points=shared, weights=weights * frame.weights * (math.prod(grid) / math.prod(extent))
    )


def _mixed(mixing: Tensor, maps: Tensor) -> Tensor:
    """Maps (z, coils, y, x) in other coils, by a matrix (new coils, coils)."""
    return (mixing @ maps.flatten(2)).unflatten(2, maps.shape[2:])
