"""Settings of memory and threads for a whole process, which only commands and servers may change."""

import ctypes
import gc
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


def keep_freed_memory() -> None:
    """Stop glibc from handing each large temporary back to the kernel.

    Faulting those pages in again otherwise takes up to a third of the time.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # the most that it accepts
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)
        mallopt(_M_TOP_PAD, 64 << 20)


def switch_threads_soon() -> None:
    """Python's usual 5 ms would stall a live frame after each operation, while the next frame is read."""
    sys.setswitchinterval(2e-4)


@contextmanager
def loading() -> Iterator[None]:
    """Keep what the block imports out of the garbage collector's sight, and let torch use huge pages.

    torch alone makes a million objects that last. To search them again and again slows the start and the
    exit, and holds up a live movie for a tenth of a second each time.
    """
    if "torch" in sys.modules:
        yield
        return
    # It is read at torch's first allocation. With small pages, faults take half of a large volume's time.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
