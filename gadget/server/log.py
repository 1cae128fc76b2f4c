"""The server's log. Text from a peer cannot break a line or steer a terminal."""

import logging

from gadget.text import printable

logger = logging.getLogger("gadget.server")

_MAX_CHARACTERS = 2000


def one_line(text: str) -> str:
    return printable(text[:_MAX_CHARACTERS]).strip() + ("..." if len(text) > _MAX_CHARACTERS else "")
