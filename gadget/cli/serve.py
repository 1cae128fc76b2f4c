"""`ir2d2 serve`: the MRD server."""

import logging
import math
import os
import signal
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from gadget.allocator import loading, switch_threads_soon
from gadget.cli import options
from gadget.server import defaults
from ir2d2_core.errors import InputError

_PRUNE_EVERY_S = 3600
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def serve(
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="The address to listen on.")] = defaults.HOST,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free port.")] = defaults.PORT,
    config: options.Config = None,
    assignments: options.Assignments = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="ADDRESS[/BITS]", help="Serve only this address or network. Repeatable."),
    ] = None,
    save_raw: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep each incoming scan here as an .h5 file.")
    ] = None,
    trajectories: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Install the .seq and .h5 trajectories here, for scans to pick."),
    ] = None,
    weights: Annotated[
        Path | None,
        typer.Option(
            exists=True, file_okay=False, metavar="DIR", help="Offer the weights here to clients, by name."
        ),
    ] = None,
    worker: Annotated[
        bool, typer.Option("--worker", help="Be a worker of Gadgetron's distributed block.")
    ] = False,
    idle_timeout: Annotated[
        float, typer.Option(min=1, metavar="SECONDS", help="Drop a peer that is silent for this long.")
    ] = defaults.IDLE_TIMEOUT_S,
    max_connections: Annotated[
        int, typer.Option(min=1, help="Refuse connections beyond this many.")
    ] = defaults.MAX_CONNECTIONS,
    grace: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="After SIGTERM, let scans go on for this long.")
    ] = defaults.GRACE_S,
    keep_raw_gb: Annotated[
        float | None,
        typer.Option(min=0, metavar="GB", help="Delete the oldest saved scans beyond this size."),
    ] = None,
    keep_raw_days: Annotated[
        float | None, typer.Option(min=0, metavar="DAYS", help="Delete saved scans that are older.")
    ] = None,
    status_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Serve a status page and metrics here.")
    ] = None,
    status_host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The status page's address.")
    ] = defaults.HOST,
) -> None:
    """Reconstruct for scanners, Gadgetron and their clients over TCP."""
    stop_signals = _catch_stop_signals()

    switch_threads_soon()
    with loading():
        from gadget import pipeline
    from gadget.server.listener import Server
    from gadget.server.log import logger
    from gadget.server.retention import Retention
    from gadget.server.service import Service
    from gadget.server.trajectories import InstalledTrajectories
    from gadget.settings import load_settings
    from gadget.text import printable

    # Each torch operation gives up the interpreter, and would wait 5 ms to get it back from a reading thread.
    sys.setswitchinterval(1e-4)
    logging.basicConfig(format="%(asctime)s %(levelname)-7s %(message)s", force=True)
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    settings = load_settings(config, assignments or ())
    retention = Retention(keep_raw_gb, keep_raw_days)
    if save_raw is not None:
        _prepare_folder(save_raw)
    elif keep_raw_gb is not None or keep_raw_days is not None:
        raise InputError("--keep-raw-gb and --keep-raw-days limit the folder of --save-raw. Give that too.")
    installed = InstalledTrajectories.read(trajectories) if trajectories else InstalledTrajectories()
    for name, each in installed.by_name.items():
        logger.info("Installed the trajectory %s, with %d readouts", printable(name), len(each.lines))
    service = Service(
        settings,
        worker,
        save_raw,
        idle_timeout,
        trajectories=installed,
        grace_s=grace,
        retention=retention,
        weights=weights,
    )
    # Binding comes before the warm-up: a busy port fails at once, and early clients wait.
    server = Server(service, host, port, allow or (), max_connections)
    with ExitStack() as serving:
        if status_port is not None:
            from gadget.server.status import StatusServer

            serving.enter_context(StatusServer(service, status_host, status_port, allow or ()))
        if warning := pipeline.warm_up(settings):
            logger.error(warning)
        serving.enter_context(server)
        pruned_at = -math.inf
        while not stop_signals:
            if save_raw is not None and time.monotonic() > pruned_at + _PRUNE_EVERY_S:
                retention.prune(save_raw)
                pruned_at = time.monotonic()
            time.sleep(0.1)
        logger.info(
            "Stopping once the running scans are done, or in %g s; a second signal stops at once", grace
        )


def _catch_stop_signals() -> list[int]:
    """A list that the first SIGTERM or SIGINT is added to. The second ends the process."""
    caught: list[int] = []

    def catch(number: int, _: object) -> None:
        if caught:
            os._exit(128 + number)
        caught.append(number)

    for number in _STOP_SIGNALS:
        signal.signal(number, catch)
    return caught


def _prepare_folder(folder: Path) -> None:
    """Fail now, not during a scan."""
    from tempfile import TemporaryFile

    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot save raw data in {folder}: {error.strerror}. Choose another folder."
        ) from error
