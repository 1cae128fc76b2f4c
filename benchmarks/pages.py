"""The manual's tables of figures, which are made from the JSON in `results/`."""

import re
from pathlib import Path
from statistics import fmean

from benchmarks.table import Table, figure

ROOT, RESULTS = Path(__file__).parents[1], Path(__file__).with_name("results")
BLOCK = re.compile(
    r"(<!-- `python -m benchmarks pages` makes the table (?P<name>[\w-]+) -->\n).*?(<!-- End -->)",
    re.S,
)


def pages():
    return [ROOT / "README.md", ROOT / "weights/README.md", *sorted(ROOT.glob("docs/*.md"))]


def recorded(name):
    return _headlines() if name == "headlines" else Table.load(RESULTS / f"{name}.json")


def current(text):
    """A page with its tables up to date."""
    return BLOCK.sub(lambda block: f"{block[1]}\n{recorded(block['name']).markdown()}\n\n{block[3]}", text)


def renew():
    for page in pages():
        page.write_text(current(page.read_text("utf-8")), "utf-8")


def _headlines():
    """For the README, from the other tables."""
    speed, t1 = recorded("against-bart"), recorded("t1-against-bart")

    def lead(name, rows=slice(None)):
        table = recorded(name)
        leads = (table.values(r[0], "`ir2d2`")[0] - table.values(r[0], "BART")[0] for r in table.rows[rows])
        return figure("{:.1f} dB better", fmean(leads))

    def times(row):
        return figure("{:.0f} times as fast", *speed.values(row, "Times as fast"))

    ours, theirs = (t1.values(name, "Error of T1")[0] for name in ("`ir2d2`", "BART's `pics`"))
    seconds = [t1.values(name, "CPU-seconds")[0] for name in ("`ir2d2`", "BART's `pics`")]
    table = Table(["Against BART, tuned for each problem", "Quality, on average", "Speed, on a CPU"])
    table.row(
        "[Slices](weights/README.md#single-frames) of 12 to 64 spokes",
        lead("slices", slice(1)),
        times("A slice"),
    )
    table.row(
        "[Movies and echo trains](weights/README.md#movies-and-echo-trains)", lead("movies"), times("A cine")
    )
    table.row("[Volumes](weights/README.md#volumes)", lead("volumes"), times("A volume"))
    table.row(
        "[A T1 map](docs/maps.md#accuracy)",
        figure("{:.0%} less error", 1 - ours / theirs),
        figure("{:.0f} times as fast", seconds[1] / seconds[0]),
    )
    return table
