"""Load on `ir2d2 serve`: clients at once, then many sessions in a row. Fails on a wrong image or a leak.

Run it from the checkout: python -m benchmarks.server_load
"""

import argparse
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from gadget.mrd.wire import Id, Text
from tests.support.serving import Peer, ask, assert_same_images, reference, server_process
from tests.support.streams import by_name, by_text, radial_scan, small_cine, stream

MAX_GROWTH_MIB = 16
SLICES = 4


def clients_at_once(port, count, method):
    """Each has slices or a cine of its own, and none ends its scan before all have had a first image."""
    scans = [
        small_cine(seed=number) if number % 2 else radial_scan(SLICES, gain=1 + number / 7)
        for number in range(count)
    ]
    expected = [reference(*scan, method) for scan in scans]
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

    began = time.perf_counter()
    with ThreadPoolExecutor(count) as pool:
        for images, wanted in zip(pool.map(client, scans), expected, strict=True):
            assert_same_images(images, wanted)
    seconds = time.perf_counter() - began
    print(f"{count} clients at once, half of them with a cine: all images right, {seconds:.1f} s")


def sessions_in_a_row(port, count, method, server):
    """Half are whole scans, some of them movies. The others break off, send garbage, fail or only ask."""
    header, readouts = radial_scan()
    expected = reference(header, readouts, method)
    scan = stream(by_name("ir2d2"), header, *readouts)
    from_gadgetron = stream(by_text("<configuration/>"), header, *readouts)

    cine = small_cine()
    movie, live = (stream(by_name(name), cine[0], *cine[1]) for name in ("ir2d2", "realtime"))
    expected_movie = reference(*cine, method)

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

    print("sessions  memory (MiB)  threads  descriptors")
    began, readings = time.perf_counter(), []
    for number in range(1, count + 1):
        session(number)
        if number % (count // 10) == 0:
            time.sleep(1)  # for the server to notice the last close
            readings.append((server.memory_info().rss / 2**20, server.num_threads(), server.num_fds()))
            print("{:8} {:13.1f} {:8} {:12}".format(number, *readings[-1]), flush=True)
    memory, threads, descriptors = (
        last - first for first, last in zip(readings[0], readings[-1], strict=True)
    )
    print(f"Growth: {memory:+.1f} MiB, {threads:+} threads, {descriptors:+} descriptors", end="; ")
    print(f"{time.perf_counter() - began:.0f} s")
    return memory < MAX_GROWTH_MIB and threads <= 0 and descriptors <= 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=8)
    parser.add_argument("--sessions", type=int, default=1000, help="at least 10")
    parser.add_argument("--method", default="ir2d2")
    options = parser.parse_args()
    method = f"method={options.method}"
    with (
        tempfile.TemporaryDirectory() as folder,
        server_process(Path(folder) / "log", "--set", method, "--save-raw", Path(folder) / "raw") as (
            process,
            port,
        ),
    ):
        clients_at_once(port, options.clients, method)
        flat = sessions_in_a_row(port, options.sessions, method, psutil.Process(process.pid))
        process.send_signal(signal.SIGTERM)
        if process.wait(60) or not flat:
            sys.exit("The server leaks or did not stop cleanly.")


if __name__ == "__main__":
    main()
