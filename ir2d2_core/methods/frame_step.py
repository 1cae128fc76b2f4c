"""The image steps that use other frames: all those of a group, or only the one before.

As for a lone frame, a network corrects a few CG steps. Here their preconditioner says where the images may be
wrong: alike in many frames, along the time curves that each region shows, or in one frame alone, where the
network before has left a doubt. So what one frame's spokes reveal goes to all the frames that it holds for.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ir2d2_core import stopwatch
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.image_step import STEP_GAIN, ImageProposal, with_correction
from ir2d2_core.methods.mirrors import Mirror, flipped
from ir2d2_core.methods.precision import halved_for
from ir2d2_core.networks.frame_networks import FrameNetwork, Neighbours, Tuning, distances
from ir2d2_core.physics.grids import resample, shape_of
from ir2d2_core.physics.pixelwise import TINY, power, unit_phase
from ir2d2_core.physics.sharing import TemporalFilter, local_covariance

_CG_STEPS = 2
_LEAST_DAMPING, _NOISE_DAMPING = 0.015, 2.0
_OWN_SHARE = 0.1
_LEAST_DENSITY = 0.1
_THRESHOLD = 0.03
_NEAR, _FAR = 7.0, 24.0  # pixels
_DURATION, _LASTING = 5.0, 4.0  # frames, and the odds of an error that outlasts them
_PHASE_BLUR = 3.0


def group_step(
    network: FrameNetwork, estimate: Estimate, cyclic: bool = False, mirror: Mirror = (), bins: int = 1
) -> Estimate:
    """All frames at once, with so many `bins` at each time. If `cyclic`, the first follows the last."""
    problem, tuning = estimate.problem, network.tuning()
    shared = _temporal_filter(estimate, tuning, cyclic, bins)
    neighbours = Neighbours.of(len(estimate.images), cyclic, estimate.images.device, bins)
    # The frames together leave smaller gaps in k-space than each does, but their spokes still thin out.
    gain = (problem.density.mean(0) + _LEAST_DENSITY * tuning.least_density).rsqrt()
    own = _OWN_SHARE * tuning.own_share * (1 if estimate.doubt is None else estimate.doubt)

    def sharpened(images: Tensor) -> Tensor:
        return torch.fft.ifft2(torch.fft.fft2(images) * gain)

    step = _step(estimate, tuning, lambda residual: sharpened(shared(sharpened(residual))) + own * residual)
    images = estimate.images + step
    filtered = shared(images)
    # Each frame is seen in its own smooth phase, so that echoes look alike. One brightness serves all.
    phase = unit_phase(resample(filtered.detach(), shape_of(images), blur=_PHASE_BLUR))
    brightness = power(images.detach()).sqrt().mean((0, 2, 3), keepdim=True) + TINY
    planes, unit = ImageProposal(images, step, problem.noise, problem).planes(phase, brightness)
    differences = neighbours.differences(planes[:, :, :2])
    others = torch.view_as_real(torch.stack([filtered - images, shared(step)], dim=2) / unit[:, :, None])
    guides = torch.cat([differences.movedim(0, 2), others.movedim(-1, 3)], dim=2).flatten(2, 3)
    gaps = 1 - problem.density.sum(0).clamp_max(1).mean((1, 2)).sqrt().view(-1, 1, 1, 1)
    planes = torch.cat([planes, STEP_GAIN * guides, gaps.expand_as(planes[:, :, :1])], dim=2)
    gated = torch.cat([planes[:, :, 2:4], planes[:, :, 6:-1]], dim=2)
    return _corrected(network, estimate, planes, unit, gated, neighbours, mirror)


def causal_step(network: FrameNetwork, estimate: Estimate) -> Estimate:
    """One frame, from the image and the memory that the frame before has left."""
    problem = estimate.problem
    doubt = 1 if estimate.doubt is None else estimate.doubt
    step = _step(estimate, network.tuning(), lambda residual: doubt * residual)
    planes, unit = ImageProposal(estimate.images + step, step, problem.noise, problem).network_input()
    return _corrected(network, estimate, planes, unit, planes[:, :, 2:4])


def _temporal_filter(estimate: Estimate, tuning: Tuning, cyclic: bool, bins: int) -> TemporalFilter:
    """From the images' coarse structure near and far, and from their detail."""
    images = (estimate.image_residual if estimate.blank else estimate.images).detach()
    smooth = resample(images, shape_of(images), blur=2.0)
    detail = 0.0 if estimate.blank else 0.3 * tuning.detail
    covariance = local_covariance(smooth, _NEAR) + tuning.wide * local_covariance(smooth, _FAR)
    if not estimate.blank:
        covariance = covariance + detail * local_covariance(images - smooth, _NEAR)
    fading = torch.exp(-distances(len(images), cyclic, images.device, bins) / (_DURATION * tuning.duration))
    lasting = _LASTING * tuning.lasting
    return TemporalFilter(
        covariance / (1 + tuning.wide + detail),
        _THRESHOLD * tuning.threshold,
        (fading + lasting) / (1 + lasting),
    )


def _step(estimate: Estimate, tuning: Tuning, preconditioner: Callable[[Tensor], Tensor]) -> Tensor:
    problem = estimate.problem
    by_noise = _NOISE_DAMPING * tuning.noise_damping * problem.noise_variance
    return problem.solved(
        estimate.maps,
        estimate.gradient,
        _LEAST_DAMPING * tuning.least_damping + by_noise,
        _CG_STEPS,
        0.7 * tuning.extrapolation,
        preconditioner,
        linked=True,
    )


def _corrected(
    network: FrameNetwork,
    estimate: Estimate,
    planes: Tensor,
    unit: Tensor,
    gated: Tensor,
    neighbours: Neighbours | None = None,
    mirror: Mirror = (),
) -> Estimate:
    """`gated` (frames, z, 2 × gates, y, x) has the real and the imaginary part of each gated plane."""
    with stopwatch.timed("networks"), halved_for(unit):
        correction, gates, memory, doubt = network.with_memory(
            flipped(planes, mirror), estimate.memory, neighbours
        )
    correction, gates, doubt = (flipped(each, mirror) for each in (correction, gates, doubt))
    added = (gates[:, :, :, None] * gated.unflatten(2, (-1, 2))).sum(2)
    images = with_correction(planes, correction + torch.complex(*added.unbind(2))) * unit
    return Estimate(estimate.problem, images, estimate.maps, memory=memory, doubt=doubt)
