"""A slice and a cine: ir2d2 on a warm server and from a cold start, against BART and SigPy, turn about.

Run it from the checkout, on an idle machine with `bart` on PATH: python -m benchmarks.against_peers
With `--device cuda`, ir2d2 runs on the GPU. BART stays on the CPU.
"""

import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import fmean, median

import torch

from benchmarks import common, groups, movie_problems, peers
from ir2d2_core.evaluation.metrics import psnr
from tests.support.scans import read_images

COMMAND = str(Path(sys.executable).with_name("ir2d2"))
CINE_WEIGHT = 0.004  # The best that the search in benchmarks/movies.py found.


def command_time(*arguments):
    began = time.perf_counter()
    subprocess.run([COMMAND, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - began


def tuned_pics(scan, folder):
    """BART's best settings for this scan, found one at a time with the truth at hand, and threads."""
    bart, best, scores = peers.Bart(scan, folder), {"wavelet": 5e-3, "calibration": 24}, {}

    def quality(settings):
        if (key := str(settings)) not in scores:
            scores[key] = peers.scaled_psnr(bart.ecalib_and_pics(**settings)[0], scan.image)
            print(f"  pics {key}: {scores[key]:.2f} dB", flush=True)
        return scores[key]

    choices = {"calibration": (24, 16), "wavelet": (1e-3, 2.5e-3, 5e-3, 1e-2, 2e-2)}
    for name, values in choices.items():
        best = max((best | {name: value} for value in values), key=quality)

    def seconds(count):
        with common.threads(count):
            return bart.ecalib_and_pics(**best)[1]

    return best, min({1, common.CORES}, key=seconds)


def a_slice(options, folder, port):
    """For each program, its PSNR and seconds in each round."""
    runs = defaultdict(list)
    pics, bart_threads = tuned_pics(common.simulated(options.images), folder)
    print(f"BART runs with {pics} on {bart_threads} of {common.CORES} cores.")
    common.replay(
        port, *common.messages(common.write(folder / "raw.h5", [common.simulated(options.images, -1)]))
    )
    for variant in range(options.rounds):
        scan = common.simulated(options.images, variant)
        raw, out = common.write(folder / "raw.h5", [scan]), folder / "out.h5"
        (image,), seconds = common.replay(port, *common.messages(raw))
        runs["ir2d2, warm server"].append((psnr(image, scan.image), seconds))
        with common.threads(bart_threads):
            image, seconds = peers.Bart(scan, folder).ecalib_and_pics(**pics)
        runs["BART"].append((peers.scaled_psnr(image, scan.image), seconds))
        with common.threads(common.CORES):
            seconds = command_time("recon", raw, "-o", out, "--force", "--set", f"device={options.device}")
        runs["ir2d2 recon, cold"].append((psnr(torch.tensor(read_images(out)[0].data), scan.image), seconds))
    if not options.quick:
        with common.threads(bart_threads):
            tried = {"BART nlinv": [peers.Bart(scan, folder).nlinv(steps) for steps in (11, 13)]}
        tried["SigPy ESPIRiT + wavelets"] = [peers.sigpy_wavelet(scan, weight) for weight in (1e-3, 3e-3)]
        for peer, results in tried.items():
            runs[peer].append(max((peers.scaled_psnr(image, scan.image), t) for image, t in results))
    return runs


def a_cine(options, folder, port):
    """The same against total variation in time and space. BART keeps the faster of one thread and all."""
    runs, group = defaultdict(list), movie_problems.timed_cine(options.movies)
    scan = common.messages(movie_problems.write(folder / "cine.h5", group))
    common.replay(port, *scan)
    for threads in {1, common.CORES}:
        images, seconds = common.replay(port, *scan)
        runs["ir2d2, warm server"].append((psnr(torch.stack(images), group.images), seconds))
        with common.threads(threads):
            bart = peers.BartMovie(group, folder)
            calibration = bart.calibrate(0, len(group.images))
            images, seconds = bart.solve("T", CINE_WEIGHT)
        runs["BART"].append((peers.scaled_psnr(images, group.images), calibration + seconds))
    images, seconds = common.replay(port, *scan)
    runs["ir2d2, warm server"].append((psnr(torch.stack(images), group.images), seconds))
    return runs | {"BART": [min(runs["BART"], key=lambda run: run[1])]}


def table(title, runs):
    """Prints it, and returns how many times as fast as BART each program is."""
    times = {who: median(seconds for _, seconds in results) for who, results in runs.items()}
    print(f"\n| {title} | PSNR (dB) | Seconds | Times as fast as BART |\n|---|---|---|---|")
    for who, results in runs.items():
        quality = fmean(each for each, _ in results)
        print(f"| {who} | {quality:.2f} | {times[who]:.2f} | {times['BART'] / times[who]:.1f} |", flush=True)
    return {who: times["BART"] / seconds for who, seconds in times.items()}


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--movies", type=Path, help="take the cine from here, not drawn shapes")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="leave out NLINV and SigPy, which take minutes")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        with common.server(folder := Path(name), options.device) as port:
            lone = table("A slice", a_slice(options, folder, port))
            cine = table("A cine", a_cine(options, folder, port))
        met = groups.long_movie(options, folder)
    targets = {
        "A slice, warm server": (lone["ir2d2, warm server"], 20),
        "A slice, cold start": (lone["ir2d2 recon, cold"], 4),
        "A cine, warm server": (cine["ir2d2, warm server"], 18),
    }
    met += [
        common.verdict(name, f"{got:.1f} times BART's speed", aim, got >= aim)
        for name, (got, aim) in targets.items()
    ]
    helped = median(command_time("--help") for _ in range(5))
    sys.exit(not all([*met, common.verdict("--help", f"{helped:.2f} s", "0.3", helped < 0.3)]))


if __name__ == "__main__":
    main()
