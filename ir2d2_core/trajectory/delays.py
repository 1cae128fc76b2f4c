"""Gradient delays from the places where spokes cross (RING).

Rosenzweig, Holme and Uecker, Magn Reson Med 81:1898 (2019). Delays move a spoke with the step d between its
samples by S d, for one symmetric matrix S. Two spokes measure the same value where they cross, and S decides
where that is. The paper finds each crossing and then fits S; we fit S to all crossings at once, which also
works with a single coil, and which yields the estimate's error.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ir2d2_core.trajectory.spoke_phases import Gains, is_one_sweep
from ir2d2_core.trajectory.spokes import principal_channels, spread

MIN_REACH = 5  # Samples needed on either side of the centre.

_MIN_PAIRS = 5
_MAX_DELAY = 4.0
_MAX_SPOKES = 48
_MAX_GROUP_SPOKES = 96
_REFERENCE_SPOKES = 16
_MAX_COILS = 8
_PARTNER_ANGLES = np.radians([60, 90, 120])
_FINE = 20  # Interpolated points per sample.
_SIGNIFICANT = 30.0  # Squared standard errors. Noisy scans without delays seldom reach this.
_NEGLIGIBLE = 0.01
_LIT = 0.1  # Of the peak's power. The spokes cross near the peak.


class CentralSamples(NamedTuple):
    """One frame's samples around the centre of k-space."""

    window: np.ndarray  # (coils, spokes, n)
    offsets: (
        np.ndarray
    )  # (n,), whole-numbered places along the spoke, reaching `MIN_REACH` on either side of 0.
    origins: np.ndarray  # (spokes, 2), the nominal (kx, ky) of place 0, in any unit.
    steps: np.ndarray  # (spokes, 2), the nominal step from sample to sample, in the same unit.


def displacement(delays: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """How far `delays` (xx, yy, xy in samples) move spokes whose samples lie `steps` (spokes, 2) apart."""
    xx, yy, xy = delays
    return steps @ np.array([[xx, xy], [xy, yy]])


def interpolate(window: np.ndarray, offsets: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`window` (..., n), sampled at the whole numbers `offsets` (n,), at `positions` (m,): (..., m)."""
    kernel = _windowed_sinc(tuple(offsets.tolist()), tuple(positions.tolist()), window.dtype)
    return (window.reshape(-1, len(offsets)) @ kernel).reshape(*window.shape[:-1], len(positions))


@lru_cache(maxsize=4)
def _windowed_sinc(offsets: tuple[int, ...], positions: tuple[float, ...], kind: np.dtype) -> np.ndarray:
    distance, reach = np.array(positions) - np.array(offsets)[:, None], min(-offsets[0], offsets[-1]) + 1
    return (np.sinc(distance) * np.cos(np.pi / 2 * np.clip(distance / reach, -1, 1)) ** 2).astype(kind)


def common_delay(window: np.ndarray, offsets: np.ndarray) -> float:
    """The delay in samples that all spokes share, from where they agree best. Needs no angles.

    `window` is (coils, spokes, n) at the sample `offsets` (n,) from the nominal centre.
    """
    reach = min(_MAX_DELAY, -offsets[0] - 2, offsets[-1] - 2)
    positions = np.arange(-reach * 10, reach * 10 + 1) / 10
    values = interpolate(window[:, spread(window.shape[1], _MAX_SPOKES)], offsets, positions)
    shared = np.square(np.abs(values.mean(axis=1))).sum(axis=0)
    total = np.square(np.abs(values)).mean(axis=1).sum(axis=0)
    if not total.any():
        return 0.0
    if shared.max() < 0.5 * total.max():  # Each spoke has a phase of its own, which must not count.
        by_place = principal_channels(values, _MAX_COILS).transpose(2, 1, 0)
        usual = np.linalg.svd(by_place, full_matrices=False)[2][:, 0]
        shared = np.square(np.abs(by_place @ usual.conj()[..., None]).mean(axis=(1, 2)))
    # The floor keeps a ring on which a round object's spokes also agree from beating the centre.
    return -float(positions[np.argmax(shared / (total - shared + 0.01 * total.max()))])


def estimate_delays(frames: Sequence[CentralSamples], *, free_phases: bool = False) -> np.ndarray:
    """The delays (xx, yy, xy) in samples that the frames share; zeros unless they show them beyond doubt.

    With `free_phases`, each spoke may have a phase of its own, which is fitted along with them.
    """
    none = np.zeros(3)
    if not (frames := [frame for frame in frames if frame.window.any()]):
        return none
    joined, pairs = _joined(frames)
    if len(pairs) < _MIN_PAIRS:
        return none
    crossings, spokes = _Crossings(joined, pairs), len(joined.steps)
    delays = crossings.best_common_delay(free_phases) * np.array([1.0, 1.0, 0.0])
    members = np.eye(spokes, spokes * free_phases)[pairs]  # (pairs, 2, free phases)

    def linearised(delays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values (pairs, 2, coils), their mismatch (pairs, coils) and its slopes with all unknowns."""
        values, slopes = crossings.at(delays)
        if free_phases:
            turns = _agreeing_turns(values, pairs, spokes)[pairs]
            values, slopes = values * turns[..., None], slopes * turns[..., None, None]
        slopes = np.concatenate([slopes, 1j * values[..., None] * members[:, :, None]], axis=-1)
        differences = values[:, 0] - values[:, 1], slopes[:, 0] - slopes[:, 1]
        return values, *_discount_gains(values.sum(axis=1), *differences)

    for _ in range(12):
        values, mismatch, slopes = linearised(delays)
        power = np.square(np.abs(mismatch)).sum(axis=1)
        # Spokes out of the steady state, or hit by a spike, count less.
        weights = 1 / (power + np.median(power) + 1e-12)
        weighted = (weights[:, None, None] * slopes.conj()).reshape(mismatch.size, -1).T
        normal, gradient = without_nuisance(
            (weighted @ slopes.reshape(mismatch.size, -1)).real, (weighted @ mismatch.ravel()).real
        )
        change = -np.linalg.lstsq(normal, gradient, rcond=1e-6)[0]
        delays = delays + np.clip(change, -0.5, 0.5)
        if np.abs(change).max() < 1e-3:
            break

    # Pairs share spokes, so there are only as many independent errors as spokes.
    freedom = max(1, (2 * len(joined.window) - free_phases) * min(len(pairs), spokes) - 3)
    evidence = delays @ normal @ delays / ((weights * power).sum() / freedom + 1e-12)
    # Noise has slopes too, so the spokes must also agree that much better than they do without delays.
    before, floor = np.square(np.abs(linearised(none)[1])).sum(axis=1), np.median(power) + 1e-12
    evidence = min(evidence, freedom * np.expm1(np.log((before + floor) / (power + floor)).mean()))
    # An object that changes during one sweep passes for a delay, but for one that explains little.
    is_sweep = len(frames[0].steps) > _MIN_PAIRS and is_one_sweep(np.arctan2(*frames[0].steps.T))
    needed = max(_SIGNIFICANT, freedom * is_sweep)
    signal = np.square(np.abs(values)).sum(axis=2).mean()
    agreement = np.median(power) < 0.5 * signal and signal > _LIT * crossings.peak_power
    is_real = agreement and evidence > needed and _NEGLIGIBLE < np.abs(delays).max() < crossings.reach
    return delays if is_real else none


def without_nuisance(normal: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations (n, n) and (n,) for the three delays alone, with all later unknowns left free."""
    if len(normal) == 3:
        return normal, gradient
    rest = normal[3:, 3:] + (1e-9 * np.trace(normal[3:, 3:]) + 1e-30) * np.eye(len(normal) - 3)
    coupling = np.linalg.solve(rest, normal[3:, :3]).T
    return normal[:3, :3] - coupling @ normal[3:, :3], gradient[:3] - coupling @ gradient[3:]


def gains_at_crossings(frame: CentralSamples, delays: np.ndarray) -> Gains | None:
    """The factor on each spoke that makes it agree with those it crosses. None if too few cross."""
    angles = np.arctan2(frame.steps[:, 1], frame.steps[:, 0])
    references = spread(len(angles), _REFERENCE_SPOKES, angles)
    is_steep = np.abs(np.sin(angles[:, None] - angles[references])) > 0.49
    if not (frame.window.any() and is_steep.any(axis=1).all()):
        return None
    spoke, place = is_steep.nonzero()
    values = _Crossings(frame, np.column_stack([spoke, references[place]])).at(delays)[0]
    own, other = values.astype(complex).transpose(1, 0, 2)
    # own / gain = other / its gain at every crossing, so the references' gains are an eigenvector.
    products = np.zeros(is_steep.shape, complex)
    products[is_steep] = (own * other.conj()).sum(axis=1)
    energy = np.bincount(spoke, np.square(np.abs(other)).sum(axis=1)) + 1e-30
    root = np.sqrt(energy[references])
    leading = np.linalg.eigh(products[references] / np.outer(root, root))[1][:, -1] / root
    gains = products @ leading / energy
    gains /= np.sqrt(np.mean(np.square(np.abs(gains)))) + 1e-30
    left = own * gains[references[place], None] - other * gains[spoke, None]
    explained = 1 - np.square(np.abs(left)).sum() / (np.square(np.abs(own - other)).sum() + 1e-30)
    power = np.square(np.abs(own)).sum(axis=1).mean() * np.abs(frame.window).max() ** 2
    return Gains(gains, angles, float(explained), float(power))


def _agreeing_turns(values: np.ndarray, pairs: np.ndarray, spokes: int) -> np.ndarray:
    """The phase factors (spokes,) that bring the `values` (pairs, 2, coils) of all pairs closest together."""
    from scipy.sparse.csgraph import connected_components  # Slow to import, and seldom needed.

    products = np.zeros((spokes, spokes), complex)
    products[pairs[:, 0], pairs[:, 1]] = (values[:, 0] * values[:, 1].conj()).sum(axis=1)
    products += products.conj().T
    count, frame = connected_components(products != 0, directed=False)
    leading = np.zeros(spokes, complex)
    for members in (np.flatnonzero(frame == number) for number in range(count)):
        leading[members] = np.linalg.eigh(products[np.ix_(members, members)])[1][:, -1]
    return np.exp(-1j * np.angle(leading))


def _joined(frames: Sequence[CentralSamples]) -> tuple[CentralSamples, np.ndarray]:
    """Spokes from across the frames, and pairs of them (pairs, 2). Only those of one frame see one object."""
    count = min(len(frames), max(1, _MAX_GROUP_SPOKES // min(len(frames[0].steps), _MAX_SPOKES)))
    frames = [frames[(2 * number + 1) * len(frames) // (2 * count)] for number in range(count)]
    shared = np.arange(max(each.offsets[0] for each in frames), min(each.offsets[-1] for each in frames) + 1)
    origins: list[np.ndarray] = []
    windows, steps, pairs = [], [], []
    for frame in frames:
        chosen = spread(len(frame.steps), _MAX_SPOKES, np.arctan2(frame.steps[:, 1], frame.steps[:, 0]))
        pairs.append(_pairs(frame.steps[chosen]) + sum(map(len, origins)))
        windows.append(frame.window[:, chosen][..., shared - frame.offsets[0]])
        origins.append(frame.origins[chosen])
        steps.append(frame.steps[chosen])
    joined = CentralSamples(
        np.concatenate(windows, axis=1), shared, np.concatenate(origins), np.concatenate(steps)
    )
    return joined, np.concatenate(pairs)


class _Crossings:
    """The values of pairs of spokes at the point where given delays make them cross."""

    def __init__(self, frame: CentralSamples, pairs: np.ndarray) -> None:
        window, offsets, origins, steps = frame
        self.reach = min(_MAX_DELAY + 2, -offsets[0] - 1, offsets[-1] - 1)
        positions = np.arange(-self.reach * _FINE, self.reach * _FINE + 1) / _FINE
        curves = interpolate(
            principal_channels(window / np.abs(window).max(), _MAX_COILS), offsets, positions
        )
        self._curves, self._pairs = curves.transpose(1, 2, 0), pairs  # (spokes, fine positions, coils)
        first, second = pairs.T
        # Solving origin + S d + t d = origin' + S d' + t' d' makes (t, t') linear in the delays.
        inverse = np.linalg.inv(np.stack([steps[first], -steps[second]], axis=-1))
        self._nominal = np.einsum("pij,pj->pi", inverse, origins[second] - origins[first])
        moves = np.stack([displacement(unit, steps[second] - steps[first]) for unit in np.eye(3)], axis=-1)
        self._per_delay = inverse @ moves  # (pairs, 2, 3)

    @property
    def peak_power(self) -> float:
        return float(np.square(np.abs(self._curves)).sum(axis=2).mean(axis=0).max())

    def best_common_delay(self, free_phases: bool) -> float:
        candidates = np.arange(2 - 2 * self.reach, 2 * self.reach - 1) / 2
        values, _ = self._at(self._nominal - candidates[:, None, None])
        power = np.square(np.abs(values)).sum(axis=(2, 3))
        mismatch = np.square(np.abs(values[:, :, 0] - values[:, :, 1])).sum(axis=2)
        if free_phases:
            mismatch = power - 2 * np.abs((values[:, :, 0] * values[:, :, 1].conj()).sum(axis=2))
        floor = 0.01 * power.max() + 1e-30
        share = ((mismatch + floor) / (power + floor)).mean(axis=1)
        # Spokes that differ in sign, as in an inversion, agree best where they have no signal.
        is_lit = power.mean(axis=1) > _LIT * power.mean(axis=1).max()
        return float(candidates[np.where(is_lit, share, np.inf).argmin()])

    def at(self, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values (pairs, 2, coils), and their slopes (pairs, 2, coils, 3) with the delays."""
        values, slopes = self._at(self._nominal + self._per_delay @ delays)
        return values, slopes[..., None] * self._per_delay[:, :, None, :]

    def _at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fine = np.clip((places + self.reach) * _FINE, 0, self._curves.shape[1] - 1.001)
        below = fine.astype(int)
        left, right = self._curves[self._pairs, below], self._curves[self._pairs, below + 1]
        return left + (right - left) * (fine - below).astype(np.float32)[..., None], (right - left) * _FINE


def _discount_gains(
    sums: np.ndarray, mismatch: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weigh down the part of each difference that a factor common to all coils would explain.

    The approach to the steady state and eddy currents give each spoke such a factor. The weight makes that
    part as large as the others, so clean data lose nothing.
    """
    coils = sums.shape[1]
    unit = sums / (np.linalg.norm(sums, axis=1, keepdims=True) + 1e-30)
    along = (unit.conj() * mismatch).sum(axis=1, keepdims=True)
    along_power = np.square(np.abs(along)).mean() + 1e-30
    across_power = np.square(np.abs(mismatch - unit * along)).sum(axis=1).mean() / max(1, coils - 1)
    discount = 1 - np.clip(across_power / along_power, 1e-4, 1) ** 0.5 if coils > 1 else 0.0
    slopes_along = unit.conj()[:, None] @ slopes
    return mismatch - discount * unit * along, slopes - discount * unit[..., None] * slopes_along


def _pairs(steps: np.ndarray) -> np.ndarray:
    """(pairs, 2): each spoke with a few others that cross it steeply."""
    angles = np.arctan2(steps[:, 1], steps[:, 0])
    between = angles - angles[:, None]
    # The small offset settles the ties of evenly spaced spokes the same way whatever the rounding.
    partners = np.cos(between[..., None] - _PARTNER_ANGLES - 1e-3).argmax(axis=1)
    pairs = np.column_stack([np.repeat(np.arange(len(steps)), len(_PARTNER_ANGLES)), partners.ravel()])
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    return pairs[np.abs(np.sin(between[pairs[:, 0], pairs[:, 1]])) > 0.5]
