"""The `realtime` preset through a warm server."""

import tempfile
import threading
import time
from pathlib import Path
from statistics import median

import ismrmrd
import numpy as np
import torch

from benchmarks.problems.movies import LIVE_FRAMES, LIVE_SPOKES, live_movie, write_movie
from benchmarks.speed.serving import messages, replay, server
from benchmarks.table import Table, figure
from gadget.mrd.wire import CLOSE, encode
from ir2d2_core.evaluation.metrics import psnr
from tests.support.serving import Peer
from tests.support.streams import by_name

RATE, SETTLING = 20, 5


def _latencies(port, header, readouts):
    """Seconds from each frame's last readout to its image, when the frames come at `RATE` a second."""
    frames = [
        b"".join(map(encode, readouts[n : n + LIVE_SPOKES])) for n in range(0, len(readouts), LIVE_SPOKES)
    ]
    sent = []
    with Peer.to(port) as peer:

        def send():
            peer.send(encode(by_name("realtime")) + encode(header))
            began = time.perf_counter()
            for number, data in enumerate(frames, start=1):
                time.sleep(max(0, began + number / RATE - time.perf_counter()))
                peer.send(data)
                sent.append(time.perf_counter())
            peer.send(CLOSE)

        sender = threading.Thread(target=send)
        sender.start()
        came = [
            time.perf_counter()
            for m in peer.messages
            if isinstance(m, ismrmrd.Image) and m.image_series_index == 1
        ]
        sender.join()
    return np.subtract(came, sent)


def paced(given):
    group, table = live_movie(given), Table(["What", "Result"])
    with tempfile.TemporaryDirectory() as name, server(Path(name, "log"), given.device) as port:
        scan = messages(write_movie(Path(name, "live.h5"), group))
        runs = [replay(port, *scan, config="realtime") for _ in range(3)]
        delays = 1000 * _latencies(port, *scan)
    rate = LIVE_FRAMES / median(seconds for _, seconds in runs)
    quality = psnr(torch.stack(runs[0][0])[SETTLING:], group.images[SETTLING:])
    table.row("Frames a second", figure("{:.1f}", rate))
    table.row(f"PSNR after the first {SETTLING} frames", figure("{:.1f} dB", quality))
    table.row(
        f"From a frame's last readout to its image, if {RATE} frames come each second",
        figure("{:.0f} ms in the median, and {:.0f} ms at most", np.median(delays), delays.max()),
    )
    table.aim("Frames a second", rate, least=RATE)
    table.aim("Longest delay in ms", delays.max(), most=100)
    table.aim("PSNR", quality, least=32)
    return table
