"""Load on `ir2d2 serve`: clients at once, then many sessions in a row. A wrong image is an error."""

import signal
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from benchmarks.table import Table, figure
from gadget.mrd.wire import Id, Text
from tests.support.serving import Peer, ask, assert_same_images, reference, server_process
from tests.support.streams import by_name, by_text, radial_scan, small_cine, stream

CLIENTS, SESSIONS, SLICES, METHOD = 8, 1000, 4, "method=ir2d2"


def clients_at_once(port, count):
    """Each has slices or a cine of its own, and none ends its scan before all have had a first image."""
    scans = [
        small_cine(seed=number) if number % 2 else radial_scan(SLICES, gain=1 + number / 7)
        for number in range(count)
    ]
    expected = [reference(*scan, METHOD) for scan in scans]
    all_served = threading.Barrier(count, timeout=600)

    def client(scan):
        header, readouts = scan
        opening = 20 if readouts[-1].idx.slice else len(readouts)  # A cine comes back only when it is whole.
        with Peer.to(port) as peer:
            peer.send(stream(by_name("ir2d2"), header, *readouts[:opening], close=False))
            first = peer.next_image()
            all_served.wait()
            peer.send(stream(*readouts[opening:]))
            return [first, *peer.rest().images]

    with ThreadPoolExecutor(count) as pool:
        for images, wanted in zip(pool.map(client, scans), expected, strict=True):
            assert_same_images(images, wanted)


def sessions_in_a_row(port, count, server):
    """Half are whole scans, some of them movies. The others break off, send garbage, fail or only ask."""
    header, readouts = radial_scan()
    expected = reference(header, readouts, METHOD)
    scan = stream(by_name("ir2d2"), header, *readouts)
    from_gadgetron = stream(by_text("<configuration/>"), header, *readouts)

    cine = small_cine()
    movie, live = (stream(by_name(name), cine[0], *cine[1]) for name in ("ir2d2", "realtime"))
    expected_movie = reference(*cine, METHOD)

    def session(number):
        kind = number % 8
        if number % 40 == 3:
            assert_same_images(ask(port, movie).images, expected_movie)
        elif number % 40 == 11:
            assert len(ask(port, live).images) == len(expected_movie)
        elif number % 40 == 20:
            with Peer.to(port) as peer:
                peer.send(movie[: len(movie) * 3 // 4])
        elif kind < 4:
            assert_same_images(ask(port, from_gadgetron if kind == 0 else scan).images, expected)
        elif kind == 4:
            with Peer.to(port) as peer:
                peer.send(scan[: number * 997 % len(scan)])
        elif kind == 5:
            assert ask(port, scan[:-2] + b"garbage").logged("ERROR")
        elif kind == 6:
            assert ask(port, stream(by_name("unknown"), header, *readouts)).logged("ERROR")
        else:
            assert ask(port, stream(Text(Id.QUERY, b"gadgetron::version"))).texts(Id.RESPONSE)

    for number in range(1, count + 1):
        session(number)
        if number in (count // 10, count):
            time.sleep(1)  # for the server to notice the last close
            yield number, server.memory_info().rss / 2**20, server.num_threads(), server.num_fds()


def server_load(given):
    table = Table(["Connections so far", "Memory (MiB)", "Threads", "Descriptors"])
    with (
        tempfile.TemporaryDirectory() as name,
        server_process(Path(name, "log"), "--set", METHOD, "--save-raw", Path(name, "raw")) as (
            process,
            port,
        ),
    ):
        clients_at_once(port, CLIENTS)
        readings = list(sessions_in_a_row(port, SESSIONS, psutil.Process(process.pid)))
        process.send_signal(signal.SIGTERM)
        table.aim("Exit status after SIGTERM", process.wait(60), least=0, most=0)
    for number, *values in readings:
        table.row(f"{number:,}", *(figure("{:.0f}", each) for each in values))
    for column, most in enumerate((16, 0, 0), start=1):
        table.aim(f"Growth of {table.columns[column]}", readings[1][column] - readings[0][column], most=most)
    return table
