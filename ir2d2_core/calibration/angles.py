"""Find the step between spokes from the data alone.

The data cannot tell where the first spoke points, nor which way the spokes turn. We therefore report a step
between 0 and 180°; spokes that alternate in direction are such a step too (180° less their own).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ir2d2_core.calibration.angles_fit import CentreModel, Fit

MIN_SPOKES = 8

_MAX_MISFIT = 0.1
_MISFIT_PER_READING = 0.0005  # The fewer spokes and coils, the likelier a fair fit by chance.
_MAX_TURN_ERROR = np.radians(3)
# Spokes are off their scheme if moving them by more than this would remove most of the misfit.
_MAX_SCATTER, _MAX_SCATTER_SHARE = np.radians(1), 0.6
_MAX_GAP = np.radians(60)  # Wrong steps can hide their misfit in a wedge that they leave empty.
_CLEAR_LEAD = 3.0  # A different scheme must fit this many times worse.
_SAME = np.radians(12)  # Schemes whose spokes all lie closer than this are one scheme, more or less refined.
_FLOOR = 1e-4  # Misfits below this come from the model and say nothing about the angles.
_PEAKS, _FINALISTS = 3, 8


@dataclass(frozen=True, eq=False)
class Scheme:
    step: float  # Degrees per index.
    name: str | None  # As in `named_step`, if the step is a known one.
    index: np.ndarray  # (spokes,)
    flipped: np.ndarray | None  # (spokes,): those turned by 180° to fold them into a half plane.

    @property
    def angles(self) -> np.ndarray:
        """(spokes,) in radians."""
        return np.radians(self.index * self.step) + (0 if self.flipped is None else np.pi * self.flipped)


def named_step(name: str, spokes: int) -> float:
    """Degrees for "golden", "tiny-golden-N" (Wundrak et al., IEEE TMI 34:1262), "even-180" or "even-360"."""
    number = 1 if name == "golden" else int(name.rpartition("-")[2])
    return number / spokes if name.startswith("even") else 180 / ((1 + 5**0.5) / 2 + number - 1)


def find_scheme(
    model: CentreModel, indices: Sequence[np.ndarray], backwards: np.ndarray, fold: bool | None = None
) -> Scheme | None:
    """The constant step that clearly fits the data, or None.

    Args:
        model: the frame's data.
        indices: ways to number the spokes, each (spokes,), the likeliest first.
        backwards: (spokes,), true for spokes known to run against their angle.
        fold: whether angles are folded into 180°; None tries both.
    """
    guesses = [guess for index in indices for guess in _guesses(model, index, backwards, fold)]
    if not (guesses and model.may_be_radial):
        return None
    (best, fit), *rivals = _finalists(model, guesses, backwards)
    is_clear = (
        is_good(fit)
        and fit.misfit < _MISFIT_PER_READING * model.readings
        and fit.turn_error < _MAX_TURN_ERROR
        and _widest_gap(best) < _MAX_GAP
        and all(rival.misfit > _CLEAR_LEAD * (fit.misfit + _FLOOR) for _, rival in rivals)
    )
    if not is_clear:
        return None

    # The same spokes may be described by several indices, folded or not: take the plainest description.
    for guess in sorted((g for g in guesses if g.name), key=lambda g: _rank(g, indices)):
        # Tiny golden steps lie close together, so one of them is always near.
        is_near = _alike(guess, best, _SAME / 6 if "tiny" in str(guess.name) else _SAME)
        if is_near and _fits_as_well(model.fit(guess.angles + np.pi * backwards), fit, len(backwards)):
            return guess if guess.flipped is None else folded(model, guess, backwards)
    for index in indices:
        plain = Scheme(_step_of(best, index), None, index, None)
        if fold is not True and _alike(plain, best, np.radians(0.01)):
            return plain
    return best if best.flipped is None else folded(model, best, backwards)


def _finalists(model: CentreModel, guesses: list[Scheme], backwards: np.ndarray) -> list[tuple[Scheme, Fit]]:
    """The most promising guesses with their steps refined: the best, then those that differ from it."""
    turn = np.pi * backwards

    def refine(guess: Scheme) -> tuple[Scheme, Fit]:
        fit = model.fit(guess.angles + turn, guess.index)
        scheme = Scheme(guess.step + float(np.degrees(fit.step_change)), None, guess.index, None)
        return scheme if guess.flipped is None else _roughly_folded(model, scheme, backwards)[0], fit

    tried: list[Scheme] = []
    for n in np.argsort(model.rough_misfits(np.array([g.angles for g in guesses]) + turn), kind="stable"):
        if len(tried) < _FINALISTS and not any(_alike(guesses[n], other, 3 * _SAME) for other in tried):
            tried.append(guesses[n])
    refined = sorted(map(refine, tried), key=lambda pair: pair[1].misfit)
    # If the echo's centre was misjudged, the first harmonic passes for the second one of half the step.
    leader = refined[0][0]
    refined.append(refine(Scheme(abs((2 * leader.step + 180) % 360 - 180), None, leader.index, None)))
    best, *others = sorted(refined, key=lambda pair: pair[1].misfit)
    return [best, *(pair for pair in others if not _alike(pair[0], best[0]))]


def is_good(fit: Fit) -> bool:
    """Whether the angles behind `fit` can be trusted for an image."""
    is_off = fit.scatter > _MAX_SCATTER and fit.scatter_share > _MAX_SCATTER_SHARE
    return fit.misfit < _MAX_MISFIT and not is_off


def _fits_as_well(fit: Fit, best: Fit, spokes: int) -> bool:
    """Whether `fit` trails `best` by no more than three standard errors, with one error to each spoke."""
    return fit.misfit <= best.misfit * (1 + 9 / min(spokes, 36)) + _FLOOR / 10


def folded(model: CentreModel, scheme: Scheme, backwards: np.ndarray) -> Scheme:
    """`scheme` with its angles folded into the half plane that the data show."""
    choices = _roughly_folded(model, scheme, backwards)
    if model.values.shape[2] > 2:
        return choices[0]
    # With one or two coils, a spoke next to the fold may have almost no slope to tell its direction by.
    return min(choices, key=lambda choice: model.fit(choice.angles + np.pi * backwards).misfit)


def _roughly_folded(model: CentreModel, scheme: Scheme, backwards: np.ndarray) -> list[Scheme]:
    """The likeliest fold and its two neighbours. The slope at the centre changes sign with the direction."""
    angles = np.radians(scheme.index * scheme.step) + 1e-9
    slopes = (model.values[:, -1] - model.values[:, 0]) * np.where(backwards, -1, 1)[:, None]
    lines = angles % np.pi
    basis = np.linalg.qr(np.column_stack([np.cos(lines), np.sin(lines)]))[0]
    order = np.argsort(lines, kind="stable")
    sums = np.cumsum((basis[:, :, None] * slopes[:, None])[order], axis=0)
    best = np.square(np.abs(sums[-1] - 2 * sums)).sum(axis=(1, 2)).argmax()
    choices = []
    for last in (best + np.array([0, -1, 1])) % len(order):
        flipped = np.floor(angles / np.pi) % 2 == 1
        flipped[order[: last + 1]] ^= True
        choices.append(replace(scheme, flipped=flipped ^ flipped[np.abs(angles).argmin()]))
    return choices


def _guesses(
    model: CentreModel, index: np.ndarray, backwards: np.ndarray, fold: bool | None
) -> Iterator[Scheme]:
    if len(np.unique(index)) < MIN_SPOKES:
        return
    span = int(np.ptp(index)) + 1
    spectrum = _spectrum(model, index - index.min(), backwards)
    is_peak = (spectrum >= np.roll(spectrum, 1)) & (spectrum >= np.roll(spectrum, -1))
    bins = is_peak[1 : len(spectrum) // 2 + 1].nonzero()[0] + 1
    peaks = 360 / len(spectrum) * bins[np.argsort(-spectrum[bins], kind="stable")[:_PEAKS]]
    # A peak is the first or the second harmonic of the angle. Less than two turns make no clear peak.
    slow = np.arange(160, 560, 40) / span
    found = np.concatenate([peaks, peaks / 2, 180 - peaks / 2, slow, 180 - slow])
    known = [(step, name) for name, step in _known_steps(span).items() if abs(found - step).min() * span < 90]
    for step, name in [*known, *((float(step), None) for step in found if 0 < step < 180)]:
        if fold is not True:
            yield Scheme(step, name, index, None)
        # Folded, a step and 180° less that step are mirror images, so one of the two is enough.
        is_plainer = name == "golden" or (step < 90 and name != "tiny-golden-2")
        if fold is not False and model.crosses_centre and is_plainer:
            yield _roughly_folded(model, Scheme(step, name, index, None), backwards)[0]


def _known_steps(spokes: int) -> dict[str, float]:
    names = ("golden", *(f"tiny-golden-{n}" for n in range(2, 21)), "even-180", "even-360")
    steps = {name: named_step(name, spokes) for name in names}
    alternating = {f"{name}, alternating": 180 - steps[name] for name in names[2:]}
    return steps | alternating | {"golden over 360°": 360 - 2 * steps["golden"]}


def _spectrum(model: CentreModel, index: np.ndarray, backwards: np.ndarray) -> np.ndarray:
    """The power of the variation between spokes at each step from 0 to 360°."""
    values = np.where(backwards[:, None, None], model.values[:, ::-1], model.values)
    features = (values - values.mean(axis=0)).reshape(len(index), -1)
    features = features @ np.linalg.eigh(features.conj().T @ features)[1][:, -6:]
    series = np.zeros((index.max() + 1, features.shape[1]), complex)
    np.add.at(series, index, features)
    size = 1 << int(np.ceil(np.log2(len(series) * (16 if len(series) < 4096 else 4))))
    power = np.square(np.abs(np.fft.fft(series, size, axis=0))).sum(axis=1)
    return power + np.roll(power[::-1], 1)


def _alike(one: Scheme, other: Scheme, tolerance: float = _SAME) -> bool:
    """Whether the spokes of the two coincide after some turn or mirroring."""
    # Two folds may differ in the few spokes next to them, so only their lines are compared.
    times = 1 if one.flipped is None or other.flipped is None else 2
    for sense in (1, -1):
        offsets = np.exp(1j * times * (one.angles - sense * other.angles))
        if abs(offsets.mean()) > 0.3 and np.abs(np.angle(offsets / offsets.mean())).max() < times * tolerance:
            return True
    return False


def _widest_gap(scheme: Scheme) -> float:
    lines = np.sort(scheme.angles % np.pi)
    return float(np.diff(lines, append=lines[0] + np.pi).max())


def _rank(scheme: Scheme, indices: Sequence[np.ndarray]) -> tuple[bool, bool, bool, int]:
    position = next(n for n, index in enumerate(indices) if index is scheme.index)
    return scheme.flipped is not None, scheme.name != "golden", "tiny" in str(scheme.name), position


def _step_of(scheme: Scheme, index: np.ndarray) -> float:
    """The step from 0 to 180° between two spokes that are neighbours under `index`, if there are any."""
    order = np.argsort(index, kind="stable")
    gap = np.argmax(np.diff(index[order]) == 1)
    return float(abs(np.angle(np.exp(1j * np.diff(scheme.angles[order])[gap]), deg=True)))
