"""How time grows with the matrix and the coils, and the memory of the largest case.

Run it from the checkout, on an idle machine: python -m benchmarks.scaling
"""

import math
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks import common

CASES = [(192, 16), (256, 16), (384, 16), (512, 16), (192, 32), (192, 64)]
# A child inherits the peak of the process that starts it, so a small one must do that.
PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def main():
    options = common.parser(__doc__).parse_args()

    def written(folder, matrix, coils):
        scan = common.simulated(options.images, matrix=matrix, coils=coils, spokes=matrix // 8)
        return common.write(folder / "raw.h5", [scan])

    with tempfile.TemporaryDirectory() as name, common.server(folder := Path(name), options.device) as port:
        scans = [common.messages(written(folder, *case)) for case in CASES]
        rounds = [[common.replay(port, *scan)[1] for scan in scans] for _ in range(3)]
        recon = [
            "recon",
            written(folder, 512, 64),
            "-o",
            folder / "out.h5",
            "--set",
            f"device={options.device}",
        ]
        command = [sys.executable, "-c", PEAK, sys.executable, "-m", "gadget.cli", *recon]
        peak = int(subprocess.check_output(command)) * 1024 / 1e9

    times = dict(zip(CASES, map(median, zip(*rounds, strict=True)), strict=True))
    print(f"192², 16 coils: {times[192, 16]:.2f} s")
    met = []
    for matrix, coils in CASES[1:]:
        seconds = times[matrix, coils]
        growth = seconds / times[192, 16]
        allowed = coils / 16 * matrix**2 * math.log(matrix) / (192**2 * math.log(192))
        value = f"{seconds:.2f} s, {growth:.2f} times that"
        met.append(common.verdict(f"{matrix}², {coils} coils", value, f"{allowed:.2f}", growth <= allowed))
    met.append(common.verdict("512², 64 coils", f"{peak:.2f} GB", "4", peak < 4))
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
