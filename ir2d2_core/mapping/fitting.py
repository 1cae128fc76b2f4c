"""Least squares for each pixel, of a curve times one complex amplitude.

The amplitude is projected out, with Kaufman's Jacobian (BIT 15:49, 1975).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ir2d2_core.mapping.pooling import OF_DECAYS, Likeness, local_noise, pooled

_PIXELS_AT_ONCE = 4096
_MOST_NOISE = 2.2  # times the median. More is a fault of the model, and no reason to blur.
_NUDGE, _TINY = 1e-5, 1e-30

Quantities = Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]]
"""From the parameters and the amplitude's magnitude (n,) to the named results, each (n,)."""


@dataclass(frozen=True)
class Pool:
    """Where the n pixels lie, and how much their neighbours count."""

    inside: np.ndarray
    """(z, y, x), true at each."""
    strength: float
    """From 0 to 1."""


@dataclass(frozen=True)
class Estimates:
    """What a model found in n pixels."""

    values: dict[str, np.ndarray]
    """Each quantity, (n,)."""
    spreads: dict[str, np.ndarray]
    """Their standard deviations (n,), if each part of a frame of weight 1 had noise of 1."""
    curves: np.ndarray
    """(frames, n), the model's signal."""
    variances: np.ndarray
    """(n,), of that noise, as the residuals show it."""
    is_plausible: np.ndarray
    """(n,)."""
    notes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Model:
    """The parameters (parameters, n) are scaled so that a change of 1 is a large one."""

    curve: Callable[[np.ndarray], np.ndarray]
    """From the parameters to the signal (frames, n), but for its amplitude."""
    weights: np.ndarray
    """(frames,), the inverse variances."""
    bounds: np.ndarray
    """(parameters, 2)."""

    def nearest(self, candidates: np.ndarray, data: np.ndarray) -> np.ndarray:
        """For each pixel of `data` (frames, n), the best of `candidates` (parameters, any)."""
        atoms = self._unit(candidates)[0].conj().T.astype(np.complex64)
        best = [np.abs(atoms @ self._weighted(data[:, part])).argmax(0) for part in parts(data.shape[1])]
        return candidates[:, np.concatenate(best)]

    def refined(
        self, start: np.ndarray, data: np.ndarray, free: int, steps: int = 5, first: int = 0
    ) -> np.ndarray:
        """Levenberg-Marquardt steps on the parameters from `first` up to `free`."""
        result = start.astype(float)
        for part in parts(data.shape[1]):
            now, signal = result[:, part], self._weighted(data[:, part])
            damping, unit = np.full(now.shape[1], 1e-4), self._unit(now)[0]
            for _ in range(steps):
                amplitude = (unit.conj() * signal).sum(0)
                jacobian = self._jacobian(now, unit, free)[first:] * amplitude
                normal = _normal(jacobian)
                normal += (damping[:, None, None] * normal + _TINY) * np.eye(free - first)
                slope = (jacobian.conj() * signal).sum(1).real
                trial = now.copy()
                trial[first:free] += np.linalg.solve(normal, slope.T[..., None])[..., 0].T.clip(-1, 1)
                trial = trial.clip(self.bounds[:, :1], self.bounds[:, 1:])
                tried = self._unit(trial)[0]
                is_better = np.abs((tried.conj() * signal).sum(0)) >= np.abs(amplitude)
                now[:, is_better], unit[:, is_better] = trial[:, is_better], tried[:, is_better]
                damping *= np.where(is_better, 0.3, 100)
        return result

    def estimates(
        self,
        found: np.ndarray,
        data: np.ndarray,
        free: int,
        quantities: Quantities,
    ) -> Estimates:
        """At the parameters that were `found`. A pixel whose first one is at its bound is not plausible."""
        names = list(quantities(found[:, :0], np.zeros(0)))
        values, spreads = np.zeros((2, len(names), data.shape[1]), np.float32)
        curves = np.zeros_like(data)

        def at(parameters: np.ndarray, signal: np.ndarray, more: float = 0) -> np.ndarray:
            unit, norm = self._unit(parameters)
            amplitude = (np.abs((unit.conj() * signal).sum(0)) + more) / norm
            return np.array(list(quantities(parameters, amplitude).values()))

        for part in parts(data.shape[1]):
            now, signal = found[:, part], self._weighted(data[:, part])
            unit = self._unit(now)[0]
            amplitude, values[:, part] = (unit.conj() * signal).sum(0), (here := at(now, signal))
            curves[:, part] = unit * amplitude / np.sqrt(self.weights)[:, None]
            normal = _normal(self._jacobian(now, unit, free) * amplitude)
            covariance = np.linalg.inv(normal + (1e-9 * normal + _TINY) * np.eye(free))
            slopes = np.array([at(each, signal) - here for each in _nudged(now, free)]) / _NUDGE
            variance = np.einsum("pqn,npr,rqn->qn", slopes, covariance, slopes)
            spreads[:, part] = np.sqrt(variance.clip(0) + (at(now, signal, 1) - here) ** 2)
        is_inside = (self.bounds[0, 0] < found[0]) & (found[0] < self.bounds[0, 1])
        variances = self.weights @ np.abs(data - curves) ** 2 / max(2 * len(data) - free - 2, 1)
        named = [dict(zip(names, each, strict=True)) for each in (values, spreads)]
        return Estimates(named[0], named[1], curves, variances, is_inside)

    def denoised(
        self,
        found: np.ndarray,
        data: np.ndarray,
        free: int,
        number: int,
        pool: Pool,
        likeness: Likeness = OF_DECAYS,
    ) -> np.ndarray:
        """`found` with its parameter `number` pooled among neighbours that are alike."""
        own, result = self.estimates(found, data, free, lambda each, _: {"": each[number]}), found.copy()
        noise = local_noise(own.variances, pool.inside)
        noise = pool.strength * noise.clip(max=_MOST_NOISE * np.median(noise))
        result[number] = pooled(
            found[number], own.spreads[""], np.abs(own.curves), noise, pool.inside, likeness
        )
        return result

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return values * np.sqrt(self.weights, dtype=np.float32)[:, None]

    def _unit(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted curves of length 1, and the length that they had."""
        curve = self._weighted(self.curve(parameters))
        norm = np.linalg.norm(curve, axis=0) + _TINY
        return curve / norm, norm

    def _jacobian(self, parameters: np.ndarray, unit: np.ndarray, free: int) -> np.ndarray:
        """(free, frames, n), without what a change of the amplitude can do."""
        slopes = np.array([self._unit(each)[0] - unit for each in _nudged(parameters, free)]) / _NUDGE
        return slopes - unit * (unit.conj() * slopes).sum(1, keepdims=True)


def parts(pixels: int) -> Iterator[slice]:
    """So few pixels at a time that their arrays stay in the cache."""
    return (slice(start, start + _PIXELS_AT_ONCE) for start in range(0, pixels, _PIXELS_AT_ONCE))


def _nudged(parameters: np.ndarray, free: int) -> Iterator[np.ndarray]:
    return (parameters + _NUDGE * step[:, None] for step in np.eye(len(parameters))[:free])


def _normal(jacobian: np.ndarray) -> np.ndarray:
    return np.einsum("pfn,qfn->npq", jacobian.conj(), jacobian).real
