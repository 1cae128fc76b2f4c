"""A study at a glance, as a page and as a table."""

import csv
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import unquote

from gadget.provenance import program_version
from gadget.study.pages import PAGES
from gadget.study.records import Record
from gadget.study.scans import Scan
from gadget.text import printable
from ir2d2_core.atomic import AtomicWrite

PAGE, TABLE = "index.html", "summary.csv"
_COLUMNS = {"misfit": "misfit", "largest_turn": "largest_turn_degrees", "largest_shift": "largest_shift_mm"}
_MOST_CHARACTERS = 30_000  # That a spreadsheet takes in a cell.


def write_summary(folder: Path, records: Mapping[Scan, Record]) -> None:
    """With its suffix, a name such as 007 or 1-2 is neither a number nor a date to a spreadsheet."""
    rows = sorted(
        ((printable(scan.name + scan.path.suffix), record) for scan, record in records.items()),
        key=lambda row: _trust(row[1]),
    )
    with AtomicWrite(folder / PAGE) as files:
        page = PAGES.get_template(PAGE).render(rows=rows, version=program_version(), unquote=unquote)
        files.path.write_text(page, "utf-8")
        with (files.folder / TABLE).open("w", encoding="utf-8-sig", newline="") as file:
            table = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            table.writerow(
                ["scan", "status", "frames", *_COLUMNS.values(), "seconds", "output", "errors", "warnings"]
            )
            for name, record in rows:
                figures = [record.largest.get(figure, "") for figure in _COLUMNS]
                lists = (list(map(unquote, record.files)), record.errors, record.warnings)
                texts = [_as_text(" | ".join(each)) for each in lists]
                table.writerow(
                    [_as_text(name), record.state, record.frames, *figures, round(record.seconds, 2), *texts]
                )


def _trust(record: Record) -> tuple[float, ...]:
    """The doubtful come first: failures, then scans with warnings, each by misfit and motion."""
    figures = (-record.largest.get(name, 0) for name in _COLUMNS)
    return ("failed", "done", "noise").index(record.state), not record.warnings, *figures


def _as_text(text: str) -> str:
    """A spreadsheet would run what begins like a formula."""
    text = printable(text)[:_MOST_CHARACTERS]
    return "'" * text.lstrip().startswith(tuple("=+-@")) + text
