"""How far the object reaches beyond the FOV, read from the spokes' projections or from the smoothness."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ir2d2_core.calibration.noise_level import estimate_noise
from ir2d2_core.physics.grids import Size, fast_length
from ir2d2_core.physics.pixelwise import TINY, power
from ir2d2_core.physics.samples import Samples
from ir2d2_core.trajectory.spokes import principal_channels

WIDEST = 2.0
"""The widest grid that is chosen unasked, in FOVs. Scanners filter away what lies further out."""

_BAND = 32.0  # cycles per FOV either side of the centre: projections sharp to about FOV / 32
_BLUR = 1 / _BAND  # how far that smears an edge, in FOVs
_MOST_SPOKES = 32
_POSITIONS = 129
_FAINTEST = 0.02  # of the brightest projection
# For curved readouts: the radii in cycles per FOV, the most samples between them, and the step in FOVs.
_RING, _MOST_SAMPLES, _WIDER = (0.3, 5.0), 400, 0.25


def solve_grid(frame: Samples, matrix: Size) -> Size:
    """The grid, with the pixels and centre of `matrix`, that holds the whole object.

    Signal outside the grid has nowhere to go but into streaks and a bright rim. Readouts that are
    not oversampled cannot show such signal, and the grid is the matrix.
    """
    if len(matrix) == 3:
        return _volume_grid(frame, matrix)
    peak = torch.view_as_real(frame.values.resolve_conj()).abs().amax().clamp_min(TINY)
    frame, index = replace(frame, values=frame.values / peak), frame.by_readout()
    trajectory = frame.points[index]
    chord = trajectory[:, -1] - trajectory[:, 0]
    direction = chord / chord.norm(dim=1, keepdim=True).clamp_min(TINY)
    across = trajectory[..., 0] * direction[:, 1:] - trajectory[..., 1] * direction[:, :1]
    straight = (across.abs().amax(1) < 2) & (chord.norm(dim=1) > 4)
    if int(straight.sum()) < 4 or trajectory.shape[1] < 8:
        one = frame.by_pattern()[0]
        width = _likeliest_width(one.values.numpy(force=True), one.points.numpy(force=True))
        return widened(matrix, (width, width))

    angle = torch.atan2(direction[:, 1], direction[:, 0]).add(1e-3).remainder(math.pi)
    order = angle.argsort(stable=True)
    order = order[straight[order]]
    chosen = order[:: math.ceil(len(order) / _MOST_SPOKES)]
    radius = (trajectory[chosen] * direction[chosen, None]).sum(-1)
    low, high = _shadows(frame.values[:, index[chosen]], radius, estimate_noise(frame))
    return widened(matrix, _width(direction[chosen], low, high))


def widened(matrix: Size, extent: Sequence[float]) -> Size:
    """The grid that spans at least `extent` FOVs along each axis."""
    return tuple(
        size if times <= 1 else fast_length(math.ceil(size * times), len(matrix))
        for size, times in zip(matrix, extent, strict=True)
    )


def _volume_grid(frame: Samples, matrix: Size) -> Size:
    """By the shadows along the spokes that pass through the centre, as far as they span each axis."""
    index = frame.by_readout()
    first, last = frame.points[index[:, 0]], frame.points[index[:, -1]]
    direction = torch.nn.functional.normalize(last - first, dim=1)
    beside = (first - direction * (first * direction).sum(1, keepdim=True)).norm(dim=1)
    chosen = ((beside < 0.75) & ((last - first).norm(dim=1) > 4)).nonzero()[:, 0]
    if len(chosen) < 4 or index.shape[1] < 8:
        return matrix
    chosen = _spread(direction, chosen)
    index, direction = index[chosen], direction[chosen]
    some = frame.only(
        torch.zeros_like(frame.readouts, dtype=torch.bool).index_fill_(0, index.flatten(), True)
    )
    peak = torch.view_as_real(some.values).abs().amax().clamp_min(TINY)
    noise = estimate_noise(replace(some, values=some.values / peak))
    radius = (frame.points[index] * direction[:, None]).sum(-1)
    widths = _width(direction, *_shadows(frame.values[:, index] / peak, radius, noise))
    spanned = (direction.abs().amax(0) > 0.7).flip(0).tolist()
    return widened(matrix, [width if known else 1 for width, known in zip(widths, spanned, strict=True)])


def _spread(direction: Tensor, numbers: Tensor) -> Tensor:
    """Of these spokes, those nearest to the axes, and then each time the one that is furthest from all."""
    direction = direction[numbers]
    chosen = direction.abs().argmax(0).tolist()
    while len(chosen) < min(_MOST_SPOKES, len(numbers)):
        chosen.append(int((direction @ direction[chosen].T).abs().amax(1).argmin()))
    return numbers[chosen]


def _likeliest_width(samples: np.ndarray, points: np.ndarray) -> float:
    """The width in FOVs of the object behind `samples` (coils, n) at any `points` (n, 2) in cycles per FOV.

    The k-space of an object of width w is a Gaussian process with the covariance sinc(w Δk). Too small a
    width cannot explain the samples, and too large a one explains anything, so their likelihood picks one.
    """
    from scipy.linalg import cho_factor, cho_solve  # Slow to import, and spokes do without.

    radius = np.hypot(*points.T)
    near = np.flatnonzero((radius > _RING[0]) & (radius < _RING[1]))
    near = np.random.default_rng(0).permutation(near[np.lexsort(points[near].round(3).T)])[:_MOST_SAMPLES]
    if len(near) < _MOST_SAMPLES // 8 or not samples[:, near].any():
        return 1.0
    values = principal_channels(samples[:, near].astype(complex), 6).T
    parts, (x, y) = np.hstack([values.real, values.imag]), points[near].astype(float).T

    def surprise(width: float) -> float:
        covariance = np.sinc(width * (x - x[:, None])) * np.sinc(width * (y - y[:, None]))
        factors = [cho_factor(covariance + noise * np.eye(len(x))) for noise in (1e-6, 1e-4, 1e-2, 1, 100)]
        return min(
            np.log(np.vdot(parts, cho_solve(each, parts))) + 2 * np.log(each[0].diagonal()).mean()
            for each in factors
        )

    width, best = 1.0, surprise(1.0)
    while width < WIDEST and (wider := surprise(width + _WIDER)) < best - 0.05:
        width, best = width + _WIDER, wider
    return width if width == 1 else min(WIDEST, width + _WIDER)  # Faint parts reach further.


def _shadows(kspace: Tensor, radius: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Where each projection begins and ends, two (spokes,) in FOVs.

    Args:
        kspace: (coils, spokes, samples).
        radius: (spokes, samples), rising along each spoke, in cycles per FOV.
        noise: the standard deviation of a sample.
    """
    # The window also ends smoothly on a half spoke. What is left then are the object's edges, which will do.
    start, end = radius[:, :1].clamp_min(-_BAND), radius[:, -1:].clamp_max(_BAND)
    place = ((radius - start) / (end - start)).clamp(0, 1)
    spacing = torch.gradient(radius, dim=1)[0]
    window = torch.sin(math.pi * place).square() * spacing
    used = (window > 1e-6).any(0)
    window, radius, kspace = window[:, used], radius[:, used], kspace[..., used]

    position = torch.linspace(-WIDEST / 2, WIDEST / 2, _POSITIONS, device=radius.device)
    phase = 2 * math.pi * radius[..., None] * position
    profile = power((kspace * window).transpose(0, 1) @ torch.complex(phase.cos(), phase.sin())).mean(1)
    # Noise in a mean over few coils has a long tail.
    floor = noise.square() * window.square().sum(1, keepdim=True) * (2 + 12 / math.sqrt(len(kspace)))
    unaliased = position.abs() * spacing[:, used].amax(1, keepdim=True) <= 0.501
    lit = (profile > torch.maximum(floor, _FAINTEST**2 * profile.max())) & unaliased
    low = torch.where(lit, position, math.inf).amin(1)
    high = torch.where(lit, position, -math.inf).amax(1)
    # A shadow that reaches the end of the widest grid may go on; one with nothing in it bounds nothing.
    dark = ~lit.any(1)
    open_low, open_high = dark | (low <= position[1]), dark | (high >= position[-2])
    if bool(dark.all()):
        return torch.zeros_like(low), torch.zeros_like(high)
    return low.masked_fill(open_low, -WIDEST), high.masked_fill(open_high, WIDEST)


def _width(direction: Tensor, low: Tensor, high: Tensor) -> list[float]:
    """The centred box ([z,] y, x), in FOVs, round all that lies in every shadow. `direction` has x first."""
    axes = direction.shape[1]
    axis = torch.linspace(-WIDEST / 2, WIDEST / 2, _POSITIONS // (axes - 1) | 1, device=direction.device)
    places = torch.cartesian_prod(*[axis] * axes)
    along = direction @ places.T
    inside = torch.minimum(along - low[:, None], high[:, None] - along).amin(0) >= 0
    box = inside.view([len(axis)] * axes)
    reaches = [float((axis.abs() * box.movedim(n, 0).flatten(1).any(1)).max()) for n in reversed(range(axes))]
    # An object that just fills the FOV seems wider by the blur.
    return [1.0 if reach <= 0.5 + 1.5 * _BLUR else 2 * reach for reach in reaches]
