"""The image step of the default method: a few CG steps towards the data, which a network corrects."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from ir2d2_core.methods.series import Estimate
from ir2d2_core.physics.conjugate_gradient import conjugate_gradient
from ir2d2_core.physics.grids import resample, shape_of
from ir2d2_core.physics.pixelwise import TINY, power, unit_phase

_CG_STEPS = 4
_LEAST_DAMPING = 0.03
_NOISE_DAMPING = 10.0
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
    def of(cls, estimate: Estimate) -> "ImageProposal":
        """Solve the damped normal equations roughly. More steps would only amplify noise."""
        problem = estimate.problem
        coverage = problem.coverage
        step = conjugate_gradient(
            partial(problem.sense, maps=estimate.maps),
            estimate.image_residual * coverage,
            _LEAST_DAMPING + _NOISE_DAMPING * problem.noise.square() / coverage,
            _CG_STEPS,
        )
        return cls(estimate.image + step, step, problem.noise, coverage)

    def network_input(self) -> tuple[Tensor, Tensor]:
        """The planes (6, y, x), and the complex unit (y, x) in which they are expressed.

        The unit is β times the image's smooth phase. Without that phase anatomy is nearly real and
        artefacts are not, and the network need not learn each structure at every angle.
        """
        beta = power(self.image).sqrt().mean() + TINY
        phase = unit_phase(resample(self.image, shape_of(self.image), blur=_PHASE_BLUR))
        image, step = (each * phase.conj() / beta for each in (self.image, self.step * _STEP_GAIN))
        noise = (_STEP_GAIN * self.noise / beta).expand_as(image)
        gaps = (1 - self.coverage.clamp_max(1).sqrt()).expand_as(image)
        return torch.stack([image.real, image.imag, step.real, step.imag, noise, gaps]), phase * beta


def corrected(network: nn.Module, planes: Tensor) -> Tensor:
    """The network's images (batch, y, x) from its planes (batch, 6, y, x), in their unit."""
    return torch.complex(planes[:, 0], planes[:, 1]) + network(planes) / _STEP_GAIN


@dataclass(frozen=True)
class ImageStep:
    """With no network, this is the image update of joint SENSE."""

    network: nn.Module | None = None

    def __call__(self, estimate: Estimate) -> Estimate:
        proposal = ImageProposal.of(estimate)
        image = proposal.image
        if self.network is not None:
            planes, unit = proposal.network_input()
            image = corrected(self.network, planes[None])[0] * unit
        return Estimate(estimate.problem, image, estimate.maps)
