"""What a GPU's time would follow: its operations, and how often the host must wait for it.

They are counted on a stand-in device, from the readouts to the finished images. A view launches nothing,
and is not counted.
"""

import tempfile
from pathlib import Path

from benchmarks.problems.movies import timed_cine, write_movie
from benchmarks.problems.slices import timed_slice, write_slices
from benchmarks.table import Table, figure
from gadget.offline import FileScan
from gadget.settings import load_settings
from tests.support.gpu import StandIns

SLICES = 10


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


def operations(given):
    table = Table(["Work", "Operations", "Round trips to the host", "Peak memory of its tensors"])
    scans = [timed_slice(given, variant) for variant in range(SLICES)]
    with tempfile.TemporaryDirectory() as name:
        lone, many = (counted(write_slices(Path(name, "slices.h5"), scans[:count])) for count in (1, SLICES))
        cine = counted(write_movie(Path(name, "cine.h5"), timed_cine(given)))
    for work, (count, waits, peak) in {
        "The slice": lone,
        f"{SLICES} such slices": many,
        "The cine": cine,
    }.items():
        table.row(work, figure("{:,.0f}", count), figure("{:.0f}", waits), figure("{:.0f} MB", peak / 1e6))
    table.aim("Operations of a slice", lone[0], most=2500)
    table.aim("Round trips", max(lone[1], cine[1]), most=10)
    table.aim("A cine over a slice", cine[0] / lone[0], most=2)
    table.aim("Slices at once over one by one", many[0] / SLICES / lone[0], most=0.5)
    return table
