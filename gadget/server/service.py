"""What all connections of one server share."""

import threading
from dataclasses import dataclass, field
from pathlib import Path

from gadget.server.board import Board
from gadget.server.defaults import IDLE_TIMEOUT_S
from gadget.server.noise import NoiseStore
from gadget.server.retention import Retention
from gadget.server.trajectories import InstalledTrajectories
from gadget.settings import Settings


@dataclass(frozen=True)
class Service:
    settings: Settings
    worker: bool = False
    """Whether a whole chain comes from Gadgetron's distributed block and not from a client."""
    raw_folder: Path | None = None
    idle_s: float = IDLE_TIMEOUT_S
    noise: NoiseStore = field(default_factory=NoiseStore)
    stopping: threading.Event = field(default_factory=threading.Event)
    trajectories: InstalledTrajectories = field(default_factory=InstalledTrajectories)
    grace_s: float = 2.0
    """How long a scan may go on arriving once the server has been told to stop."""
    retention: Retention = field(default_factory=Retention)
    board: Board = field(default_factory=Board)
    weights: Path | None = None
    """A folder of weights that clients may ask for by name."""
