"""The `ir2d2` command. Commands import what is heavy when they run, so that help is instant."""

import atexit
import logging
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Annotated

import typer

from gadget.cli import (
    adapt,
    batch,
    demo,
    doctor,
    evaluate,
    inspect,
    prepare,
    recon,
    send,
    serve,
    simulate,
    train,
    view,
)
from gadget.cli.messages import explained, say
from gadget.cli.signals import tidy_on_signals

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    demo.demo,
    doctor.doctor,
    recon.recon,
    batch.batch,
    view.view,
    inspect.inspect,
    serve.serve,
    send.send,
    adapt.adapt,
    simulate.simulate,
    prepare.prepare,
    train.train,
    evaluate.evaluate,
):
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ir2d2 {version('ir2d2')}")
        raise typer.Exit


@app.callback()
def _options(
    verbose: Annotated[bool, typer.Option("--verbose", help="Show details and tracebacks.")] = False,
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Reconstruct radial multi-coil MRI from ISMRMRD data. Research software, not a medical device."""
    if verbose:
        logging.basicConfig(format="%(message)s")
        logging.getLogger("gadget").setLevel(logging.DEBUG)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit. A failure is a line on stderr, or a traceback with `--verbose`."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    verbose = "--verbose" in words
    words.sort(key=lambda word: word != "--verbose")  # It may come after the command too.
    try:
        # The server and a training have their own ways to stop.
        with nullcontext() if words[:1] in (["serve"], ["train"]) else tidy_on_signals():
            app(words, prog_name="ir2d2")
    except Exception as error:
        if verbose:
            raise
        say("error", explained(error))
        sys.exit(1)


def script() -> None:
    """`main` as a process of its own. After a success it ends without taking torch's objects apart."""
    succeeded = threading.Event()
    atexit.register(_leave, succeeded)  # It runs last, when all threads have ended.
    try:
        main()
    except SystemExit as end:
        if not end.code:
            succeeded.set()
        raise


def _leave(succeeded: threading.Event) -> None:
    if succeeded.is_set():
        logging.shutdown()
        with suppress(OSError):  # Python then reports the broken pipe in its own way.
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(0)
