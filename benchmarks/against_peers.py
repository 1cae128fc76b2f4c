"""One slice: ir2d2 on a warm server and from a cold start, against BART and SigPy, turn about.

Run it from the checkout, on an idle machine with `bart` on PATH: python -m benchmarks.against_peers
"""

import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import fmean, median

import torch

from benchmarks import common, peers
from ir2d2_core.evaluation.metrics import psnr
from tests.support.scans import read_images

COMMAND = str(Path(sys.executable).with_name("ir2d2"))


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


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="leave out NLINV and SigPy, which take minutes")
    options = parser.parse_args()
    runs = defaultdict(list)
    with tempfile.TemporaryDirectory() as name, common.server(folder := Path(name), options.device) as port:
        pics, bart_threads = tuned_pics(common.simulated(options.images), folder)
        print(f"BART runs with {pics} on {bart_threads} of {common.CORES} cores.")
        for variant in range(options.rounds):
            scan = common.simulated(options.images, variant)
            raw, out = common.write(folder / "raw.h5", [scan]), folder / "out.h5"
            (image,), seconds = common.replay(port, *common.messages(raw))
            runs["ir2d2, warm server"].append((psnr(image, scan.image), seconds))
            with common.threads(bart_threads):
                image, seconds = peers.Bart(scan, folder).ecalib_and_pics(**pics)
            runs["BART ecalib + pics"].append((peers.scaled_psnr(image, scan.image), seconds))
            with common.threads(common.CORES):
                seconds = command_time(
                    "recon", raw, "-o", out, "--force", "--set", f"device={options.device}"
                )
            runs["ir2d2 recon, cold"].append(
                (psnr(torch.tensor(read_images(out)[0].data), scan.image), seconds)
            )
        if not options.quick:
            with common.threads(bart_threads):
                tried = {"BART nlinv": [peers.Bart(scan, folder).nlinv(steps) for steps in (11, 13)]}
            tried["SigPy ESPIRiT + wavelets"] = [peers.sigpy_wavelet(scan, weight) for weight in (1e-3, 3e-3)]
            for peer, results in tried.items():
                runs[peer].append(max((peers.scaled_psnr(image, scan.image), t) for image, t in results))

    times = {who: median(seconds for _, seconds in results) for who, results in runs.items()}
    bart = times["BART ecalib + pics"]
    print(f"{'':26}{'PSNR (dB)':>10}{'seconds':>9}{'of pics':>9}")
    for who, results in runs.items():
        print(f"{who:26}{fmean(q for q, _ in results):10.2f}{times[who]:9.2f}{times[who] / bart:9.3f}")
    warm, cold = bart / times["ir2d2, warm server"], bart / times["ir2d2 recon, cold"]
    helped = median(command_time("--help") for _ in range(5))
    met = [
        common.verdict("Warm server", f"{warm:.1f} times BART's speed", "8", warm >= 8),
        common.verdict("Cold start", f"{cold:.1f} times BART's speed", "2", cold >= 2),
        common.verdict("--help", f"{helped:.2f} s", "0.3", helped < 0.3),
    ]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
