"""Muon (Jordan et al., 2024): momentum, with each weight matrix's update made nearly orthogonal.

torch's own takes matrices only, and works in bfloat16 on every device. On a CPU without such
instructions that takes longer than the network's forward and backward passes together.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
_WEIGHT_DECAY = 0.02
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_NEWTON_SCHULZ_STEPS = 5


class Muon(torch.optim.Optimizer):
    """A convolution's weights count as a matrix with a row for each output, and a vector as one row.

    Args:
        lr: the learning rate, on AdamW's scale.
    """

    def __init__(self, weights: Iterable[Tensor], lr: float) -> None:
        super().__init__(weights, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Update each weight that has a gradient."""
        (group,) = self.param_groups
        for weight in (each for each in group["params"] if each.grad is not None):
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            momentum.lerp_(weight.grad, 1 - _MOMENTUM)
            matrix = weight.grad.lerp(momentum, _MOMENTUM).reshape(len(weight) if weight.ndim > 1 else 1, -1)
            length = group["lr"] * 0.2 * math.sqrt(max(matrix.shape))
            weight.mul_(1 - group["lr"] * _WEIGHT_DECAY)
            weight.sub_(_orthogonalised(matrix).reshape(weight.shape), alpha=length)


def _orthogonalised(matrix: Tensor) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    linear, cubic, quintic = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-7)
    # The matrix is wide, so the steps are gathered on its small Gram matrix and applied once.
    gram = matrix @ matrix.T
    total = identity = torch.eye(len(gram), device=gram.device)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        factor = linear * identity + cubic * gram + quintic * gram @ gram
        total, gram = factor @ total, factor @ gram @ factor
    return total @ matrix
