"""The page that shows what `adapt` has changed."""

import base64
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gadget.exports.pictures import grey, white_level
from gadget.provenance import program_version
from gadget.study.pages import PAGES
from gadget.text import printable
from ir2d2_core.atomic import AtomicWrite
from ir2d2_core.training import Outcome

_SIDE = 512
FAMILY_NAMES = {False: "Single frames", True: "Movies and echo trains"}


def write_page(path: Path, outcomes: Sequence[Outcome], scans: Sequence[str], weights: Path | None) -> None:
    """`scans` are the names of those that were used, and `weights` the file that was written, if any."""
    page = PAGES.get_template("adapted.html").render(
        outcomes=outcomes,
        scans=list(map(printable, scans)),
        weights=weights and printable(weights.name),
        titles=FAMILY_NAMES,
        pictures=lambda each: _pictures(each.before.numpy(), each.after.numpy()),
        version=program_version(),
    )
    with AtomicWrite(path) as file:
        file.path.write_text(page, "utf-8")


def _pictures(*images: np.ndarray) -> list[str]:
    """Magnitudes (y, x) as PNG in base 64, with one grey scale."""
    (rows, columns), white = images[0].shape, white_level(images)
    size, texts = (_SIDE * columns // max(rows, columns), _SIDE * rows // max(rows, columns)), []
    for image in images:
        grey(image, white, size).save(buffer := io.BytesIO(), "PNG")
        texts.append(base64.b64encode(buffer.getvalue()).decode())
    return texts
