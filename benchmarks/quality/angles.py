"""How often the step between spokes is found, refused or wrong in hard scans without coordinates.

The scans are analytic, with few coils, noise, gradient delays, a transient and eddy currents. Those without
a constant step must be refused.
"""

from collections import Counter

import numpy as np

from benchmarks.table import Table, figure
from gadget.mrd.frames.intake import planned_frames
from gadget.mrd.frames.planner import PlannedFrame
from gadget.settings import Settings
from ir2d2_core import InputError
from tests.support.scans import GOLDEN, Scan, complex_noise, header_xml, lines, phantom_kspace, radial

MATRIX, SCANS, SEED = 32, 720, 2
WRONG_DEGREES = 3  # Of any spoke, after the best turn or mirroring.


def angles_of(generator: np.random.Generator, is_valid: bool) -> np.ndarray:
    """(spokes,) in degrees."""
    count = int(generator.choice([13, 21, 34, 48, 89, 200]))
    index = np.arange(count)
    if is_valid:
        steps = [
            GOLDEN,
            GOLDEN,
            180 - GOLDEN,
            23.628143,
            180 / count,
            360 / count,
            generator.uniform(15, 165),
        ]
        degrees = index * generator.choice(steps) * generator.choice([-1, 1])
        degrees = degrees % 180 if generator.random() < 0.15 else degrees
    else:
        degrees = [
            generator.uniform(0, 360, count),
            generator.permutation(count) * 180 / count,
            index * GOLDEN + generator.normal(0, 8, count),
            index * GOLDEN + 40 * (index >= count // 2),
            index % 4 * 45 + index // 4 * 180 / count,
        ][generator.integers(5)]
    return degrees + generator.uniform(0, 360)


def scan_of(generator: np.random.Generator, degrees: np.ndarray) -> tuple[Scan, int]:
    """The scan, and its coils. Its noise is a share of the peak of k-space."""
    coils, noise = int(generator.choice([1, 1, 2, 2, 4, 8])), generator.choice([0.0003, 0.003, 0.01, 0.03])
    body = (1, *generator.normal(0, 0.04, 2), *generator.uniform(0.22, 0.42, 2), generator.uniform(0, 180))
    organs = generator.uniform([-0.6, -0.2, -0.2, 0.03, 0.03, 0], [1, 0.2, 0.2, 0.15, 0.15, 180], (4, 6))
    delays = (generator.uniform(-1, 1) + generator.normal(0, 0.15, 3)) * [1, 1, 0] * generator.integers(2)
    points = radial(degrees, 2 * MATRIX, delays=delays)
    transient = 1 + 0.3 * generator.integers(2) * np.exp(-np.arange(len(degrees)) / 20)
    gains = transient * np.exp(0.2j * generator.integers(2) * np.cos(np.radians(degrees)))
    kspace = phantom_kspace(points, coils, MATRIX, [body, *organs]) * gains[:, None]
    kspace += complex_noise(kspace.shape, noise * np.abs(kspace).max(), generator.integers(2**31))
    return Scan(lines(kspace.astype(np.complex64)), header_xml((MATRIX, MATRIX, 1))), coils


def outcome_of(scan: Scan, degrees: np.ndarray) -> str:
    try:
        items = list(planned_frames(scan.header, scan.acquisitions, Settings()))
    except InputError:
        return "refused"
    (frame,) = (item for item in items if isinstance(item, PlannedFrame))
    found = (frame.trajectory[0, :, -1] - frame.trajectory[0, :, 0]) @ [1, 1j]
    if len(found) != len(degrees):
        return "wrong"
    turns = [found * np.exp(1j * sense * np.radians(degrees)) for sense in (1, -1)]
    worst = min(np.abs(np.angle(turn * turn.mean().conj(), deg=True)).max() for turn in turns)
    return "right" if worst < WRONG_DEGREES else "wrong"


def angles(given):
    rows = "A constant step, one coil", "A constant step, 2 to 8 coils", "No constant step"
    table, tallies = Table(["Scans", "Right", "Refused", "Wrong"]), [Counter() for _ in rows]
    for number in range(SCANS):
        generator, is_valid = np.random.default_rng([SEED, number]), number % 3 > 0
        degrees = angles_of(generator, is_valid)
        scan, coils = scan_of(generator, degrees)
        tallies[coils > 1 if is_valid else 2][outcome_of(scan, degrees)] += 1
    for name, tally in zip(rows, tallies, strict=True):
        table.row(name, *(figure("{:.0f}", tally[each]) for each in ("right", "refused", "wrong")))
    table.aim("Constant steps that are found wrong", tallies[0]["wrong"] + tallies[1]["wrong"], most=0)
    return table
