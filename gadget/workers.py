"""The threads that reconstruct frames, shared by all scans in the process."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_pool = ThreadPoolExecutor(max_workers=1, thread_name_prefix="ir2d2-frame")


def submit(job: Callable[[], Result]) -> Future[Result]:
    """Run `job` on a worker thread."""
    return _pool.submit(job)
