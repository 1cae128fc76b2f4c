"""Fitting one network, with checkpoints from which it continues exactly."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ir2d2_core.errors import Ir2d2Error
from ir2d2_core.tensor_files import load_tensors, read_metadata, save_tensors
from ir2d2_core.training import team
from ir2d2_core.training.muon import muon_step

CHECKPOINT_SECONDS = 60.0
_WARM_UP_STEPS = 50


@dataclass(frozen=True)
class Draw:
    """The chance in one part of a step."""

    rng: np.random.Generator
    shared: np.random.Generator
    """Gives the same numbers in all parts of the step."""

    @classmethod
    def of(cls, *seed: int, part: int = 0) -> "Draw":
        """From numbers that name the step."""
        return cls(np.random.default_rng((*seed, part)), np.random.default_rng((*seed, 0, 1)))


Loss = Callable[[nn.Module, Draw], Tensor]
"""Draws examples and returns the network's loss on them."""


@dataclass(frozen=True)
class Plan:
    """How to fit. The result does not depend on how many processes share the `parts` of each step."""

    steps: int
    learning_rate: float
    seed: tuple[int, int]
    bfloat16: bool
    parts: int = 1


def fit(network: nn.Module, loss: Loss, plan: Plan, checkpoint: Path) -> Iterator[tuple[int, float]]:
    """Train the network, and yield each step's number and loss.

    The optimiser is Muon, which takes matrices: it is given each convolution's weights as one.
    """
    weights = list(network.parameters())
    device = weights[0].device
    matrices = [_as_matrix(weight.detach()) for weight in weights]
    momenta = [torch.zeros_like(matrix) for matrix in matrices]
    done = _restore(matrices, momenta, checkpoint) if checkpoint.exists() else 0
    team.meet()
    mixed = plan.bfloat16 and _has_bfloat16(device)

    saved_at = time.monotonic()
    for step in range(done + 1, plan.steps + 1):
        value, gradients = _mean_gradients(network, loss, plan, step, mixed)
        falling = 1.4 * (plan.steps + 1 - step) / plan.steps
        rate = plan.learning_rate * min(step / _WARM_UP_STEPS, 1.0, falling)
        for matrix, gradient, momentum in zip(matrices, gradients, momenta, strict=True):
            muon_step(matrix, gradient.view_as(matrix), momentum, rate)
        if team.leads() and (step == plan.steps or time.monotonic() - saved_at > CHECKPOINT_SECONDS):
            _save(matrices, momenta, step, checkpoint)
            saved_at = time.monotonic()
        yield step, value

    # Weight files hold half precision. What follows must be trained on what they will hold.
    for matrix in matrices:
        matrix.copy_(matrix.half())


def _mean_gradients(
    network: nn.Module, loss: Loss, plan: Plan, step: int, mixed: bool
) -> tuple[float, list[Tensor]]:
    """The mean loss of a step's parts, and of their gradients, each of which is cut to length 1."""
    weights = list(network.parameters())
    sizes = [weight.numel() for weight in weights]
    total = weights[0].new_zeros(1 + sum(sizes))
    for part in team.share(plan.parts):
        with torch.autocast(total.device.type, torch.bfloat16, enabled=mixed):
            value = loss(network, Draw.of(*plan.seed, step, part=part))
        gradients = torch.autograd.grad(value, weights, materialize_grads=True)
        flat = torch.cat([_as_matrix(_channels_last(gradient)).flatten() for gradient in gradients])
        total[0] += value.detach()
        total[1:] += flat / flat.norm().clamp_min(1)
    total = team.summed(total) / plan.parts
    if not total.isfinite().all():
        raise Ir2d2Error(f"The loss is not finite at step {step}. Start again with a lower learning_rate.")
    return float(total[0]), list(total[1:].split(sizes))


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported()


def _channels_last(values: Tensor) -> Tensor:
    return values.contiguous(memory_format=torch.channels_last) if values.ndim == 4 else values


def _as_matrix(weight: Tensor) -> Tensor:
    """A view of channels-last weights (a, b, y, x) as (a, y·x·b), or of a vector as one row."""
    return weight.permute(0, 2, 3, 1).view(len(weight), -1) if weight.ndim == 4 else weight[None]


def _save(matrices: list[Tensor], momenta: list[Tensor], step: int, path: Path) -> None:
    tensors = {}
    for index, (matrix, momentum) in enumerate(zip(matrices, momenta, strict=True)):
        tensors[f"weight.{index}"], tensors[f"momentum.{index}"] = matrix, momentum
    save_tensors(tensors, path, {"step": str(step)})


def _restore(matrices: list[Tensor], momenta: list[Tensor], path: Path) -> int:
    tensors = load_tensors(path, matrices[0].device)
    for index, (matrix, momentum) in enumerate(zip(matrices, momenta, strict=True)):
        matrix.copy_(tensors[f"weight.{index}"])
        momentum.copy_(tensors[f"momentum.{index}"])
    return int(read_metadata(path)["step"])
