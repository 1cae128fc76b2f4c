"""The external gadget that Gadgetron starts. Chains name this module and `run`: never rename them."""

import logging
import os
import struct
from typing import Any

from gadget.server.log import logger, one_line

_ERROR_ID = 8


def run(connection: Any) -> None:
    """Reconstruct the scan on a `gadgetron.external.Connection`.

    The package has read the config and the header. From there on we use its socket directly: its reader
    spins for ever once Gadgetron is gone, and it cannot report an error.
    """
    if "GADGETRON_EXTERNAL_LOG_LEVEL" not in os.environ:
        logging.getLogger().setLevel(logging.INFO)
    try:
        # Imported here so that a broken installation, too, is reported to the client.
        from gadget.mrd.wire import Id, Text
        from gadget.server.service import Service
        from gadget.server.session import Session
        from gadget.settings import load_settings

        service = Service(load_settings(None, ()), worker=True)
    except Exception as error:
        logger.exception("ir2d2 cannot start")
        text = one_line(f"ir2d2 cannot start in Gadgetron's Python: {type(error).__name__}: {error}").encode()
        connection.socket.write(struct.pack("<HQ", _ERROR_ID, len(text)) + text)
        return
    socket = connection.socket.socket
    connection.socket = socket  # on leaving, the package now closes it without a second close message
    opening = [
        Text(Id.CONFIG_TEXT, connection.raw_bytes.config),
        Text(Id.HEADER, connection.raw_bytes.header),
    ]
    Session(socket, service, "gadgetron").run(opening)
