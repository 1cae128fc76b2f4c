"""`ir2d2 recon`: a raw-data file in, an image file out."""

import logging
import time
from collections.abc import Iterable
from contextlib import closing
from typing import TYPE_CHECKING

from gadget.cli import options
from gadget.cli.messages import listed, say
from gadget.text import counted
from ir2d2_core.errors import InputError, Ir2d2Error

if TYPE_CHECKING:
    from gadget.cli.progress import ScanProgress
    from gadget.events import Event
    from gadget.exports.output import Output

logger = logging.getLogger(__name__)


def recon(
    source: options.Source,
    output: options.Images,
    config: options.Config = None,
    assignments: options.Assignments = None,
    noise: options.Noise = None,
    group: options.Group = None,
    trajectory: options.Trajectory = None,
    matrix: options.Matrix = None,
    maps: options.Maps = False,
    force: options.Force = False,
) -> None:
    """Reconstruct a file of radial raw data."""
    from gadget import pipeline
    from gadget.cli.inputs import open_any_scan, separate_noise
    from gadget.cli.progress import ScanProgress
    from gadget.exports.output import Output
    from gadget.exports.target import Target
    from gadget.mrd.header import parse_header
    from gadget.settings import load_settings

    began = time.perf_counter()
    wanted = [*(assignments or ()), *Target.settings_for(output, maps)]
    raw, settings = open_any_scan(source, load_settings(config, wanted), group, trajectory, matrix)
    with raw:
        target = Target(output, force=force, maps=maps, inputs=[*raw.paths, noise])
        header = parse_header(raw.header_xml)
        noise_scan = separate_noise(noise, raw, header)
        with Output(target, header.xml, say) as file, ScanProgress(len(raw)) as progress:
            lines, explain = progress.track(raw.acquisitions()), target.suffix == ".html"
            with closing(pipeline.run(header, lines, settings, noise=noise_scan, explain=explain)) as events:
                frames, failure = _collect(events, file, progress)
    if not frames:
        raise failure or InputError(
            f"{source} holds only noise. Give it with --noise beside the scan itself."
        )
    seconds = time.perf_counter() - began
    say("info", f"Wrote {counted(frames, 'frame')} to {listed(file.written)} in {seconds:.1f} s.")
    if failure:
        raise failure


def _collect(
    events: Iterable["Event"], file: "Output", progress: "ScanProgress"
) -> tuple[int, Ir2d2Error | None]:
    """Write the images. Returns the number of frames and, if any are missing, why."""
    from gadget.events import FrameImages, Notice

    frames: set[int] = set()
    errors: list[str] = []
    try:
        for event in events:
            if isinstance(event, FrameImages):
                file.write_frame(event)
                frames.add(event.number)
                progress.show(len(frames))
                logger.debug("%s", event.summary)
            elif isinstance(event, Notice):
                file.tell(event)
                errors += [event.text] * (event.level == "error")
    except Ir2d2Error as error:
        file.tell(Notice("error", str(error)), aloud=False)
        return len(frames), error
    missing = Ir2d2Error(f"{len(errors)} of {len(errors) + len(frames)} frames could not be reconstructed.")
    return len(frames), missing if errors else None
