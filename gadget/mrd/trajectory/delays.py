"""Move the spokes to where the gradients' delays put them."""

import numpy as np

from gadget.mrd.findings import Findings
from gadget.mrd.trajectory.spokes import Spokes
from ir2d2_core.calibration.delays import MIN_REACH, displacement, estimate_delays


def correct_delays(
    spokes: Spokes, points: np.ndarray, chosen: tuple[float, float, float] | None, findings: Findings
) -> np.ndarray:
    """`points` (all samples, 2) with the `chosen` delays (xx, yy, xy in samples), or those in the data."""
    if chosen is not None and not any(chosen):
        findings.note("gradient_delays", "not corrected", "set")
        return points
    centres = spokes.argmin(points[:, 0] ** 2 + points[:, 1] ** 2)
    steps = _steps(spokes, points, centres)
    if steps is None:
        findings.note("gradient_delays", "not corrected: not straight, evenly sampled spokes", "default")
        if chosen is not None:
            findings.warn(
                "trajectory.delays is ignored: the readouts are not straight, evenly sampled spokes."
            )
        return points
    if chosen is not None:
        delays = np.array(chosen)
    else:
        window, offsets = spokes.window(centres)
        if min(-offsets[0], offsets[-1]) < MIN_REACH:
            findings.note("gradient_delays", "not corrected: the spokes do not cross the centre", "default")
            return points
        delays = estimate_delays(window, offsets, points[spokes.starts + centres], steps)
    text = "{:.2f}, {:.2f}, {:.2f} samples (xx, yy, xy)".format(*delays) if delays.any() else "none"
    findings.note("gradient_delays", text, "detected" if chosen is None else "set")
    return points + spokes.each(displacement(delays, steps))


def _steps(spokes: Spokes, points: np.ndarray, centres: np.ndarray) -> np.ndarray | None:
    """Each spoke's step (spokes, 2) from sample to sample, if all are straight and steady near the centre."""
    span = 2 * MIN_REACH
    if spokes.lengths.min() <= span:
        return None
    first = spokes.starts + np.clip(centres - MIN_REACH, 0, spokes.lengths - 1 - span)
    moves = np.diff(points[first[:, None] + np.arange(span + 1)], axis=1)
    steps = moves.mean(axis=1)
    wobble = np.linalg.norm(moves - steps[:, None], axis=-1).max(axis=1)
    size = np.linalg.norm(steps, axis=-1)
    x, y = (points - spokes.each(points[first])).T
    aside = np.maximum.reduceat(
        np.abs(x * spokes.each(steps[:, 1]) - y * spokes.each(steps[:, 0])), spokes.starts
    )
    return steps if (wobble < 0.05 * size).all() and (aside < 2 * size**2).all() else None
