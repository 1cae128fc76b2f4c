"""Usage: healthcheck.py [PORT]. Exits with 0 if the MRD server on loopback answers a version query."""

import socket
import struct
import sys

CLOSE, QUERY, RESPONSE = 4, 6, 7


def main(port: int) -> None:
    query = b"gadgetron::version"
    try:
        with socket.create_connection(("127.0.0.1", port), timeout=8) as connection:
            connection.sendall(
                struct.pack("<HQQQ", QUERY, 0, 1, len(query)) + query + struct.pack("<H", CLOSE)
            )
            reply = connection.makefile("rb").read(4096)
    except OSError as error:
        sys.exit(f"No answer on port {port}: {error}")
    if not reply.startswith(struct.pack("<H", RESPONSE)):
        sys.exit(f"Unexpected answer on port {port}: {reply!r}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 9002)
