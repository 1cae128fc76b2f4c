"""Keep readouts by frame, in memory up to a budget and in a nameless temporary file beyond it."""

import os
import pickle
import tempfile
from collections import defaultdict
from collections.abc import Hashable
from typing import IO

from gadget import limits
from gadget.mrd.readouts import Readout
from ir2d2_core.errors import InputError


class ReadoutStore:
    """Finished frames are kept too, as far as room allows, since more of their spokes may yet arrive."""

    def __init__(self) -> None:
        self._memory: dict[Hashable, list[Readout]] = {}  # The least recently used frame comes first.
        self._memory_bytes = 0
        self._file: IO[bytes] | None = None
        self._offsets: dict[Hashable, list[int]] = defaultdict(list)
        self._finished: set[Hashable] = set()
        self._finished_bytes = 0
        self._forgotten: set[Hashable] = set()

    def add(self, key: Hashable, readout: Readout) -> None:
        self._finished.discard(key)
        self._memory[key] = self._memory.pop(key, [])
        self._memory[key].append(readout)
        self._memory_bytes += readout.nbytes
        while self._memory_bytes > limits.MEMORY_BYTES:
            self._spill(next(iter(self._memory)))

    def finish(self, key: Hashable) -> None:
        """The frame is made, so its readouts may be dropped if room runs out."""
        self._finished.add(key)

    def readouts(self, key: Hashable) -> list[Readout]:
        if key in self._forgotten:
            raise InputError(
                "Spokes arrived for a frame that was finished too long ago to be made again. "
                "Its image is from the earlier spokes only."
            )
        spilled: list[Readout] = []
        for offset in self._offsets.get(key, ()):
            assert self._file is not None
            self._file.seek(offset)
            spilled += pickle.load(self._file)  # Only this object can write to the file.
        return spilled + self._memory.get(key, [])

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _spill(self, key: Hashable) -> None:
        readouts = self._memory.pop(key)
        size = sum(readout.nbytes for readout in readouts)
        self._memory_bytes -= size
        if key in self._finished:
            self._finished_bytes += size
            if self._finished_bytes > limits.MAX_KEPT_BYTES:
                self._forgotten.add(key)
                return
        try:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            offset = self._file.seek(0, os.SEEK_END)
            unwritten = memoryview(pickle.dumps(readouts, pickle.HIGHEST_PROTOCOL))
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
            self._offsets[key].append(offset)
        except OSError as error:
            if key not in self._finished:
                raise InputError(
                    f"Unfinished frames cannot wait in the temporary folder: {error.strerror}. "
                    "Free some space there, or point TMPDIR elsewhere."
                ) from error
            self._forgotten.add(key)
