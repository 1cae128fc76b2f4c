"""`ir2d2 recon`: a raw-data file in, an image file out."""

import logging
import time
from contextlib import closing
from importlib import import_module

from gadget.allocator import loading
from gadget.cli import options
from gadget.cli.messages import listed, say
from gadget.text import counted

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
    with loading():
        from gadget.cli.outputs import open_output
        from gadget.cli.progress import ScanProgress
        from gadget.events import FrameImages, Notice
        from gadget.exports.target import Target
        from gadget.offline import FileScan
        from gadget.settings import load_settings

    began = time.perf_counter()
    settings = load_settings(config, [*(assignments or ()), *Target.settings_for(output, maps)])
    with FileScan(source, settings, noise=noise, group=group, trajectory=trajectory, matrix=matrix) as scan:
        inputs, explain = [*scan.reader.paths, noise], output.suffix.lower() == ".html"
        with (
            open_output(
                output, scan.header.xml, inputs, force=force, maps=maps, patient=settings.output.patient
            ) as file,
            ScanProgress(scan.reader.count) as progress,
            closing(scan.events(explain=explain, track=progress.track)) as events,
        ):
            with loading():  # Last, so that a wrong argument is refused at once.
                import_module("gadget.pipeline")
            for event in events:
                if isinstance(event, FrameImages):
                    file.write_frame(event)
                    progress.show(len(scan.frames), event.planned)
                    logger.debug("%s", event.summary)
                elif isinstance(event, Notice):
                    file.tell(event)
            if scan.failure:
                file.tell(Notice("error", str(scan.failure)), aloud=False)
    if scan.frames:
        seconds = time.perf_counter() - began
        say(
            "info",
            f"Wrote {counted(len(scan.frames), 'frame')} to {listed(file.written)} in {seconds:.1f} s.",
        )
    if scan.failure:
        raise scan.failure
