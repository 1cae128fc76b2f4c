"""The threads that reconstruct frames, shared by all scans in the process.

A lone frame gets several cores, to come back soon. Frames that queue get one each, which does more
work in all. No more threads ever compute than there are cores: torch's threads spin while they wait
for each other, so that a few too many slow all of them down severalfold.

Live frames are the exception. A group cannot be interrupted, so they start beside it on one more thread.
"""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from gadget.allocator import keep_freed_memory

Result = TypeVar("Result")

_MOST_CORES_A_FRAME = 4
_MOST_FRAMES_AT_ONCE = 16
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_starting = threading.Lock()


def submit(job: Callable[[], Result], side_by_side: int = 1, *, is_live: bool = False) -> Future[Result]:
    """Run `job` on a worker thread, with torch limited to its share of the cores.

    The share leaves room for `side_by_side` such jobs, even if the others have not arrived yet.
    A job that `is_live` waits only for others that are.
    """
    with _starting:
        pool = _shared_pool()
    return pool.submit(job, side_by_side, is_live=is_live)


class LiveLine:
    """Submits a scan's live jobs in order, each once the job that it starts from has ended.

    So the scan can be read on meanwhile, and no job holds a core while it waits.
    """

    def __init__(self) -> None:
        self._gate = ThreadPoolExecutor(1, "ir2d2-live")

    def submit(
        self, job: Callable[[], Result], side_by_side: int, after: Future[Any] | None
    ) -> Future[Result]:
        future: Future[Result] = Future()

        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except BaseException as error:
                    future.set_exception(error)

        def enter() -> None:
            wait([after] if after else [])
            submit(run, side_by_side, is_live=True)

        self._gate.submit(enter)
        return future

    def close(self) -> None:
        """The jobs that it has still run."""
        self._gate.shutdown(wait=False)


def breadth() -> int:
    """How many jobs can have their most cores at once."""
    with _starting:
        return max(1, _shared_pool().cores // _MOST_CORES_A_FRAME)


class Pool:
    """Runs jobs on `cores` cores: the live ones first, and each kind in the order of its arrival."""

    def __init__(self, cores: int) -> None:
        self.cores, self._changed = cores, threading.Condition()
        # All three are by whether the jobs are live.
        self._taken, self._waiting = {False: 0, True: 0}, {False: 0, True: 0}
        self._executors = {
            is_live: ThreadPoolExecutor(min(cores, _MOST_FRAMES_AT_ONCE), "ir2d2-frame")
            for is_live in self._taken
        }

    def submit(
        self, job: Callable[[], Result], side_by_side: int = 1, *, is_live: bool = False
    ) -> Future[Result]:
        with self._changed:
            self._waiting[is_live] += 1
        most = min(self.cores // side_by_side, _MOST_CORES_A_FRAME)
        future = self._executors[is_live].submit(self._run, job, most, is_live)
        future.add_done_callback(partial(self._forget_if_cancelled, is_live))
        return future

    @property
    def _free(self) -> int:
        return self.cores - sum(self._taken.values())

    def _run(self, job: Callable[[], Result], most: int, is_live: bool) -> Result:
        import torch

        with self._share(most, is_live) as cores:
            # The number is each thread's own. Setting it drops cached convolution kernels.
            if torch.get_num_threads() != cores:
                torch.set_num_threads(cores)
            return job()

    def _may_start(self, is_live: bool) -> bool:
        return self._taken[True] < self.cores if is_live else self._free > self._waiting[True]

    @contextmanager
    def _share(self, most: int, is_live: bool) -> Iterator[int]:
        with self._changed:
            self._changed.wait_for(lambda: self._may_start(is_live))
            rivals = self._waiting[True] if is_live else sum(self._waiting.values())
            cores = max(1, min(self._free // rivals, most))
            self._taken[is_live] += cores
            self._waiting[is_live] -= 1
        try:
            yield cores
        finally:
            with self._changed:
                self._taken[is_live] -= cores
                self._changed.notify_all()

    def _forget_if_cancelled(self, is_live: bool, future: Future[Result]) -> None:
        if future.cancelled():
            with self._changed:
                self._waiting[is_live] -= 1
                self._changed.notify_all()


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
