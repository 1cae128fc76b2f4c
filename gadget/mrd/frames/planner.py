"""Settle units, sign, delays and noise for one frame, so that the core sees nothing but arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import ismrmrd
import numpy as np

from gadget.mrd.findings import Findings
from gadget.mrd.frames.calibration import CalibrationLines, calibration_arrays
from gadget.mrd.frames.keys import FrameKey
from gadget.mrd.frames.stack import by_signal, slab_of, split_partitions
from gadget.mrd.grid import Grid, encoding_of, image_grid
from gadget.mrd.header import Header
from gadget.mrd.noise import NoiseScan, covariance_for
from gadget.mrd.readouts import Readout
from gadget.mrd.trajectory.delays import correct_delays
from gadget.mrd.trajectory.nominal import NominalTrajectory
from gadget.mrd.trajectory.spokes import Spokes
from gadget.mrd.trajectory.stored import stored_trajectory
from gadget.settings import Settings


@dataclass(frozen=True, eq=False)
class Problem:
    """One image to reconstruct."""

    key: FrameKey
    kspace: np.ndarray  # (coils, spokes, samples); readouts of unequal length are one long spoke.
    trajectory: np.ndarray  # (spokes, samples, 2) as (kx, ky), in cycles per field of view of each axis.
    noise_covariance: np.ndarray | None  # (coils, coils)
    calibration: tuple[np.ndarray, np.ndarray] | None  # Lines for the maps alone, as kspace and trajectory.
    grid: Grid
    thickness: float
    head: ismrmrd.AcquisitionHeader  # Carries the image's geometry and time.
    findings: Findings


class Planner:
    def __init__(self, header: Header, settings: Settings, calibration: CalibrationLines) -> None:
        self._header, self._settings, self._calibration = header, settings, calibration
        self._nominal = NominalTrajectory(settings.trajectory)

    def plan(
        self, key: FrameKey, readouts: list[Readout], noise: Sequence[NoiseScan], findings: Findings
    ) -> list[Problem]:
        """One problem for each slice of the frame."""
        choice = self._settings.trajectory
        encoding = encoding_of(self._header, key.encoding)
        grid = image_grid(encoding, findings)
        partitions = split_partitions(readouts, findings)
        slab = slab_of(partitions, encoding, grid, findings)
        central, *others = by_signal(partitions)
        spokes = Spokes.of(central)
        findings.note("readouts", spokes, "stored")

        has_coordinates = bool(central[0].coordinates.size)
        is_stored = has_coordinates and choice.angle is None
        if is_stored:
            points = stored_trajectory(central, spokes, grid, choice.units, findings)
        else:
            if has_coordinates:
                findings.warn("trajectory.angle is set, so the stored coordinates are ignored.")
            neighbour = others[0] if others else None
            points = self._nominal.points(key, central, spokes, grid, encoding, findings, neighbour)
        conjugate = self._conjugates(is_stored, findings)
        per_axis = [1, grid.fov_y / grid.fov_x]
        calibration = None
        if is_stored and not others and (extra := self._calibration.beside(central[0])):
            samples, places = calibration_arrays(extra, central, points, choice.delays)
            calibration = samples.conj() if conjugate else samples, places * per_axis
            findings.note("calibration_lines", len(extra), "stored")
        points = (correct_delays(spokes, points, choice.delays, findings) * per_axis).astype(np.float32)

        covariance = self._covariance(noise, central[0], findings)
        if covariance is not None:
            covariance = (covariance.conj() if conjugate else covariance) * np.square(
                abs(slab.transform[0])
            ).sum()

        data = np.stack([np.concatenate([r.data for r in lines], axis=1) for lines in partitions.values()])
        data = data.conj() if conjugate else data
        if len(data) > 1:
            data = np.tensordot(slab.transform, data, axes=1)
        layout = (len(central), -1) if np.ptp(spokes.lengths) == 0 else (1, -1)
        return [
            Problem(
                key._replace(slice=key.slice * len(data) + number),
                kspace.reshape(len(kspace), *layout),
                points.reshape(*layout, 2),
                covariance,
                calibration,
                grid,
                slab.thickness,
                _shifted(central[len(central) // 2].head, offset),
                findings,
            )
            for number, (kspace, offset) in enumerate(zip(data, slab.offsets_mm, strict=True))
        ]

    def _conjugates(self, is_stored: bool, findings: Findings) -> bool:
        """Siemens data have the opposite Fourier sign. Stored coordinates are taken to allow for that."""
        chosen = self._settings.trajectory.conjugate
        conjugate = (not is_stored and "siemens" in self._header.vendor.lower()) if chosen is None else chosen
        sign = "data conjugated" if conjugate else "data as received"
        findings.note("fourier_sign", sign, "default" if chosen is None else "set")
        return conjugate

    def _covariance(
        self, noise: Sequence[NoiseScan], readout: Readout, findings: Findings
    ) -> np.ndarray | None:
        if not self._settings.whiten:
            findings.note("noise", "not whitened", "set")
            return None
        return covariance_for(noise, self._header, len(readout.data), readout.head.sample_time_us, findings)


def _shifted(head: ismrmrd.AcquisitionHeader, offset_mm: float) -> ismrmrd.AcquisitionHeader:
    moved = ismrmrd.AcquisitionHeader.from_buffer_copy(head)
    if not any([*head.read_dir, *head.phase_dir, *head.slice_dir]):
        moved.read_dir[0] = moved.phase_dir[1] = moved.slice_dir[2] = 1.0
    moved.position[:] = (np.array(head.position) + offset_mm * np.array(moved.slice_dir)).tolist()
    return moved
