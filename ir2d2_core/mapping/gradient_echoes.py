"""R2*, the field, and water and fat from gradient echoes. Times are in ms, and frequencies in kHz.

    echo = amplitude · (1 − fraction + fraction · fat(TE)) · exp((2πi field − R2*) TE)

Every second echo may have a further smooth phase, as with bipolar readouts.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ir2d2_core.mapping.fitting import Estimates, Model, Pool, parts
from ir2d2_core.mapping.pooling import OF_FRACTIONS
from ir2d2_core.mapping.smooth_field import smoothest
from ir2d2_core.mapping.surfaces import surface

_FAT_PPM = np.array([-3.80, -3.40, -2.60, -1.94, -0.39, 0.60])
_FAT_SHARES = np.array([0.087, 0.693, 0.128, 0.004, 0.039, 0.048])
_KHZ_A_PPM_AND_TESLA = 0.042577478
_MOST_NODES = {False: 4096, True: 16_384}  # Of the graph, by whether it is a volume's.
_MOST_LABELS = 256
_STIFFNESS = 0.3
_CLEARLY = 0.8  # The other sign, or a phase between odd and even echoes, must lower the misfit to this share.


@dataclass(frozen=True)
class _Train:
    times: np.ndarray
    """(echoes,)."""
    tesla: float | None
    """None leaves out fat."""

    @cached_property
    def fat(self) -> np.ndarray:
        """(echoes,), its signal beside that of water."""
        shifts = _FAT_PPM * _KHZ_A_PPM_AND_TESLA * (self.tesla or 0)
        return np.exp(2j * np.pi * self.times[:, None] * shifts) @ (_FAT_SHARES / _FAT_SHARES.sum())

    @cached_property
    def span(self) -> float:
        return float(np.ptp(self.times))

    @cached_property
    def period(self) -> float:
        """Fields that differ by this fit alike, if the echoes are evenly spaced."""
        return (len(set(self.times)) - 1) / self.span

    @cached_property
    def swap(self) -> float:
        """With a field that is wrong by this, water passes for fat."""
        return 3.4 * _KHZ_A_PPM_AND_TESLA * self.tesla if self.tesla else self.period

    @cached_property
    def is_even(self) -> bool:
        turns = (self.times - self.times[0]) * self.period
        return bool(np.abs(turns - turns.round()).max() < 0.02)

    @cached_property
    def is_odd(self) -> np.ndarray:
        """(echoes, 1)."""
        return self.times.argsort().argsort()[:, None] % 2

    @cached_property
    def fields(self) -> np.ndarray:
        """Those that are tried, with 0 in the middle."""
        reach = max(1.25 * self.period, 0.4) if self.is_even else max(0.75 * self.period, 0.4)
        half = min(math.ceil(reach * self.span * 10), _MOST_LABELS // 2)
        return np.linspace(-reach, reach, 2 * half + 1)

    def curve(self, found: np.ndarray) -> np.ndarray:
        """For R2* and 2π times the field, both times the span, the fat fraction and the odd phase."""
        times = self.times[:, None] / self.span
        mixture = 1 + found[2] * (self.fat[:, None] - 1) if self.tesla else 1
        return mixture * np.exp(1j * (found[1] * times + found[-1] * self.is_odd) - found[0] * times)

    def explained(self, data: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """The energy (fields, n) of `data` (echoes, n) that each field explains, with the best decay.

        Water and fat have one phase, which has a closed form (Bydder and others, Magn Reson Imaging 29:216).
        """
        best = np.zeros((len(fields), data.shape[1]), np.float32)
        turns = np.exp(-2j * np.pi * fields[:, None] * self.times)
        for decay in (0.1, 0.5, 1.5):
            species = np.array([np.ones(len(self.times)), self.fat][: 1 + bool(self.tesla)])
            species = species * np.exp(-decay * self.times / self.span)
            gram = (species.conj() @ species.T).real
            basis = np.linalg.solve(np.linalg.cholesky(gram + 1e-6 * np.eye(len(gram))), species)
            shares = (basis.conj()[:, None] * turns).astype(np.complex64) @ data
            np.maximum(
                best, ((shares.real**2 + shares.imag**2).sum(0) + np.abs((shares**2).sum(0))) / 2, out=best
            )
        return best


def gradient_echoes(data: np.ndarray, pool: Pool, times: np.ndarray, tesla: float | None) -> Estimates:
    """From `data` (echoes, n). `tesla` adds fat, whose several peaks are all that tells the data's sign."""
    train, few = _Train(times, tesla), data[:, :: -(-data.shape[1] // 400)]
    signs = [_odd_phase(train, few.conj() if each else few) for each in (False, True)[: 1 + bool(tesla)]]
    least = min(misfit for misfit, _ in signs)
    # What single pixels leave open, the smooth field may yet decide.
    usual, *other = (
        _fitted(train, data, pool, bool(is_conjugate), phase)
        for is_conjugate, (misfit, phase) in enumerate(signs)
        if _CLEARLY * misfit <= least
    )
    floor = 1e-5 * np.mean(np.abs(data) ** 2)
    return (
        other[0] if other and other[0].variances.mean() + floor < _CLEARLY * usual.variances.mean() else usual
    )


def _fitted(train: _Train, data: np.ndarray, pool: Pool, is_conjugate: bool, odd_phase: float) -> Estimates:
    inside, times, tesla = pool.inside, train.times, train.tesla
    data = data.conj() if is_conjugate else data
    even = data * np.exp(-1j * odd_phase * train.is_odd).astype(np.complex64)
    field = _nearest_field(train, even, _coarse_field(train, even, inside))

    free = 2 + bool(tesla)
    bounds = [(-3, 30), (-np.inf, np.inf), *[(-0.25, 1.25)] * bool(tesla), (-np.pi, np.pi)]
    model = Model(train.curve, np.ones(len(times)), np.array(bounds))
    grid = np.meshgrid([0.1, 0.5, 1.5, 4], 0, *[np.linspace(0, 1, 9)] * bool(tesla), 0)
    found = model.nearest(
        np.reshape(grid, (free + 1, -1)), even * np.exp(-2j * np.pi * field * times[:, None])
    )
    found[1], found[-1] = 2 * np.pi * field * train.span, odd_phase
    found = model.refined(found, data, free, steps=4)
    if odd_phase:
        own = model.refined(found, data, free + 1, steps=2)
        spread = model.estimates(own, data, free + 1, lambda each, _: {"phase": each[-1]}).spreads["phase"]
        found[-1] = surface(own[-1], 1 / (spread.astype(float) ** 2 + 1e-30), inside, 2)
        found = model.refined(found, data, free, steps=3)
    # R2* is by far the noisiest, and the others gain from knowing it better.
    found = model.refined(model.denoised(found, data, free, 0, pool), data, free, steps=2, first=1)
    found = model.denoised(found, data, free, 2, pool, OF_FRACTIONS) if tesla else found

    def quantities(each: np.ndarray, amplitude: np.ndarray) -> dict[str, np.ndarray]:
        rates = {"R2star": 1000 * each[0] / train.span, "field": 1000 * each[1] / (2 * np.pi * train.span)}
        mixture = {
            "water": amplitude * (1 - each[2]),
            "fat": amplitude * each[2],
            "fat_fraction": 100 * each[2],
        }
        return rates | (mixture if tesla else {})

    result = model.estimates(found, data, free, quantities)
    notes = {"phase_sign": "opposite to the usual one"} if is_conjugate else {}
    notes |= {"odd_echoes": f"{found[-1].mean():.2f} rad removed"} if odd_phase else {}
    is_plausible = result.is_plausible & (np.abs(found[2] - 0.5) < 0.74 if tesla else True)
    curves = result.curves.conj() if is_conjugate else result.curves
    return replace(result, curves=curves, is_plausible=is_plausible, notes=notes)


def _odd_phase(train: _Train, data: np.ndarray) -> tuple[float, float]:
    """The misfit of `data` (echoes, few), and the odd echoes' phase. Beyond ±π/2 it passes for a field."""
    energy = (np.abs(data) ** 2).sum(0)
    half = train.period / 2 if train.is_even else train.fields[-1]
    fields = np.linspace(-half, half, min(math.ceil(60 * half * train.span), _MOST_LABELS))

    def misfit(phase: float) -> float:
        signal = (data * np.exp(-1j * phase * train.is_odd)).astype(np.complex64)
        return float((energy - train.explained(signal, fields).max(0)).sum() + 1e-3 * energy.sum())

    phases = np.linspace(-1.5, 1.5, 21) if len(train.times) > 2 else [0.0]
    best, plain = min((misfit(each), float(each)) for each in phases), misfit(0)
    return best if best[0] < _CLEARLY * plain else (plain, 0.0)


def _coarse_field(train: _Train, data: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """A smooth field (n,), from the strongest pixel of each block."""
    is_volume, where = len(inside) > 1, np.array(np.nonzero(inside))
    block = np.ones(3, int)
    while data.shape[1] > _MOST_NODES[is_volume] * block.prod():
        block[(inside.shape / block).argmax()] += 1
    shape, energy = tuple(-(-np.array(inside.shape) // block)), (np.abs(data) ** 2).sum(0)
    order = np.argsort(-energy, kind="stable")
    cells, first = np.unique(
        np.ravel_multi_index(tuple(where // block[:, None]), shape)[order], return_index=True
    )
    chosen, nodes = order[first], np.full(shape, -1)
    nodes.flat[cells] = np.arange(len(cells))
    # Each empty block stands for its nearest full one, which links parts that do not touch.
    distance, nearest = ndimage.distance_transform_edt(nodes < 0, return_indices=True)
    nodes = nodes[tuple(nearest)]
    pairs = np.hstack([[np.delete(nodes, end, axis).ravel() for end in (-1, 0)] for axis in range(3)])
    gaps = 1 + 2 * np.concatenate([np.delete(distance, 0, axis).ravel() for axis in range(3)])
    pairs, gaps = pairs[:, pairs[0] != pairs[1]], gaps[pairs[0] != pairs[1]]

    weight = (energy[chosen] / np.median(energy[chosen])).clip(max=1)
    costs = weight * (1 - train.explained(data[:, chosen], train.fields) / energy[chosen])
    step, apart = (
        train.fields[1] - train.fields[0],
        [train.swap, abs(train.period - train.swap), train.period],
    )
    stiffness = _STIFFNESS * (step / train.swap) ** 2 * weight[pairs].min(0) / gaps**2
    field = train.fields[
        smoothest(costs, pairs, stiffness, sorted({round(each / step) for each in apart} - {0}))
    ]
    if train.is_even:
        field -= train.period * np.round(np.median(field) / train.period)
    smooth = ndimage.median_filter(field[nodes], (1, 3, 3))
    places = (where - (block[:, None] - 1) / 2) / block[:, None]
    return ndimage.map_coordinates(smooth, places, order=1, mode="nearest")


def _nearest_field(train: _Train, data: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Each pixel's best field (n,) near the `smooth` one, and nearer than a swap would be."""
    offsets = np.linspace(-1, 1, 15) * min(0.3 * train.swap, 0.3 * train.period, 1 / train.span)
    result = smooth.copy()
    for part in parts(len(smooth)):
        turned = data[:, part] * np.exp(-2j * np.pi * smooth[part] * train.times[:, None])
        result[part] += offsets[train.explained(turned.astype(np.complex64), offsets).argmax(0)]
    return result
