"""Density compensation for any trajectory (Pipe and Menon, Magn Reson Med 41:179, 1999)."""

import math

import torch
from torch import Tensor

from ir2d2_core.physics import compiled
from ir2d2_core.physics.grids import Size

_CELLS_PER_CYCLE = 2
_TAPS = 4
_ITERATIONS = 8
# The four taps of a position past the second one. Each row is for a power of how far past, from 0.
_SPLINE = ((1 / 6, 2 / 3, 1 / 6, 0), (-0.5, 0, 0.5, 0), (0.5, -1, 0.5, 0), (-1 / 6, 0.5, -0.5, 1 / 6))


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
    position = (points.T * _CELLS_PER_CYCLE).contiguous()
    cell = position.floor()
    fractions, cell = position - cell, cell - cell.amin(1, keepdim=True)
    grid = tuple(int(last) + _TAPS for last in reversed(cell.amax(1).tolist()))
    first, *others = cell.long().unbind()
    for axis, along in enumerate(others, start=1):
        first = first.add(along, alpha=math.prod(grid[-axis:]))
    iterated = compiled.iterated_density if compiled.suits(points, dtype=torch.float32) else _iterated
    return iterated(first, fractions, grid, _SPLINE, _ITERATIONS) / _CELLS_PER_CYCLE ** len(grid)


def _iterated(
    cells: Tensor, fractions: Tensor, grid: Size, spline: compiled.Spline, iterations: int
) -> Tensor:
    """As `compiled.iterated_density`."""
    along_x, along_y, *along_z = fractions.new_tensor(spline).T @ torch.stack(
        [fractions**power for power in range(4)], 1
    )
    steps = torch.arange(_TAPS, device=cells.device)
    index = ((steps[:, None] * grid[-1] + steps).view(-1, 1) + cells).flatten()
    spread, values = (along_y[:, None] * along_x).flatten(0, 1), fractions.new_empty(math.prod(grid))
    # The taps along z take turns, or the tables would be four times as large.
    shares = along_z[0] if along_z else fractions.new_ones(1, 1)
    layers = [values[plane * math.prod(grid[-2:]) :] for plane in range(len(shares))]

    weights = torch.ones_like(fractions[0])
    for _ in range(iterations):
        values.zero_()
        for layer, share in zip(layers, weights * shares, strict=True):
            layer.scatter_add_(0, index, (spread * share).flatten())
        read = [layer.index_select(0, index).view_as(spread).mul_(spread).sum(0) for layer in layers]
        weights = weights / (torch.stack(read) * shares).sum(0)
    return weights
