"""Muon (Jordan et al., 2024): momentum, with each weight matrix's update made nearly orthogonal.

torch's own works in bfloat16 on every device. On a CPU without such instructions that takes longer
than the network's forward and backward passes together.
"""

import math

import torch
from torch import Tensor

_MOMENTUM = 0.9
_WEIGHT_DECAY = 0.02
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_NEWTON_SCHULZ_STEPS = 5


def muon_step(weight: Tensor, gradient: Tensor, momentum: Tensor, rate: float) -> None:
    """Update `weight` and `momentum` in place. All three tensors are one shape, (outputs, inputs).

    A vector is a matrix of one row, whose update then has a fixed length.

    Args:
        rate: the learning rate, on AdamW's scale.
    """
    momentum.lerp_(gradient, 1 - _MOMENTUM)
    update = _orthogonalised(gradient.lerp(momentum, _MOMENTUM))
    weight.mul_(1 - rate * _WEIGHT_DECAY).sub_(update, alpha=rate * 0.2 * math.sqrt(max(weight.shape)))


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
