"""Lines for the user on stderr."""

import sys

from gadget.text import printable


def say(level: str, text: str) -> None:
    """Print `text` as one plain line, marked if `level` is "warning" or "error"."""
    prefix = "" if level == "info" else f"{level.capitalize()}: "
    print(prefix + printable(text), file=sys.stderr, flush=True)
