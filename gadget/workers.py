"""The threads that reconstruct frames, shared by all scans in the process.

A lone frame gets several cores, to come back soon. Frames that queue get one each, which does more
work in all. No more threads ever compute than there are cores: torch's threads spin while they wait
for each other, so that a few too many slow all of them down severalfold.
"""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from gadget.allocator import keep_freed_memory

Result = TypeVar("Result")

_MOST_CORES_A_FRAME = 4
_MOST_FRAMES_AT_ONCE = 16
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_starting = threading.Lock()


def submit(job: Callable[[], Result], side_by_side: int = 1) -> Future[Result]:
    """Run `job` on a worker thread, with torch limited to its share of the cores.

    The share leaves room for `side_by_side` such jobs, even if the others have not arrived yet.
    """
    with _starting:
        pool = _shared_pool()
    return pool.submit(job, side_by_side)


def breadth() -> int:
    """How many jobs can have their most cores at once."""
    with _starting:
        return max(1, _shared_pool().cores // _MOST_CORES_A_FRAME)


class Pool:
    """Runs jobs in the order of their arrival on `cores` cores."""

    def __init__(self, cores: int) -> None:
        self.cores, self._free, self._waiting = cores, cores, 0
        self._changed = threading.Condition()
        self._executor = ThreadPoolExecutor(min(cores, _MOST_FRAMES_AT_ONCE), "ir2d2-frame")

    def submit(self, job: Callable[[], Result], side_by_side: int = 1) -> Future[Result]:
        with self._changed:
            self._waiting += 1
        future = self._executor.submit(self._run, job, min(self.cores // side_by_side, _MOST_CORES_A_FRAME))
        future.add_done_callback(self._forget_if_cancelled)
        return future

    def _run(self, job: Callable[[], Result], most: int) -> Result:
        import torch

        with self._share(most) as cores:
            # The number is each thread's own. Setting it drops cached convolution kernels.
            if torch.get_num_threads() != cores:
                torch.set_num_threads(cores)
            return job()

    @contextmanager
    def _share(self, most: int) -> Iterator[int]:
        with self._changed:
            self._changed.wait_for(lambda: self._free > 0)
            cores = max(1, min(self._free // self._waiting, most))
            self._free -= cores
            self._waiting -= 1
        try:
            yield cores
        finally:
            with self._changed:
                self._free += cores
                self._changed.notify_all()

    def _forget_if_cancelled(self, future: Future[Result]) -> None:
        if future.cancelled():
            with self._changed:
                self._waiting -= 1


@cache
def _shared_pool() -> Pool:
    import torch

    keep_freed_memory()
    # NumPy's helper threads spin long after each small product, on cores that the frames need.
    ThreadpoolController().select(threading_layer="pthreads").limit(limits=1)
    # torch's own number follows OMP_NUM_THREADS and the CPU affinity, but not a container's quota.
    return Pool(min(torch.get_num_threads(), _quota()))


def _quota() -> int:
    try:
        allowed, period = map(int, _CPU_QUOTA.read_text().split())
    except (OSError, ValueError):  # no such file, or "max"
        return 1 << 16
    return max(1, math.floor(allowed / period))
