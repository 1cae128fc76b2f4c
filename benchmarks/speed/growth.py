"""How time grows with the matrix, the coils, the slices and the frames of a report."""

import math
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks.given import Lacking
from benchmarks.problems.movies import timed_cine, write_movie
from benchmarks.problems.slices import timed_slice, write_slices
from benchmarks.speed.serving import CORES, messages, replay, server
from benchmarks.table import Table, figure
from tests.support.serving import QUICK, run_cli
from tests.support.tools import browse

CASES = [(192, 16), (256, 16), (384, 16), (512, 16), (192, 32), (192, 64)]
SLICES, ROUNDS = 12, 3
# The browser prints the page in the end, which a reader does not wait for.
WHEN_DRAWN = """<script>
onload = () => document.body.textContent = `drawn ${document.querySelector("[id^=axis-]").max}`
</script>"""


def growth(given):
    table = Table(["Matrix", "Coils", "Spokes", "Seconds"])
    with tempfile.TemporaryDirectory() as name, server(Path(name, "log"), given.device) as port:
        slices = (
            timed_slice(given, matrix=matrix, coils=coils, spokes=matrix // 8) for matrix, coils in CASES
        )
        scans = [messages(write_slices(Path(name, "raw.h5"), [each])) for each in slices]
        rounds = [[replay(port, *scan)[1] for scan in scans] for _ in range(1 + 2 * ROUNDS)][1:]
    times = list(map(median, zip(*rounds, strict=True)))
    for (matrix, coils), seconds in zip(CASES, times, strict=True):
        table.row(f"{matrix}²", str(coils), str(matrix // 8), figure("{:.2f}", seconds))
        if (as_an_fft := coils / 16 * matrix**2 * math.log(matrix) / (192**2 * math.log(192))) > 1.01:
            table.aim(
                f"{matrix}² and {coils} coils, over the first", seconds / times[0], most=round(as_an_fft, 2)
            )
    return table


def many_slices(given):
    table, scans = Table(["Server", "Slices a second"]), [timed_slice(given, n) for n in range(SLICES)]
    with (
        tempfile.TemporaryDirectory() as name,
        server(Path(name, "all.log"), given.device) as port,
        server(Path(name, "one.log"), given.device, cores=1) as narrow,
        ThreadPoolExecutor(2) as clients,
    ):
        whole, half = (messages(write_slices(Path(name, "raw.h5"), scans[:n])) for n in (SLICES, SLICES // 2))
        ways = {
            "On one core": lambda: replay(narrow, *whole)[1],
            f"On {CORES} cores": lambda: replay(port, *whole)[1],
            "The same, for two clients at once": lambda: max(
                clients.map(lambda _: replay(port, *half)[1], (0, 1))
            ),
        }
        rounds = [[way() for way in ways.values()] for _ in range(ROUNDS)]
    one, every, shared = rates = [SLICES / median(each) for each in zip(*rounds, strict=True)]
    for way, rate in zip(ways, rates, strict=True):
        table.row(way, figure("{:.1f}", rate))
    table.aim("All cores over one", every / one, least=1.7)
    table.aim("Two clients over one", shared / every, least=0.9)
    return table


def report(given):
    if not shutil.which("chromium"):
        raise Lacking("Put `chromium` on PATH.")
    table, rounds = Table(["Report", "File", "Until headless Chromium has started and drawn it"]), []
    with tempfile.TemporaryDirectory() as name:
        raw, page = write_movie(Path(name, "in.h5"), timed_cine(given), 200), Path(name, "out.html")
        run_cli("recon", raw, "-o", page, "--set", QUICK, "--set", "output.complex=true")
        page.write_text(page.read_text("utf-8") + WHEN_DRAWN, "utf-8")
        for _ in range(ROUNDS):
            began = time.perf_counter()
            assert "drawn 199" in browse(page.as_uri(), Path(name))
            rounds.append(time.perf_counter() - began)
        size = figure("{:.0f} MB", page.stat().st_size / 1e6)
    table.row("200 frames of 128², with their phase", size, figure("{:.1f} s", median(rounds)))
    table.aim("Seconds", median(rounds), most=3)
    return table
