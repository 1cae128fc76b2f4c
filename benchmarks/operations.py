"""What a GPU's time would follow: its operations, and how often the host must wait for it.

They are counted on a stand-in device, from the readouts to the finished images. A view launches nothing,
and is not counted. Run it from the checkout: python -m benchmarks.operations
"""

import sys
import tempfile
from pathlib import Path

from benchmarks import common, movie_problems
from gadget.offline import FileScan
from gadget.settings import load_settings
from tests.support.gpu import StandIns


def counted(path):
    """The operations, the round trips and the peak bytes of a second run, when the weights are loaded."""
    with StandIns() as gpu:
        for _ in range(2):
            gpu.reset()
            with FileScan(path, load_settings(None, ["device=cuda"])) as scan:
                list(scan.events())
            if scan.failure:
                raise scan.failure
        return gpu.operations.total(), gpu.waits.total(), gpu.peak


def main():
    options = common.parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as name:
        lone = counted(common.write(Path(name) / "slice.h5", [common.simulated(options.images)]))
        cine = counted(movie_problems.write(Path(name) / "cine.h5", movie_problems.timed_cine(None)))
    print("| Work | Operations | Round trips | Peak memory (MB) |\n|---|---|---|---|")
    for work, (operations, waits, peak) in (("A slice", lone), ("A cine of 20 frames", cine)):
        print(f"| {work} | {operations:,} | {waits} | {peak / 1e6:.0f} |")
    met = [
        common.verdict("Operations of a slice", lone[0], 2500, lone[0] <= 2500),
        common.verdict("Round trips", max(lone[1], cine[1]), 10, max(lone[1], cine[1]) <= 10),
        common.verdict("A cine against a slice", f"{cine[0] / lone[0]:.2f}", 2, cine[0] <= 2 * lone[0]),
    ]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
