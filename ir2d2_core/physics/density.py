"""Density compensation for any trajectory (Pipe and Menon, Magn Reson Med 41:179, 1999)."""

import math

import torch
from torch import Tensor

_CELLS_PER_CYCLE = 2
_TAPS = 4
_ITERATIONS = 8


def density_weights(points: Tensor) -> Tensor:
    """The area or volume of k-space that each sample stands for, with lengths in cycles per FOV.

    Iterates w ← w / (C w), where C spreads onto a grid with a cubic B-spline and reads back. C is then
    about one cycle per FOV wide, so a sample in a gap claims no more area than it can determine, and
    the eigenvalues of Fᴴ D F stay near or below 1.

    Args:
        points: (samples, 2 or 3) in cycles per FOV.

    Returns:
        (samples,).
    """
    position = points.T * _CELLS_PER_CYCLE
    cell = position.floor()
    taps = (cell - cell.amin(1, keepdim=True)).long() + torch.arange(_TAPS, device=points.device).view(
        -1, 1, 1
    )
    (x, y, *z), (along_x, along_y, *along_z) = taps.unbind(1), _cubic_spline(position - cell).unbind(1)
    columns, rows, *planes = (int(each[-1].max()) + 1 for each in (x, y, *z))
    index, spread = (y[:, None] * columns + x).flatten(0, 1), (along_y[:, None] * along_x).flatten(0, 1)
    if z:  # The taps along z take turns, or the tables would be four times as large.
        index += z[0][0] * (rows * columns)
    index, grid = index.flatten(), position.new_empty(math.prod((columns, rows, *planes)))
    layers = [grid[plane * rows * columns :] for plane in range(_TAPS if z else 1)]

    weights = torch.ones_like(position[0])
    for _ in range(_ITERATIONS):
        grid.zero_()
        for layer, share in zip(layers, weights * along_z[0] if z else [weights], strict=True):
            layer.scatter_add_(0, index, (spread * share).flatten())
        read = [layer.index_select(0, index).view_as(spread).mul_(spread).sum(0) for layer in layers]
        weights = weights / ((torch.stack(read) * along_z[0]).sum(0) if z else read[0])
    return weights / _CELLS_PER_CYCLE ** len(position)


def _cubic_spline(fraction: Tensor) -> Tensor:
    """The four weights (4, ...) of a position that lies `fraction` (...) past the second tap."""
    rest = 1 - fraction
    inner = [4 - 6 * offset**2 + 3 * offset**3 for offset in (fraction, rest)]
    return torch.stack([rest**3, *inner, fraction**3]) / 6
