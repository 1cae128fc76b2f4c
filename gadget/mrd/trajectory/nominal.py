"""Coordinates for spokes that come without any."""

import numpy as np

from gadget.mrd.findings import Findings
from gadget.mrd.frames.keys import FrameKey
from gadget.mrd.grid import Grid
from gadget.mrd.header import Encoding
from gadget.mrd.readouts import Readout
from gadget.mrd.trajectory.spokes import Spokes
from gadget.settings.model import TrajectorySettings
from ir2d2_core.errors import InputError


class NominalTrajectory:
    def __init__(self, settings: TrajectorySettings) -> None:
        self._settings = settings

    def points(
        self,
        key: FrameKey,
        readouts: list[Readout],
        spokes: Spokes,
        grid: Grid,
        encoding: Encoding,
        findings: Findings,
    ) -> np.ndarray:
        raise InputError(
            "Scans without stored coordinates (Cartesian, or trajectory.angle) are not supported yet."
        )
