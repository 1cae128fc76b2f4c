"""Stored coordinates: what their columns hold, and in which unit. The format fixes neither."""

import math

import numpy as np

from gadget.mrd.findings import Findings
from gadget.mrd.grid import Grid
from gadget.mrd.readouts import Readout
from ir2d2_core.errors import InputError
from ir2d2_core.trajectory import Spokes

_EDGE_TOLERANCE = 0.15  # As a log ratio: discarded samples and ramps shorten a spoke.
_EXACT = 0.02
PER_PIXEL = ("cycles/pixel", "kmax", "rad/pixel")
PER_FOV = ("cycles/fov", "cycles/encoded-fov")
_IGNORE = "Set trajectory.angle to ignore them."


def stored_trajectory(
    partitions: list[list[Readout]],
    readouts: list[Readout],
    spokes: Spokes,
    grid: Grid,
    units: str | None,
    findings: Findings,
) -> np.ndarray:
    """(partitions, all samples, 2) as (kx, ky), both in cycles per field of view along x.

    What the coordinates mean is read from `readouts`, whose data are `spokes`.
    """
    stored = np.concatenate([readout.coordinates for readout in readouts]).astype(float)
    points = stored[:, :2]
    radius = np.sqrt(points[:, 0] ** 2 + points[:, 1] ** 2)
    steps = np.delete(np.diff(points, axis=0), spokes.starts[1:] - 1, axis=0)
    _check_is_2d(steps)
    check_peak_is_central(radius, spokes)

    scales = unit_scales(grid, None if units else float(np.median(np.hypot(*steps.T))))
    farthest = spokes.argmin(-radius)
    outer = points[np.concatenate([spokes.starts + end for end in (0, spokes.lengths - 1, farthest)])]
    aspect = _aspect(points[spokes.starts + farthest], points)
    name = units or _detect_unit(outer, scales, grid, aspect, findings)
    findings.note("trajectory", "coordinates", "stored")
    findings.note("trajectory_units", name, "set" if units else "detected")
    pixel = grid.fov_x / grid.nx, grid.fov_y / grid.ny
    if (
        name in PER_PIXEL
        and not units
        and abs(math.log(aspect * pixel[0] / pixel[1])) > max(_EDGE_TOLERANCE, abs(math.log(aspect)) + _EXACT)
    ):
        findings.warn(
            f"The matrix of {grid.nx} x {grid.ny} gives pixels of {pixel[0]:.3g} x {pixel[1]:.3g} mm, so the "
            "spokes are taken to reach further along one axis. If the image is stretched, set matrix or "
            f"field_of_view; if not, set trajectory.units={name}."
        )
    if len(partitions) > 1:
        findings.note("partition_turn", "each has spokes of its own", "stored")
    points = np.array(
        [np.concatenate([line.coordinates[:, :2] for line in lines]) for lines in partitions], float
    )
    points = points * scales[name] * [1, _y_factor(name, grid, aspect)]
    check_reach(name, float(np.abs(points).max()), grid)
    return points


def check_reach(name: str, cycles: float, grid: Grid) -> None:
    """Refuse a unit in which the coordinates end far from the edge, at so many `cycles` per field of view."""
    reach = cycles / (grid.band / 2)
    if not 0.2 < reach < 5:
        raise InputError(
            f"Read as {name}, the trajectory reaches {reach:.2g} times the edge of k-space. "
            "Check matrix, field_of_view and trajectory.units, or leave the last at auto."
        )


def unit_scales(grid: Grid, step: float | None = None) -> dict[str, float]:
    """For each unit, the factor to cycles per field of view. Of those that agree, the first is reported.

    `step` is the usual one from sample to sample, as stored, if the unit is to be detected.
    """
    # A header may hide the oversampling that the writer of the coordinates knew of.
    oversampling = grid.encoded_ratio if grid.encoded_ratio > 1.01 else 2.0
    scales = {
        "cycles/pixel": grid.band,
        "kmax": grid.band / 2,
        "rad/pixel": grid.band / (2 * math.pi),
        "cycles/fov": 1.0,
        "cycles/encoded-fov": 1 / oversampling,
        "1/m": grid.fov_x / 1000,
        "rad/m": grid.fov_x / (2000 * math.pi),
        "1/mm": grid.fov_x,
        "rad/mm": grid.fov_x / (2 * math.pi),
    }
    # With nothing in the header, only one cycle per sample tells hidden oversampling from a finer resolution.
    if step is not None and grid.encoded_ratio <= 1.01 and not 0.7 < step < 1.15:
        del scales["cycles/encoded-fov"]
    return scales


def _y_factor(unit: str, grid: Grid, aspect: float) -> float:
    """What ky needs on top of the unit's factor along x, given the trajectory's height over its width."""
    if unit in PER_PIXEL:
        return (grid.ny / grid.fov_y) / (grid.nx / grid.fov_x)
    # Each axis counts cycles in its own field of view, unless a circle shows that both use that along x.
    if unit in PER_FOV and abs(math.log(aspect * grid.nx / grid.ny)) <= abs(math.log(aspect)):
        return grid.fov_x / grid.fov_y
    return 1.0


def _aspect(tips: np.ndarray, points: np.ndarray) -> float:
    """Height over width of the ellipse through the readouts' `tips`, or failing that, of all `points`."""
    squares = np.square(tips / np.abs(tips).max())
    (along_x, along_y), _, rank, _ = np.linalg.lstsq(squares, np.ones(len(tips)), rcond=0.05)
    if rank == 2 and min(along_x, along_y) > 0:
        return math.sqrt(along_x / along_y)
    return float(np.abs(points[:, 1]).max() / np.abs(points[:, 0]).max())


def _detect_unit(
    outer: np.ndarray, scales: dict[str, float], grid: Grid, aspect: float, findings: Findings
) -> str:
    """The unit in which the `outer` points of the readouts lie on the edge of k-space."""
    half = np.array([grid.band, grid.band * (grid.ny / grid.fov_y) / (grid.nx / grid.fov_x)]) / 2
    factors = np.array([[scale, scale * _y_factor(name, grid, aspect)] for name, scale in scales.items()])
    x, y = np.abs(outer[:, None] * factors / half).T
    # The edge is a circle or an ellipse for spokes, and a square for what fills the corners.
    edges = np.max([np.hypot(x, y * half[1] / half[0]), np.hypot(x, y), np.maximum(x, y)], axis=2)
    misses = dict(zip(scales, np.abs(np.log(edges)).min(0).tolist(), strict=True))
    return chosen_unit(misses, scales, grid, np.hypot(*outer.T).max(), findings)


def chosen_unit(
    misses: dict[str, float], scales: dict[str, float], grid: Grid, end: float, findings: Findings
) -> str:
    """The unit that `misses` the edge least, as a log ratio. As stored, the trajectory reaches to `end`."""
    least = min(misses.values())
    if least > _EDGE_TOLERANCE:
        raise InputError(
            f"The stored trajectory ends at {end:.4g}, which is not the edge of a "
            f"{grid.nx} matrix in any known unit. Set trajectory.units ({', '.join(unit_scales(grid))}). "
            "If the header is wrong, set matrix or field_of_view."
        )
    # The usual units come first, and win unless a rarer one fits clearly better.
    best = next(name for name, miss in misses.items() if miss <= least + _EXACT)
    rivals = [
        name
        for name, miss in misses.items()
        if miss <= misses[best] + _EXACT and abs(math.log(scales[name] / scales[best])) > _EXACT / 2
    ]
    if rivals or misses[best] > _EDGE_TOLERANCE / 2:
        findings.warn(
            f"The unit of the trajectory is taken to be {best}, but it is not a clear match. "
            "If sizes in the image are off, set trajectory.units."
        )
    return best


def _check_is_2d(steps: np.ndarray) -> None:
    moves = steps[:, 0] + 1j * steps[:, 1]
    moves = moves[moves != 0]
    if 2 * len(moves) <= len(steps):
        raise InputError(
            "The stored coordinates stand still during the readouts, so they are not positions in k-space "
            f"(gradient waveforms?). {_IGNORE}"
        )
    # Doubling the angle makes opposite directions agree, as in EPI.
    if abs(np.mean((moves / np.abs(moves)) ** 2)) > 0.9:
        raise InputError(
            "The stored readouts are all parallel: these are Cartesian or EPI data, or a single spoke. "
            "If the scan is radial and its coordinates are wrong, set trajectory.angle."
        )


def check_peak_is_central(radius: np.ndarray, spokes: Spokes) -> None:
    power = spokes.power()
    peak = power.argmax()
    central = power[radius < 0.25 * radius.max()]
    # A spike may outdo the centre, but only on one or two spokes.
    strong = np.maximum.reduceat(power, spokes.starts) > 20 * (central.max() if central.size else 0)
    if power[peak] > 50 * power.mean() and 2 * strong.sum() > len(strong):
        raise InputError(
            "The signal does not peak where the stored coordinates have the centre of k-space, "
            f"so they do not describe these data. {_IGNORE}"
        )
