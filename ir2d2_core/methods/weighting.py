"""Weights on coils, frequencies and pixels, with which a few CG steps do the work of many.

The weak virtual coils know most about the gaps between the spokes, but plain CG comes to them last. So they
are raised towards the strong ones, as far as the noise allows. The step also favours the frequencies in the
gaps, and the pixels that the network before has doubted.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.networks.series_networks import Guide
from ir2d2_core.physics.operators import Coils
from ir2d2_core.physics.pixelwise import TINY, power

_LEAST_BRIGHTNESS = 0.1  # of twice the mean magnitude
_MOST_VARIANCE = 0.05  # of the noise, in images whose mean square is about 1


class System(NamedTuple):
    """Normal equations in the form of SENSE. Their solution, times `scale`, is a step of the images."""

    maps: Tensor
    """(z, coils, y, x), or (frames, z, coils, y, x)."""
    target: Tensor
    """(frames, z, y, x)."""
    scale: Tensor | float = 1.0
    """(frames, z, y, x)."""
    preconditioner: Callable[[Tensor], Tensor] | None = None


def plain_system(estimate: Estimate) -> System:
    """With no weights but the density compensation."""
    return System(estimate.maps, estimate.gradient)


def weighted_system(estimate: Estimate, guide: Guide, variance: Tensor) -> System:
    """With the weights that a network has learnt. Each frame has its own.

    Args:
        variance: of the noise in what was measured, (frames, z, 1, 1).
    """
    problem, sensitivity = estimate.problem, power(estimate.maps).flatten(2)
    brightness = (estimate.image_residual if estimate.blank else estimate.images).detach().abs()
    brightness = brightness / (2 * problem.mean(brightness) + TINY) + _LEAST_BRIGHTNESS
    # The weights are on the samples, so slices that share those share them.
    strengths = problem.summed(torch.einsum("fzp,zcp->fzc", brightness.flatten(2), sensitivity)[:, :, None])
    least, by_noise, by_coverage = guide.floor.unbind()
    share = least.addcmul(by_noise, variance).addcmul(by_coverage, problem.squared_coverage)
    floor = (share[:, :1] if strengths.shape[1] == 1 else share) * strengths.amax(3, keepdim=True)
    weights = (floor / (floor + strengths)) ** guide.evenness
    total = torch.einsum("fzc,zcp->fzp", weights[:, :, 0], sensitivity).view_as(brightness)
    scale = total.rsqrt() * brightness**guide.by_brightness
    if estimate.doubt is not None:
        scale = scale * estimate.doubt ** _heed(variance)
    roots = weights.sqrt().mT[..., None]
    maps = (estimate.maps * roots).mul_(scale.unsqueeze(-3))
    gaps = (problem.density + guide.least_density) ** -guide.gap_filling
    return System(
        maps,
        Coils(maps * roots).adjoint(estimate.coil_residuals),
        scale,
        lambda residual: torch.fft.ifftn(torch.fft.fftn(residual, problem.size) * gaps, problem.size),
    )


def _heed(variance: Tensor) -> Tensor:
    """How far to follow a doubt, from 1 to 0. In heavy noise it would grow a chance peak into a spot."""
    return torch.rsub(variance, 1, alpha=1 / _MOST_VARIANCE).relu()
