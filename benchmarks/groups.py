"""A group against its frames one by one, and memory against the length of a scan.

Run it from the checkout, on an idle machine: python -m benchmarks.groups --measured DIR
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean, median

import numpy as np

from benchmarks import common, movie_problems
from gadget.mrd.synthetic import write_group
from tests.support.serving import IR2D2, server_process


def run(folder, *arguments):
    """The seconds and the peak memory in MB of a command that writes `out.h5`."""
    began = time.perf_counter()
    process = subprocess.Popen(
        [*IR2D2, *map(str, arguments), "-o", "out.h5", "--force"], cwd=folder, stderr=subprocess.DEVNULL
    )
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        sys.exit(f"{arguments[0]} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1e3


def speed(options, folder):
    """Seven measured perfusion frames, in turns."""
    scan = np.load(options.measured / "utah_perfusion_7fr_30sp_3ch.npz")
    write_group(folder / "in.h5", scan["kspace"][None], scan["traj"], int(scan["matrix"]), "repetition")
    met = []
    with common.server(folder, options.device) as port:
        for command in (["recon", "--set", f"device={options.device}"], ["send", "--port", port]):
            rounds = [
                [run(folder, *command, "in.h5", "--set", f"joint={each}")[0] for each in ("auto", "off")]
                for _ in range(3)
            ]
            together, alone = map(median, zip(*rounds, strict=True))
            met.append(
                common.verdict(command[0], f"{together:.1f} s", f"below {alone:.1f}", together < alone)
            )
    return met


def long_movie(options, folder):
    """The timed cine, and the same ten times over. Each goes to a new server, whose peak memory is read."""
    group, results = movie_problems.timed_cine(options.movies), []
    for frames in (20, 200):
        scan = common.messages(movie_problems.write(folder / "long.h5", group, frames))
        with (
            common.threads(common.CORES),
            server_process(folder / "long.log", "--set", f"device={options.device}") as (process, port),
        ):
            seconds = fmean(common.replay(port, *scan)[1] for _ in range(5 if frames == 20 else 1))
            peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        results.append((seconds, int(peak[1]) / 1e3))
        print(f"{frames} frames: {seconds:.1f} s, and a peak of {results[-1][1]:.0f} MB")
    longer, larger = np.divide(results[1], results[0])
    return [
        common.verdict("Time, 200 frames against 20", f"{longer:.1f} times", 11, longer <= 11),
        common.verdict("Peak memory, the same", f"{larger:.2f} times", 1.3, larger <= 1.3),
    ]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--measured", type=Path, help="a folder with the measured perfusion frames")
    parser.add_argument("--movies", type=Path, help="take the cine from here, not drawn shapes")
    parser.add_argument("--no-memory", action="store_true", help="leave out the long scans")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        met = speed(options, Path(name)) if options.measured else []
        sys.exit(not all(met + ([] if options.no_memory else long_movie(options, Path(name)))))


if __name__ == "__main__":
    main()
