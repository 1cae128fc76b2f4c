"""The image step of the default method: a few CG steps towards the data, which a network corrects."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ir2d2_core import stopwatch
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.mirrors import Mirror, flipped
from ir2d2_core.methods.precision import halved_for
from ir2d2_core.methods.series import DESCENT
from ir2d2_core.methods.weighting import plain_system, weighted_system
from ir2d2_core.networks.series_networks import CG_STEPS, ImageNetwork, VolumeNetwork
from ir2d2_core.physics.grids import resample
from ir2d2_core.physics.pixelwise import TINY, energy, inner, power, unit_phase
from ir2d2_core.physics.problem import Problem

_LEAST_DAMPING = 0.03
_NOISE_DAMPING = 10.0
_LONGEST_LINE_SEARCH = 0.5  # of a full gradient step
_RESTORING_STEPS, _RESTORING_DAMPING = 5, 0.01
_PHASE_BLUR = 3.0  # pixels
STEP_GAIN = 4.0
"""Brings the step and the noise nearer to the size of the image."""


@dataclass(frozen=True)
class ImageProposal:
    """The images after the CG steps, and what the network sees of them."""

    images: Tensor
    """x + d, (frames, z, y, x)."""
    step: Tensor
    """d, (frames, z, y, x)."""
    noise: Tensor
    """The noise level, (frames, z, 1, 1)."""
    problem: Problem

    @classmethod
    def of(cls, estimate: Estimate, network: ImageNetwork | None = None) -> "ImageProposal":
        """Solve the damped normal equations roughly, as `network` has learnt to. More would amplify noise."""
        problem = estimate.problem
        gains, guide = (network.gains(), network.guide()) if network else (None, None)
        noise = estimate.apparent_noise if guide else problem.noise
        variance = noise.square() / problem.coverage
        if gains is None:
            damping, extrapolation = _LEAST_DAMPING + _NOISE_DAMPING * variance, None
        else:
            least, by_noise, extrapolation = gains.unbind()
            damping = torch.addcmul(least * _LEAST_DAMPING, by_noise, variance, value=_NOISE_DAMPING)
        system = weighted_system(estimate, guide, variance) if guide else plain_system(estimate)
        step = system.scale * problem.solved(
            system.maps,
            system.target,
            damping,
            network.cg_steps if network else CG_STEPS,
            extrapolation,
            system.preconditioner,
        )
        return cls(estimate.images + step, step, noise, problem)

    def network_input(self) -> tuple[Tensor, Tensor]:
        """The planes (frames, z, 6, y, x), and the complex unit (frames, z, y, x) that they are in.

        The unit is β times the image's smooth phase. Without that phase anatomy is nearly real and
        artefacts are not, and the network need not learn each structure at every angle.
        """
        given = self.images.detach()
        beta = self.problem.mean(power(given).sqrt()) + TINY
        return self.planes(unit_phase(resample(given, self.problem.size, blur=_PHASE_BLUR)), beta)

    def planes(self, phase: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
        """As `network_input`, for a given phase (frames, z, y, x) and brightness."""
        inverse = phase.conj() / beta
        image, step = self.images * inverse, self.step * STEP_GAIN * inverse
        noise = (STEP_GAIN * self.noise / beta).expand_as(image)
        gaps = self.problem.gaps.expand_as(image)
        return torch.stack([image.real, image.imag, step.real, step.imag, noise, gaps], dim=2), phase * beta


def corrected(network: nn.Module, planes: Tensor) -> Tensor:
    """The network's images (batch, y, x) from its planes (batch, 6, y, x), in their unit."""
    return with_correction(planes, network(planes))


def with_correction(planes: Tensor, correction: Tensor) -> Tensor:
    """The images (..., y, x) in planes (..., inputs, y, x), plus a network's correction."""
    return torch.complex(planes[..., 0, :, :], planes[..., 1, :, :]).add(correction, alpha=1 / STEP_GAIN)


def proposed(
    network: ImageNetwork, estimate: Estimate, mirror: Mirror = (), prior: Tensor | None = None
) -> Estimate:
    """The CG steps and the network's correction. One for volumes may be shown a `prior` (1, z, y, x)."""
    proposal = ImageProposal.of(estimate, network)
    planes, unit = proposal.network_input()
    if isinstance(network, VolumeNetwork):
        way = torch.zeros_like(unit) if prior is None else (prior - proposal.images) * STEP_GAIN / unit
        planes = torch.cat([planes, torch.view_as_real(way).movedim(-1, 2)], dim=2)
    with stopwatch.timed("networks"), halved_for(unit):
        correction, memory, doubt = network.with_memory(flipped(planes, mirror), estimate.memory)
    return Estimate(
        estimate.problem,
        with_correction(planes, flipped(correction, mirror)) * unit,
        estimate.maps,
        memory=memory,
        doubt=None if doubt is None else flipped(doubt, mirror),
    )


def line_search(before: Estimate, after: Estimate) -> Estimate:
    """The network's estimate, moved towards the data just far enough to meet the update condition.

    What a network mends best is what the data cannot see, and that leaves the residual about as it was.
    Without this move the condition would reject every other good update. An image that needs a long
    one is returned as it is, to be rejected.
    """
    if before.blank:  # The first image is always kept.
        return after
    problem, residual = after.problem, after.image_residual
    excess = after.residual_energy.sub(before.residual_energy, alpha=DESCENT - 0.002)
    if excess.device.type == "cpu" and not bool((excess > 0).any()):  # A GPU would have to wait for this.
        return after
    direction = after.gradient
    coil_change = after.coil_residuals - problem.coil_residuals(after.images + direction, after.maps)
    change = problem.image_residual(coil_change, after.maps)
    # The shortest t for which ‖residual − t · change‖² has fallen by the excess.
    slope, curvature = problem.summed(inner(residual, change)) + TINY, problem.summed(energy(change))
    linear = excess.relu() / slope
    room = 1 - curvature / slope * linear  # It is negative if no t is enough.
    length = linear / (1 + room.clamp_min(TINY).sqrt())
    length = torch.where((room > 0) & (length <= _LONGEST_LINE_SEARCH), length, 0)
    residuals = torch.addcmul(after.coil_residuals, length[..., None], coil_change, value=-1)
    return replace(after, images=torch.addcmul(after.images, length, direction), known_residuals=residuals)


def left_in_the_data(estimate: Estimate) -> Tensor:
    """What the data hold beyond the estimate, noise included, as images (frames, z, y, x) to add."""
    return estimate.problem.solved(estimate.maps, estimate.gradient, _RESTORING_DAMPING, _RESTORING_STEPS)


@dataclass(frozen=True)
class ImageStep:
    """With no network, this is the image update of joint SENSE."""

    network: ImageNetwork | None = None
    search: bool = True
    mirror: Mirror = ()
    prior: Tensor | None = None

    def __call__(self, estimate: Estimate) -> Estimate:
        if self.network is None:
            return Estimate(estimate.problem, ImageProposal.of(estimate).images, estimate.maps)
        proposal = proposed(self.network, estimate, self.mirror, self.prior)
        return line_search(estimate, proposal) if self.search else proposal
