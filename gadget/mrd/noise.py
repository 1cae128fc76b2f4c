"""The channels' noise covariance, from a scan's noise lines."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import ismrmrd
import numpy as np

from gadget.mrd.findings import Findings
from gadget.mrd.header import Header
from gadget.mrd.readouts import kept_samples

# With fewer samples per channel, the error of the estimate costs more than whitening gains.
_MIN_SAMPLES_PER_CHANNEL = 4


@dataclass(frozen=True, eq=False)
class NoiseScan:
    covariance: np.ndarray  # (channels, channels), E[n nᴴ] per sample at `dwell_us`.
    dwell_us: float  # 0 if unknown.
    samples: int  # Per channel.
    coil_labels: tuple[str, ...] = ()


class NoiseMeter:
    """Sums up noise lines as they arrive. Adjustment scans mix body coil and array, so each has its sum."""

    def __init__(self, header: Header) -> None:
        self._labels = header.coil_labels
        self._by_channels: dict[int, NoiseScan] = {}

    def add(self, acquisition: ismrmrd.Acquisition) -> None:
        data = acquisition.data[:, kept_samples(acquisition)].astype(np.complex128)
        if not (data.any() and np.isfinite(data).all()):
            return
        channels, samples = data.shape
        total, dwell_us = data @ data.conj().T, acquisition.sample_time_us
        if before := self._by_channels.get(channels):
            total = total * _variance_ratio(dwell_us, before.dwell_us) + before.covariance * before.samples
            samples, dwell_us = samples + before.samples, before.dwell_us
        labels = self._labels if len(self._labels) == channels else ()
        self._by_channels[channels] = NoiseScan(total / samples, dwell_us, samples, labels)

    def scans(self) -> list[NoiseScan]:
        """One measurement for each number of channels, the largest first."""
        return [self._by_channels[channels] for channels in sorted(self._by_channels, reverse=True)]


def measure_noise(header: Header, acquisitions: Iterable[ismrmrd.Acquisition]) -> NoiseScan | None:
    """The noise of a separate measurement, or None if it has no noise lines."""
    meter = NoiseMeter(header)
    for acquisition in acquisitions:
        if acquisition.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT):
            meter.add(acquisition)
    return next(iter(meter.scans()), None)


def covariance_for(
    scans: Sequence[NoiseScan], header: Header, channels: int, dwell_us: float, findings: Findings
) -> np.ndarray | None:
    """The (channels, channels) covariance per sample of the data, from the first of `scans` that fits."""
    for scan in scans:
        order = _channel_order(scan, header.coil_labels, channels)
        if order is not None and scan.samples >= _MIN_SAMPLES_PER_CHANNEL * channels:
            findings.note("noise", f"whitened with {scan.samples} noise samples per channel", "stored")
            return scan.covariance[np.ix_(order, order)] * _variance_ratio(scan.dwell_us, dwell_us)
    findings.note("noise", "not whitened", "default")
    if scans:
        findings.warn(
            f"The noise measurement ({len(scans[0].covariance)} channels, {scans[0].samples} samples) is "
            f"too short or not of these {channels} coils, so the data are not whitened."
        )
    elif header.noise_dependency:
        findings.warn(
            "The header names a separate noise measurement that is not here, so the data are not whitened. "
            "Give it with --noise, or send it to the server first."
        )
    return None


def _channel_order(scan: NoiseScan, labels: tuple[str, ...], channels: int) -> list[int] | None:
    """For each channel of the data, its channel in the noise scan."""
    if len(set(labels)) == len(labels) == channels and len(set(scan.coil_labels)) == len(scan.covariance):
        known = set(labels) <= set(scan.coil_labels)
        return [scan.coil_labels.index(label) for label in labels] if known else None
    return list(range(channels)) if len(scan.covariance) == channels else None


def _variance_ratio(from_dwell_us: float, to_dwell_us: float) -> float:
    """Noise variance goes with bandwidth, the inverse of the dwell time."""
    known = 0 < from_dwell_us < np.inf and 0 < to_dwell_us < np.inf
    return from_dwell_us / to_dwell_us if known else 1.0
