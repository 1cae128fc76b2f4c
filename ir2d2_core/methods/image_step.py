"""The image step of the default method: a few CG steps towards the data, which a network corrects."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from ir2d2_core import stopwatch
from ir2d2_core.methods.series import DESCENT, Estimate
from ir2d2_core.networks.series_networks import CG_STEPS, ImageNetwork
from ir2d2_core.physics.conjugate_gradient import conjugate_gradient
from ir2d2_core.physics.grids import resample, shape_of
from ir2d2_core.physics.pixelwise import TINY, energy, inner, power, unit_phase

_LEAST_DAMPING = 0.03
_NOISE_DAMPING = 10.0
_LONGEST_NUDGE = 0.5  # of a full gradient step
_PHASE_BLUR = 3.0  # pixels
_STEP_GAIN = 4.0  # brings the step and the noise nearer to the size of the image


@dataclass(frozen=True)
class ImageProposal:
    """The image after the CG steps, and what the network sees of it."""

    image: Tensor
    """x + d, (y, x)."""
    step: Tensor
    """d, (y, x)."""
    noise: Tensor
    """The problem's noise level, a scalar."""
    coverage: Tensor
    """The problem's share of k-space, a scalar."""

    @classmethod
    def of(cls, estimate: Estimate, steps: int = CG_STEPS, gains: Tensor | None = None) -> "ImageProposal":
        """Solve the damped normal equations roughly. More steps would only amplify noise.

        Args:
            gains: (3,), learned: on the least damping, on the noise's damping, and for a coasting step.
        """
        problem = estimate.problem
        coverage = problem.coverage
        least, by_noise, coast = (1.0, 1.0, None) if gains is None else gains.unbind()
        step = conjugate_gradient(
            partial(problem.sense, maps=estimate.maps),
            estimate.image_residual * coverage,
            least * _LEAST_DAMPING + by_noise * _NOISE_DAMPING * problem.noise.square() / coverage,
            steps,
            coast,
        )
        return cls(estimate.image + step, step, problem.noise, coverage)

    def network_input(self) -> tuple[Tensor, Tensor]:
        """The planes (6, y, x), and the complex unit (y, x) in which they are expressed.

        The unit is β times the image's smooth phase. Without that phase anatomy is nearly real and
        artefacts are not, and the network need not learn each structure at every angle.
        """
        given = self.image.detach()
        beta = power(given).sqrt().mean() + TINY
        phase = unit_phase(resample(given, shape_of(given), blur=_PHASE_BLUR))
        image, step = (each * phase.conj() / beta for each in (self.image, self.step * _STEP_GAIN))
        noise = (_STEP_GAIN * self.noise / beta).expand_as(image)
        gaps = (1 - self.coverage.clamp_max(1).sqrt()).expand_as(image)
        return torch.stack([image.real, image.imag, step.real, step.imag, noise, gaps]), phase * beta


def corrected(network: nn.Module, planes: Tensor) -> Tensor:
    """The network's images (batch, y, x) from its planes (batch, 6, y, x), in their unit."""
    return _with_correction(planes, network(planes))


def _with_correction(planes: Tensor, correction: Tensor) -> Tensor:
    return torch.complex(planes[:, 0], planes[:, 1]) + correction / _STEP_GAIN


def proposed(network: ImageNetwork, estimate: Estimate) -> Estimate:
    """The CG steps and the network's correction."""
    planes, unit = ImageProposal.of(estimate, network.cg_steps, network.gains()).network_input()
    with stopwatch.timed("networks"):
        correction, memory = network.remembering(planes[None], estimate.memory)
    image = _with_correction(planes[None], correction)[0] * unit
    return Estimate(estimate.problem, image, estimate.maps, memory=memory)


def nudged(before: Estimate, after: Estimate) -> Estimate:
    """The network's estimate, moved towards the data just far enough to meet the update condition.

    What a network mends best is what the data cannot see, and that leaves the residual about as it was.
    Without this nudge the condition would reject every other good update. An image that needs more
    than a nudge is returned as it is, to be rejected.
    """
    problem, residual = after.problem, after.image_residual
    excess = energy(residual) - (DESCENT - 0.002) * energy(before.image_residual)
    if not excess > 0:
        return after
    direction = residual * problem.coverage
    coil_change = problem.normal(after.maps * direction)
    change = problem.image_residual(coil_change, after.maps)
    # The shortest t for which ‖residual − t · change‖² has fallen by the excess.
    slope, curvature = inner(residual, change), energy(change)
    length = excess / slope / (1 + (1 - curvature / slope * excess / slope).sqrt())
    if not (length > 0) & (length <= _LONGEST_NUDGE):  # It is NaN if no t is enough.
        return after
    residuals = after.coil_residuals - length * coil_change
    return replace(after, image=after.image + length * direction, known_residuals=residuals)


@dataclass(frozen=True)
class ImageStep:
    """With no network, this is the image update of joint SENSE."""

    network: ImageNetwork | None = None
    nudge: bool = True

    def __call__(self, estimate: Estimate) -> Estimate:
        if self.network is None:
            return Estimate(estimate.problem, ImageProposal.of(estimate).image, estimate.maps)
        proposal = proposed(self.network, estimate)
        return nudged(estimate, proposal) if self.nudge else proposal
