"""Leave out the lines of a frame that only show themselves as strays beside the others."""

from collections import Counter

import ismrmrd
import numpy as np

from gadget.mrd.findings import Findings
from gadget.mrd.header import Header
from gadget.mrd.readouts import Readout
from ir2d2_core.errors import InputError

_MIN_SPOKES_OF_AN_IMAGE = 5
_SIEMENS_CENTRES = (5, 6)  # Its converter keeps the central line and partition in these user counters.


class Selector:
    def __init__(self, header: Header) -> None:
        self._stated_channels = header.channels
        self._plain_shapes: set[tuple[int, int, int]] = set()
        self._most_channels = 0

    def observe(self, readout: Readout) -> None:
        """Learn what this scan's image lines look like."""
        if not _is_coil_correction(readout) and len(self._plain_shapes) < 4096:
            self._plain_shapes.add(readout.shape)
        self._most_channels = max(self._most_channels, len(readout.data))

    def select(self, readouts: list[Readout], findings: Findings) -> tuple[list[Readout], Counter[str]]:
        """The lines to use, and how many of each kind are left out."""
        skipped: Counter[str] = Counter()
        kept = []
        # Xenon's converter marks spectra by a `measurement_uid` of their own, and gives them no coordinates.
        of_spokes = {each.head.measurement_uid for each in readouts if each.coordinates.size}
        for readout in readouts:
            if of_spokes and readout.head.measurement_uid not in of_spokes:
                skipped["spectrum"] += 1
            elif reason := self._reason_to_skip(readout):
                skipped[reason] += 1
            else:
                kept.append(readout)
        if not kept:
            return [], skipped

        finite = [
            r
            for r in kept
            if np.isfinite(r.data.view(np.float32)).all() and np.isfinite(r.coordinates[:, :3]).all()
        ]
        if not finite:
            raise InputError("Every spoke holds NaN or infinity. Check the conversion of the raw data.")
        if len(finite) < len(kept):
            skipped["NaN or infinity"] = len(kept) - len(finite)
            findings.warn("Spokes that hold NaN or infinity are left out.")

        usual = Counter(_layout(readout) for readout in finite).most_common(1)[0][0]
        alike = [readout for readout in finite if _layout(readout) == usual]
        if len(alike) < len(finite):
            skipped["unlike the rest of their frame"] = len(finite) - len(alike)
            findings.warn(
                "Lines whose active_channels or trajectory_dimensions differ from the rest of their frame "
                "are left out."
            )
        return alike, skipped

    def _reason_to_skip(self, readout: Readout) -> str | None:
        channels = len(readout.data)
        if channels <= 2 < self._most_channels and channels != self._stated_channels:
            return f"{channels}-channel"
        # Siemens' converter sets this flag on ordinary spokes; simulators store coil maps under it.
        if _is_coil_correction(readout) and readout.shape not in self._plain_shapes:
            rivals = (shape for shape in self._plain_shapes if shape[0] == self._most_channels)
            return "surface coil correction" if any(rivals) else None
        return None


def check_user_counters(
    readouts: list[Readout], header: Header, chosen: tuple[int, ...] | None, findings: Findings
) -> None:
    """Warn if a user counter cuts a frame into parts that are large enough to be images of their own."""
    if chosen:
        values = ", ".join(f"user[{n}] = {readouts[0].head.idx.user[n]}" for n in chosen)
        findings.note("user_counters", values, "set")
    if chosen is not None:
        return
    rows = np.array([readout.head.idx.user[:] for readout in readouts])
    partitions = np.array([readout.partition for readout in readouts])
    rows = rows[partitions == partitions[0]]
    for number in np.flatnonzero((rows != rows[0]).any(0)).tolist():
        sizes = np.unique(rows[:, number], return_counts=True)[1]
        is_centre = header.is_siemens and number in _SIEMENS_CENTRES
        if (sizes >= _MIN_SPOKES_OF_AN_IMAGE).sum() > 1 and not is_centre:
            findings.warn(
                f"Lines that differ in the user counter idx.user[{number}] are merged into one image. Set "
                f"user_counters={number} to separate them, or user_counters=off if they belong together."
            )


def _is_coil_correction(readout: Readout) -> bool:
    return readout.head.is_flag_set(ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)


def _layout(readout: Readout) -> tuple[int, int]:
    return len(readout.data), readout.coordinates.shape[1]
