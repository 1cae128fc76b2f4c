"""`ir2d2 recon`: a raw-data file in, an image file out."""

import logging
import time
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from gadget.cli import options
from gadget.cli.messages import say
from ir2d2_core.errors import InputError, Ir2d2Error

if TYPE_CHECKING:
    from gadget.cli.progress import ScanProgress
    from gadget.events import Event
    from gadget.mrd.files import ImageFile
    from gadget.settings import Settings

logger = logging.getLogger(__name__)


def recon(
    source: options.Source,
    output: options.Output,
    config: options.Config = None,
    assignments: options.Assignments = None,
    noise: options.Noise = None,
    group: options.Group = None,
    force: options.Force = False,
) -> None:
    """Reconstruct a file of radial raw data."""
    from gadget.settings import load_settings

    reconstruct_file(
        source, output, load_settings(config, assignments or ()), noise=noise, group=group, force=force
    )


def reconstruct_file(
    source: Path,
    output: Path,
    settings: "Settings",
    *,
    noise: Path | None = None,
    group: str | None = None,
    force: bool = False,
) -> None:
    """Reconstruct with progress on stderr. If an image is missing, keeps the others and raises."""
    from gadget import pipeline
    from gadget.cli.inputs import open_scan, separate_noise
    from gadget.cli.progress import ScanProgress
    from gadget.mrd.files import ImageFile
    from gadget.mrd.header import parse_header

    began = time.perf_counter()
    with open_scan(source, group) as raw:
        header = parse_header(raw.header_xml)
        noise_scan = separate_noise(noise, source, raw, header)
        if output.exists() and any(path and output.samefile(path) for path in (source, noise)):
            raise InputError(f"{output} is an input. Choose another name for the output.")
        with ImageFile(output, header.xml, force) as file, ScanProgress(len(raw)) as progress:
            events = pipeline.run(header, progress.track(raw.acquisitions()), settings, noise=noise_scan)
            with closing(events):
                frames, failure = _collect(events, file, progress)
    if not frames:
        raise failure or InputError(
            f"{source} holds only noise. Give it with --noise beside the scan itself."
        )
    say(
        "info",
        f"Wrote {frames} frame{'s' * (frames > 1)} to {output} in {time.perf_counter() - began:.1f} s.",
    )
    if failure:
        raise failure


def _collect(
    events: Iterable["Event"], file: "ImageFile", progress: "ScanProgress"
) -> tuple[int, Ir2d2Error | None]:
    """Write the images. Returns the number of frames and, if any are missing, why."""
    from gadget.events import FrameImages, Notice

    frames: set[int] = set()
    errors: list[str] = []
    try:
        for event in events:
            if isinstance(event, FrameImages):
                file.write(event.images)
                frames.add(event.number)
                progress.show(len(frames))
                logger.debug("%s", event.summary)
            elif isinstance(event, Notice):
                say(event.level, event.text)
                errors += [event.text] * (event.level == "error")
    except Ir2d2Error as error:
        return len(frames), error
    missing = Ir2d2Error(f"{len(errors)} of {len(errors) + len(frames)} frames could not be reconstructed.")
    return len(frames), missing if errors else None
