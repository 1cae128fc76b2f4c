"""Noise scans, kept for the measurements that depend on them."""

import threading

import ismrmrd
import numpy as np

from gadget.mrd.header import Header
from gadget.mrd.noise import NoiseScan

MAX_NOISE_SCANS = 64


class NoiseStore:
    """The latest noise scans by measurement id, in memory, shared by all connections."""

    def __init__(self) -> None:
        self._scans: dict[str, NoiseScan] = {}
        self._lock = threading.Lock()

    def keep(self, measurement_id: str, noise: NoiseScan) -> None:
        with self._lock:
            self._scans.pop(measurement_id, None)
            self._scans[measurement_id] = noise
            if len(self._scans) > MAX_NOISE_SCANS:
                del self._scans[next(iter(self._scans))]

    def dependency_of(self, header: Header) -> NoiseScan | None:
        wanted = header.noise_dependency
        if not wanted:
            return None
        # Siemens ids are system_patient_study_measurement; a dependency may give the last part alone.
        study = (header.measurement_id or "").rpartition("_")[0]
        with self._lock:
            return self._scans.get(wanted, self._scans.get(f"{study}_{wanted}"))

    def summary(self, measurement_id: str) -> str:
        """The meta XML with which Gadgetron answers a noise query; the client scales -T by it."""
        with self._lock:
            noise = self._scans.get(measurement_id)
        if noise is None:
            return ismrmrd.Meta(status="failed").serialize()
        sigma = np.sqrt(noise.covariance.diagonal().real)
        return ismrmrd.Meta(
            status="success",
            channels=len(sigma),
            min_sigma=float(sigma.min()),
            max_sigma=float(sigma.max()),
            mean_sigma=float(sigma.mean()),
            noise_dwell_time_us=float(noise.dwell_us),
        ).serialize()
