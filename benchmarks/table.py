"""The result of a part: a table of figures, and the aims that it meets or misses."""

import json
import math
import re
import resource
from dataclasses import asdict, dataclass, field

VERSION = 1


def figure(form, *values):
    """A cell of numbers, which `form` shows as `str.format` does."""
    return {"form": form, "values": [float(f"{float(each):.6g}") for each in values]}


def cpu_seconds():
    """Of this process and of those that it has run."""
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def cpu_timed(function, *arguments, **options):
    """Its result, and the CPU-seconds that it took."""
    began = cpu_seconds()
    return function(*arguments, **options), cpu_seconds() - began


@dataclass
class Table:
    columns: list[str]
    rows: list[list] = field(default_factory=list)
    """Each cell is a text or a `figure`."""
    aims: list[dict] = field(default_factory=list)

    @classmethod
    def load(cls, path):
        stored = json.loads(path.read_text("utf-8"))
        if stored["version"] != VERSION:
            raise ValueError(f"{path.name} has version {stored['version']}, not {VERSION}. Measure it anew.")
        return cls(stored["columns"], stored["rows"], stored["aims"])

    def save(self, path, conditions):
        whole = json.dumps({"version": VERSION, "conditions": conditions, **asdict(self)}, ensure_ascii=False)
        # A line for each row and aim, so that a change shows in a diff.
        path.write_text(re.sub(r', (?=\["|\{"name"|"columns"|"rows"|"aims")', ",\n ", whole) + "\n", "utf-8")

    def row(self, *cells):
        if len(cells) != len(self.columns):
            raise ValueError(f"{len(cells)} cells for {len(self.columns)} columns")
        self.rows.append(list(cells))

    def aim(self, name, value, least=None, most=None):
        value = float(value)
        met = (-math.inf if least is None else least) <= value <= (math.inf if most is None else most)
        self.aims.append({"name": name, "value": round(value, 4), "least": least, "most": most, "met": met})

    def values(self, row, column):
        """The numbers in a cell of the row whose name starts with `row`."""
        (cells,) = (each for each in self.rows if each[0].startswith(row))
        return cells[self.columns.index(column)]["values"]

    def markdown(self):
        head, *rows = (f"| {' | '.join(map(_shown, cells))} |" for cells in (self.columns, *self.rows))
        return "\n".join([head, "|---" * len(self.columns) + "|", *rows])

    def verdicts(self):
        for aim in self.aims:
            bounds = " and ".join(
                f"at {end} {aim[end]:g}" for end in ("least", "most") if aim[end] is not None
            )
            yield f"{'met' if aim['met'] else 'MISSED':7}{aim['name']}: {aim['value']:g}, for {bounds}"


def _shown(cell):
    if isinstance(cell, str):
        return cell
    text = re.sub(r"(?<!\w)-(?=0\.0+\b)", "", cell["form"].format(*cell["values"]))
    return re.sub(r"(?<!\w)-(?=\d)", "−", text)
