"""Fitting one network, with checkpoints from which it continues exactly."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ir2d2_core.errors import Ir2d2Error
from ir2d2_core.tensor_files import load_tensors, read_metadata, save_tensors
from ir2d2_core.training.muon import muon_step
from ir2d2_core.training.recipe import Recipe

CHECKPOINT_SECONDS = 60.0
_WARM_UP_STEPS = 50

Loss = Callable[[nn.Module, np.random.Generator], Tensor]
"""Draws a batch with the generator and returns the network's loss on it."""


def fit(
    network: nn.Module, loss: Loss, steps: int, recipe: Recipe, position: int, checkpoint: Path
) -> Iterator[tuple[int, float]]:
    """Train the network at `position` in the series, and yield each step's number and loss.

    The optimiser is Muon, which takes matrices: it is given each convolution's weights as one.
    """
    weights = list(network.parameters())
    device = weights[0].device
    matrices = [_as_matrix(weight.detach()) for weight in weights]
    momenta = [torch.zeros_like(matrix) for matrix in matrices]
    done = _restore(matrices, momenta, checkpoint) if checkpoint.exists() else 0
    mixed = recipe.bfloat16 and _has_bfloat16(device)

    saved_at = time.monotonic()
    for step in range(done + 1, steps + 1):
        rate = recipe.learning_rate * min(step / _WARM_UP_STEPS, 1.0, 1.4 * (steps + 1 - step) / steps)
        with torch.autocast(device.type, torch.bfloat16, enabled=mixed):
            value = loss(network, np.random.default_rng((recipe.seed, position, step)))
        if not value.isfinite():
            raise Ir2d2Error(
                f"The loss is not finite at step {step}. Start again with a lower learning_rate."
            )
        gradients = torch.autograd.grad(value, weights)
        length = nn.utils.get_total_norm(gradients).clamp_min(1)
        for matrix, gradient, momentum in zip(matrices, gradients, momenta, strict=True):
            clipped = _as_matrix(gradient.contiguous(memory_format=torch.channels_last)) / length
            muon_step(matrix, clipped, momentum, rate, torch.bfloat16 if mixed else torch.float32)
        if step == steps or time.monotonic() - saved_at > CHECKPOINT_SECONDS:
            _save(matrices, momenta, step, checkpoint)
            saved_at = time.monotonic()
        yield step, value.item()

    # Weight files hold half precision. What follows must be trained on what they will hold.
    for matrix in matrices:
        matrix.copy_(matrix.half())


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.cpu._is_avx512_bf16_supported()


def _as_matrix(weight: Tensor) -> Tensor:
    """A view of channels-last weights (a, b, y, x) as (a, y·x·b)."""
    return weight.permute(0, 2, 3, 1).view(len(weight), -1)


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
