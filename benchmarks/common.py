"""The problem that the speed benchmarks share, and a client that times a server."""

import argparse
import contextlib
import os
import threading
import time
from pathlib import Path

import ismrmrd
import numpy as np
import torch
from skimage.data import shepp_logan_phantom

from gadget.mrd.files import RawFile
from gadget.mrd.synthetic import write_scan
from gadget.mrd.wire import Id, Text
from ir2d2_core.physics.trajectory import PAPER_ANGLE
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.scans import protocol_scan
from tests.support.serving import Peer, server_process
from tests.support.streams import by_name, stream

CORES = len(os.sched_getaffinity(0))


def parser(description):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", default="cpu", help="for ir2d2: cpu, cuda or cuda:N")
    result.add_argument("--images", type=Path, help="take a validation image from here, not a phantom")
    return result


def simulated(images, variant=0, **options):
    """192², 16 loops, 24 spokes, unless `options` differ. Each `variant` has a trajectory of its own."""
    if images:
        collection = ImageSet(images, "validation")
        magnitude = collection[len(collection) * 2 // 3]
    else:
        magnitude = np.sqrt(shepp_logan_phantom()).astype(np.float32)
    options = {"loops": True, "step": PAPER_ANGLE + 0.01 * variant} | options
    return protocol_scan(magnitude, np.random.default_rng(0), **options)


def write(path, scans):
    kspace, trajectory = (
        [getattr(scan, name).numpy() for scan in scans] for name in ("kspace", "trajectory")
    )
    write_scan(path, kspace, trajectory, len(scans[0].image), force=True)
    return path


def messages(path, movie=False):
    """The header and the readouts of a file. In a `movie` its slices become repetitions."""
    with RawFile(path) as raw:
        header, readouts = raw.header_xml, list(raw.acquisitions())
    for readout in readouts if movie else ():
        readout.idx.repetition, readout.idx.slice, readout.position[2] = readout.idx.slice, 0, 0
    return Text(Id.HEADER, (header.replace("slice>", "repetition>") if movie else header).encode()), readouts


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
def _confined(count, first):
    """Processes started inside stay on this many cores."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[first : first + count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


@contextlib.contextmanager
def server(folder, device, cores=CORES, first=0):
    """The port of a warm server with default settings. Its threads share `cores` cores, from the `first`."""
    with contextlib.ExitStack() as stack:
        with threads(cores), _confined(cores, first):
            _, port = stack.enter_context(
                server_process(folder / f"{cores}-{first}.log", "--set", f"device={device}")
            )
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


def verdict(name, value, target, met):
    print(f"{name}: {value} (target {target}: {'met' if met else 'MISSED'})", flush=True)
    return met
