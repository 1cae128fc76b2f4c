"""The results of trials as text."""

import csv
import io
from dataclasses import asdict
from statistics import fmean, pstdev

from ir2d2_core.evaluation.trial import Contender, Trial, Trials

_HEADINGS = (
    *("Method", "PSNR (dB)", "SSIM", "Map error", "Image residual", "Map residual"),
    *("Loading (s)", "Networks (s)", "Residuals (s)", "Total (s)", "Parameters (M)"),
)


def summary(trials: Trials) -> str:
    """A Markdown table of the means, with a row for each contender. ± is the standard deviation."""
    rows = [_HEADINGS, *(_row(contender, own) for contender, own in trials.items())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, tuple("-" * width for width in widths))
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def every_mark(trials: Trials) -> str:
    """CSV, with a row for each contender, scan and iteration."""
    rows = [
        {
            "method": contender.name,
            "scan": scan,
            "spokes": trial.spokes,
            "iteration": iteration,
            **asdict(marks),
        }
        for contender, own in trials.items()
        for scan, trial in enumerate(own, start=1)
        for iteration, marks in enumerate(trial.iterations, start=1)
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _row(contender: Contender, trials: list[Trial]) -> tuple[str, ...]:
    def last(name: str) -> list[float]:
        return [getattr(trial.iterations[-1], name) for trial in trials]

    parameters = sum(each.numel() for each in contender.networks.parameters()) if contender.networks else 0
    return (
        contender.name,
        f"{fmean(last('psnr')):.2f} ± {pstdev(last('psnr')):.2f}",
        f"{fmean(last('ssim')):.3f} ± {pstdev(last('ssim')):.3f}",
        *(f"{fmean(last(name)):.3f}" for name in ("map_error", "image_residual", "map_residual")),
        f"{contender.loading_seconds:.2f}",
        *(
            f"{fmean(trial.seconds[part] for trial in trials):.2f}"
            for part in ("networks", "residuals", "total")
        ),
        f"{parameters / 1e6:.2f}",
    )
