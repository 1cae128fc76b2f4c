"""Collects the lone slices of a scan, so that a GPU can take them as one batch."""

import math
import time
from collections.abc import Callable

import numpy as np

from gadget import limits
from gadget.events import Event
from gadget.mrd.frames.groups import Group
from ir2d2_core.catalogue import window_size


class Batcher:
    """Holds slices that can share a batch, and the events among them, and hands them to `send` in order."""

    def __init__(self, send: Callable[[list[Group | Event]], None]) -> None:
        self._send, self._began = send, 0.0
        self._held: list[Group | Event] = []
        self._groups: list[Group] = []

    def add(self, item: Group | Event, may_wait: bool) -> None:
        """Take the scan's next item. A group is held only if it `may_wait`."""
        if isinstance(item, Group):
            may_wait &= len(item.frames) == 1 and len(item.matrix) == 2 and item.calibration is None
            if self._groups and not (may_wait and _are_alike(self._groups[0], item)):
                self.flush()
            if may_wait:
                self._began = self._began if self._groups else time.monotonic()
                self._groups.append(item)
        self._held.append(item)
        if not self._groups or len(self._groups) == window_size(math.prod(self._groups[0].matrix)):
            self.flush()

    def flush_if_late(self) -> None:
        """So that a slow scan gets each image soon after its spokes."""
        if self._groups and time.monotonic() > self._began + limits.BATCH_SECONDS:
            self.flush()

    def flush(self) -> None:
        held, self._held, self._groups = self._held, [], []
        self._send(held)


def _are_alike(first: Group, second: Group) -> bool:
    return (
        first.grid == second.grid
        and len(first.frames[0].kspace) == len(second.frames[0].kspace)
        and (first.frames[0].times is None) == (second.frames[0].times is None)
        and np.array_equal(first.noise_covariance, second.noise_covariance)  # type: ignore[arg-type]
    )
