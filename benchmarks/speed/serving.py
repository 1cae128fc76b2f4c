"""A warm server, and a client that times it."""

import contextlib
import os
import threading
import time
from pathlib import Path

import ismrmrd
import torch

from gadget.mrd.files import RawFile
from gadget.mrd.wire import Id, Text
from tests.support.serving import Peer, server_process
from tests.support.streams import by_name, stream

CORES = len(os.sched_getaffinity(0))


def messages(path):
    """The header and the readouts of a file."""
    with RawFile(path) as raw:
        return Text(Id.HEADER, raw.header_xml.encode()), list(raw.acquisitions())


@contextlib.contextmanager
def threads(count):
    """Processes started inside use this many threads."""
    before = os.environ.get("OMP_NUM_THREADS")
    os.environ["OMP_NUM_THREADS"] = str(count)
    try:
        yield
    finally:
        os.environ["OMP_NUM_THREADS"] = before or str(CORES)


@contextlib.contextmanager
def _confined(count):
    """Processes started inside stay on this many cores."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


@contextlib.contextmanager
def inside(checkout):
    """With `python -m`, processes started inside run the code of this checkout."""
    before = Path.cwd()
    os.chdir(checkout or before)
    try:
        yield
    finally:
        os.chdir(before)


@contextlib.contextmanager
def server(log, device, cores=CORES, checkout=None):
    """The port of a warm server with default settings, whose threads share so many `cores`."""
    with contextlib.ExitStack() as stack:
        with threads(cores), _confined(cores), inside(checkout):
            _, port = stack.enter_context(server_process(log, "--set", f"device={device}"))
        yield port


def replay(port, header, readouts, config="ir2d2"):
    """Send a scan at full speed. Returns the magnitudes, and the seconds until its last image and maps."""
    data = stream(by_name(config), header, *readouts)
    with Peer.to(port) as peer:
        began = time.perf_counter()
        sender = threading.Thread(target=peer.send, args=(data,))
        sender.start()
        arrivals = [(m, time.perf_counter()) for m in peer.messages if isinstance(m, ismrmrd.Image)]
        sender.join()
    images = [torch.from_numpy(m.data[0, 0].copy()) for m, _ in arrivals if m.image_series_index == 1]
    return images, arrivals[-1][1] - began
