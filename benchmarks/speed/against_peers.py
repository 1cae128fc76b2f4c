"""ir2d2 beside BART, SigPy and another release. They take turns on the same cores."""

import subprocess
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean, median

import numpy as np
import torch

from benchmarks.given import Lacking
from benchmarks.peers import need_bart
from benchmarks.peers.programs import Bart, BartMovie, BartVolume, scaled_psnr, sigpy_wavelet
from benchmarks.problems.movies import live_movie, timed_cine, write_movie
from benchmarks.problems.slices import timed_slice, write_slices
from benchmarks.speed.serving import CORES, inside, messages, replay, server, threads
from benchmarks.table import Table, cpu_timed, figure
from gadget.mrd.synthetic import write_scan
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.simulation.volumes import protocol_volume, volume_from
from tests.support.scans import read_images
from tests.support.serving import IR2D2

ROUNDS = 3
# The best that the searches of `quality movies` and `quality volumes` have found for total variation.
CINE_WEIGHT, VOLUME_WEIGHT = 0.004, 0.006


def cold(raw, device, checkout=None):
    """The image of `recon`, and the seconds from the start of its process to the end."""
    out, began = raw.with_name("out.h5"), time.perf_counter()
    with threads(CORES), inside(checkout):
        command = [*IR2D2, "recon", raw, "-o", out, "--force", "--set", f"device={device}"]
        subprocess.run(command, check=True, capture_output=True)
    seconds = time.perf_counter() - began
    return [torch.tensor(read_images(out)[0].data[0, 0])], seconds


def _tuned_pics(scan, folder):
    """BART's best settings for this scan, found one at a time with the truth at hand."""
    bart, best, scores = Bart(scan, folder), {"wavelet": 5e-3, "calibration": 24}, {}

    def quality(settings):
        if (key := str(settings)) not in scores:
            scores[key] = scaled_psnr(bart.ecalib_and_pics(**settings)[0], scan.image)
        return scores[key]

    best = max((best | {"calibration": size} for size in (24, 16)), key=quality)
    for factor in (0.5, 2):
        while quality(other := best | {"wavelet": best["wavelet"] * factor}) > quality(best):
            best = other
    return best


def _in_turns(truth, ours, theirs, rounds):
    """The PSNR and median seconds of each of `ours`, and of BART on the faster of one thread and all."""
    runs, barts = defaultdict(list), defaultdict(list)

    def our_turn():
        for name, run in ours.items():
            for _ in range(2):
                images, seconds = run()
                runs[name].append((psnr(torch.stack(images).view_as(truth), truth), seconds))

    def usual(results):
        return fmean(each for each, _ in results), median(each for _, each in results)

    for number in range(rounds):
        our_turn()
        count = (CORES, 1)[number] if number < 2 else min(barts, key=lambda each: usual(barts[each])[1])
        with threads(count):
            image, seconds = theirs()
        barts[count].append((scaled_psnr(image, truth), seconds))
    our_turn()
    bart = min(map(usual, barts.values()), key=lambda each: each[1])
    return [(name, usual(results), bart) for name, results in runs.items()]


def _slice(given, folder, port):
    scan = timed_slice(given)
    raw, pics = write_slices(folder / "slice.h5", [scan]), _tuned_pics(scan, folder)
    sent = messages(raw)
    replay(port, *messages(write_slices(folder / "other.h5", [timed_slice(given, 1)])))
    ours = {
        "A slice of 192², with 16 coils and 24 spokes": lambda: replay(port, *sent),
        "The same by `recon`, from a cold start": lambda: cold(raw, given.device),
    }
    return _in_turns(scan.image, ours, lambda: Bart(scan, folder).ecalib_and_pics(**pics), ROUNDS + 1)


def _cine(given, folder, port):
    group = timed_cine(given)
    sent = messages(write_movie(folder / "cine.h5", group))

    def theirs():
        bart = BartMovie(group, folder)
        calibration, (images, seconds) = bart.calibrate(0, len(group.images)), bart.solve("T", CINE_WEIGHT)
        return images, calibration + seconds

    name = "A cine of 20 frames of 128², with 12 coils and 8 spokes each"
    return _in_turns(group.images, {name: lambda: replay(port, *sent)}, theirs, 2)


def _volume(given, folder, port):
    rng, images = np.random.default_rng(0), given.images_if_any("volumes")
    scan = protocol_volume(images.volume(0) if images else volume_from(None, 64, rng), rng, spokes=320)
    write_scan(folder / "volume.h5", scan.kspace.numpy(), scan.trajectory.numpy(), (64,) * 3)
    sent, runs = messages(folder / "volume.h5"), []
    runs.append(replay(port, *sent))
    with threads(CORES):
        bart = BartVolume(scan, folder)
        calibration, (image, seconds) = bart.calibrate(), bart.solve("T", VOLUME_WEIGHT)
    runs.append(replay(port, *sent))
    ours = scaled_psnr(torch.stack(runs[0][0]), scan.image), fmean(each for _, each in runs)
    return [
        (
            "A volume of 64³, with 8 coils and 320 spokes",
            ours,
            (scaled_psnr(image, scan.image), calibration + seconds),
        )
    ]


def against_bart(given):
    need_bart()
    table = Table(["Work", "ir2d2", "BART", "Times as fast"])
    with tempfile.TemporaryDirectory() as name, server((folder := Path(name)) / "log", given.device) as port:
        rows = [row for part in (_slice, _cine, _volume) for row in part(given, folder, port)]
    for (name, ours, theirs), aim in zip(rows, (25, 4, 16, 6), strict=True):
        both = figure("{1:.2f} s, {0:.1f} dB", *ours), figure("{1:.1f} s, {0:.1f} dB", *theirs)
        table.row(name, *both, figure("{:.1f}", theirs[1] / ours[1]))
        table.aim(name, theirs[1] / ours[1], least=aim)
    return table


def other_peers(given):
    """The slice by the programs that are slower than `pics`, each with the better of two settings."""
    need_bart()
    scan, table = timed_slice(given), Table(["Program", "PSNR (dB)", "CPU-seconds"])
    with tempfile.TemporaryDirectory() as name, threads(1):
        bart = Bart(scan, Path(name))
        tried = {
            "BART's `ecalib` and `pics`": [
                cpu_timed(bart.ecalib_and_pics, 24, each) for each in (2.5e-3, 5e-3)
            ],
            "BART's `nlinv`": [cpu_timed(bart.nlinv, steps) for steps in (11, 13)],
            "SigPy's ESPIRiT and wavelets": [(r := sigpy_wavelet(scan, each), r[1]) for each in (1e-3, 3e-3)],
        }
    for program, results in tried.items():
        score, seconds = max((scaled_psnr(image, scan.image), spent) for (image, _), spent in results)
        table.row(program, figure("{:.1f}", score), figure("{:.0f}", seconds))
    return table


def against_release(given):
    """Whether a change has gained time and kept the quality."""
    if not given.against:
        raise Lacking("Give --against.")
    table = Table(["Work", "This checkout", "The other", "Times as fast"])
    scan, cine, live, checkouts = (
        timed_slice(given),
        timed_cine(given),
        live_movie(given),
        (None, given.against),
    )
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        ports = [
            stack.enter_context(server(folder / f"{n}.log", given.device, checkout=checkouts[n]))
            for n in (0, 1)
        ]
        raw = write_slices(folder / "slice.h5", [scan])
        sent = [messages(raw), *(messages(write_movie(folder / "movie.h5", each)) for each in (cine, live))]
        for work, truth, run, count, aim in (
            ("A slice", scan.image, lambda n: replay(ports[n], *sent[0]), 25, 1),
            ("From a cold start", scan.image, lambda n: cold(raw, given.device, checkouts[n]), 5, 1),
            ("A cine", cine.images, lambda n: replay(ports[n], *sent[1]), 5, 1),
            ("Live", live.images, lambda n: replay(ports[n], *sent[2], config="realtime"), 9, 1.3),
        ):
            rounds = [[run(n) for n in (0, 1)] for _ in range(1 + count)][1:]
            scores = [psnr(torch.stack(images).view_as(truth), truth) for images, _ in rounds[0]]
            seconds = np.array([[each for _, each in pair] for pair in rounds])
            ratio = np.median(seconds[:, 1] / seconds[:, 0])
            both = (
                figure("{:.2f} s, {:.2f} dB", *each)
                for each in zip(np.median(seconds, 0), scores, strict=True)
            )
            table.row(work, *both, figure("{:.2f}", ratio))
            table.aim(f"{work}, times as fast", ratio, least=aim)
            table.aim(f"{work}, gain in dB", scores[0] - scores[1], least=-0.15)
    return table
