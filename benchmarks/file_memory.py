"""Peak memory of `ir2d2 recon` on a usual scan and on one ten times as long.

    python benchmarks/file_memory.py [--no-flags] [--set KEY=VALUE ...]

A usual scan is 20 slices of 32 coils × 100 spokes × 512 samples. The long one needs 9 GB in the temporary
folder. Linux only.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import ismrmrd
import numpy as np

from gadget.mrd.synthetic import write_acquisitions

COILS, SPOKES, SAMPLES, MATRIX = 32, 100, 512, 256
HEADER = f"""<ismrmrdHeader><encoding><reconSpace><matrixSize><x>{MATRIX}</x><y>{MATRIX}</y></matrixSize>
<fieldOfView_mm><x>256</x><y>256</y></fieldOfView_mm></reconSpace></encoding></ismrmrdHeader>"""


def acquisitions(slices: int, flags: bool) -> Iterator[ismrmrd.Acquisition]:
    """Each coil sees a blob on its own side. Without flags, the slices are interleaved spoke by spoke."""
    turns = np.exp(1j * np.radians(111.246) * np.arange(SPOKES))
    k = np.outer(turns, np.arange(-SAMPLES // 2, SAMPLES // 2) / 2)
    places = 0.2 * np.exp(2j * np.pi * np.arange(COILS) / COILS)
    phases = -2 * np.pi * np.multiply.outer(places.conj(), k).real
    data = np.exp(1j * phases) / (1 + np.abs(k) ** 2) ** 1.5
    points = np.dstack([k.real, k.imag]) / MATRIX
    order = np.ndindex(slices, SPOKES) if flags else (pair[::-1] for pair in np.ndindex(SPOKES, slices))
    for plane, spoke in order:
        acquisition = ismrmrd.Acquisition.from_array(data[:, spoke], points[spoke])
        acquisition.idx.slice = plane
        if flags and spoke == SPOKES - 1:
            acquisition.set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
        yield acquisition


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--no-flags", action="store_true", help="no slice is complete until the file ends")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for recon")
    options = parser.parse_args()
    print("slices  file MB  peak memory MB  CPU s")
    for slices in (20, 200):
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "in.h5")
            write_acquisitions(source, HEADER, acquisitions(slices, not options.no_flags))
            command = [sys.executable, "-m", "gadget.cli", "recon", str(source), "-o", f"{folder}/out.h5"]
            process = subprocess.Popen(command + [f"--set={assignment}" for assignment in options.set])
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                sys.exit("The reconstruction failed.")
            size, peak = source.stat().st_size / 1e6, usage.ru_maxrss * 1024 / 1e6
            print(
                f"{slices:6}  {size:7.0f}  {peak:14.0f}  {usage.ru_utime + usage.ru_stime:5.0f}", flush=True
            )


if __name__ == "__main__":
    main()
