"""The operator's read-only page, and the metrics, over HTTP."""

import contextlib
import io
import ipaddress
import shutil
import socket
import socketserver
import tempfile
import threading
import time
from collections.abc import Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import urlsplit

import jinja2
import numpy as np
from PIL import Image
from prometheus_client import CONTENT_TYPE_LATEST, Gauge, generate_latest

from gadget.devices import DEVICES
from gadget.provenance import program_version
from gadget.server.listener import AllowList
from gadget.server.log import logger
from gadget.server.service import Service
from ir2d2_core.errors import Ir2d2Error

_MOST_VISITORS, _PATIENCE_S = 8, 5
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; img-src 'self'; style-src 'unsafe-inline'",
    "X-Frame-Options": "DENY",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_PAGE = jinja2.Environment(autoescape=True, trim_blocks=True).from_string("""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta http-equiv="refresh" content="3"><title>ir2d2 server</title>
<style>
  body { font: 15px/1.4 system-ui, sans-serif; margin: 1.5em; color: #1f2328 } img { width: 320px }
  td, th { padding: 3px 1.5em 3px 0; text-align: left; vertical-align: top; overflow-wrap: anywhere }
  td { min-width: 4.5em } p { margin: .2em 0 } .warning { color: #9a6700 } .error, .failed { color: #cf222e }
</style>
<h1>ir2d2 {{ version }}</h1>
{% if fault %}<p class="error">{{ fault }}</p>{% endif %}
<table>
  <tr><th>Device<td>{{ device }}
  <tr><th>Running since<td>{{ clock(board.began) }}
  {% for name, free in disks.items() %}
  <tr><th>Free for {{ name }}<td>{{ "%.1f" % (free / 1e9) }} GB
  {% endfor %}
</table>
<h2>Scans</h2>
<table>
  <tr><th>Connection<th>Began<th>State<th>Seconds<th>Frames<th>Latest frame, and warnings
  {% for scan in board.scans() %}
  <tr><td>{{ scan.label }}<td>{{ clock(scan.began) }}<td class="{{ scan.state }}">{{ scan.state }}
    <td>{{ "%.1f" % scan.seconds }}<td>{{ scan.frames }}<td><p>{{ scan.summary }}</p>
    {% for level, text in scan.notices %}<p class="{{ level }}">{{ text }}</p>{% endfor %}
  {% endfor %}
</table>
{% if board.latest is not none %}<h2>Latest image</h2><img alt="Latest image" src="/latest.png">{% endif %}
</html>
""")


class StatusServer(socketserver.ThreadingTCPServer):
    """Binds when made, and serves on threads of its own inside its `with` block."""

    allow_reuse_address = daemon_threads = True
    block_on_close = False

    def __init__(self, service: Service, host: str, port: int, allow: Sequence[str] = ()) -> None:
        self.service, self._allowed = service, AllowList(allow)
        self._names = {"localhost", socket.gethostname().lower(), host.lower()}
        self._visitors = threading.BoundedSemaphore(_MOST_VISITORS)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Visit)
        except (OSError, TypeError) as error:
            raise Ir2d2Error(
                f"Cannot listen on {host} port {port}: {error}. Choose another --status-port or address."
            ) from error
        self.host, self.port = self.socket.getsockname()[:2]
        self._free = Gauge("ir2d2_free_bytes", "Free disk space.", ["use"], registry=service.board.metrics)

    def __enter__(self) -> "StatusServer":
        threading.Thread(target=self.serve_forever, args=(0.1,), name="ir2d2-status", daemon=True).start()
        logger.info("The status page is on %s port %d", self.host, self.port)
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """A crowd is turned away before it gets a thread."""
        return self._allowed.admits(client_address[0]) and self._visitors.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with contextlib.suppress(OSError):
                super().finish_request(request, client_address)
        finally:
            self._visitors.release()

    def is_own(self, host_header: str) -> bool:
        """Another site could point its own name at this address, to read the page from a browser."""
        try:
            name = urlsplit(f"//{host_header}").hostname or ""
            return name in self._names or bool(ipaddress.ip_address(name))
        except ValueError:
            return False

    def content(self, path: str) -> tuple[str, bytes] | None:
        """The type and the body."""
        board = self.service.board
        if path == "/":
            devices, fault = DEVICES.known(self.service.settings.device)
            device = ", ".join(devices)
            page = _PAGE.render(
                version=program_version(),
                device=device,
                fault=fault,
                board=board,
                disks=self._disks(),
                clock=_clock,
            )
            return "text/html; charset=utf-8", page.encode(errors="replace")
        if path == "/metrics":
            for name, free in self._disks().items():
                self._free.labels(name).set(free)
            return CONTENT_TYPE_LATEST, generate_latest(board.metrics)
        if path == "/latest.png" and (image := board.latest) is not None:
            return "image/png", _picture(image.data[0, 0])
        return None

    def _disks(self) -> dict[str, int]:
        free: dict[str, int] = {}
        for name, folder in (
            ("temporary files", tempfile.gettempdir()),
            ("saved scans", self.service.raw_folder),
        ):
            with contextlib.suppress(OSError):
                free |= {name: shutil.disk_usage(folder).free} if folder else {}
        return free


class _Visit(BaseHTTPRequestHandler):
    server: StatusServer
    timeout = _PATIENCE_S

    def do_GET(self) -> None:
        if not self.server.is_own(self.headers.get("Host", "")):
            self.send_error(
                HTTPStatus.FORBIDDEN, explain="Open this page by the server's address or host name"
            )
        elif (content := self.server.content(self.path.partition("?")[0])) is None:
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            self.send_response(HTTPStatus.OK)
            for name, value in {
                "Content-Type": content[0],
                "Content-Length": len(content[1]),
                **_HEADERS,
            }.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(content[1])

    def log_message(self, format: str, *arguments: Any) -> None:
        """A page that refreshes itself would flood the log."""


def _clock(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds))


def _picture(pixels: np.ndarray) -> bytes:
    magnitude, buffer = np.nan_to_num(np.abs(pixels).astype(np.float32)), io.BytesIO()
    levels = 255 * (magnitude / (np.quantile(magnitude, 0.999) or 1)).clip(0, 1)
    Image.fromarray(levels.astype(np.uint8)).save(buffer, "PNG")
    return buffer.getvalue()
