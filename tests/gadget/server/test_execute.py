"""The external gadget, started through the real `gadgetron` package as Gadgetron starts it."""

import contextlib
import os
import socket
import sys
from importlib.resources import files
from xml.etree import ElementTree

from gadget.mrd.wire import Id
from tests.support.serving import LOOPBACK, PATIENCE_S, Peer, assert_same_images, reference, running
from tests.support.streams import CAPTURES, radial_scan, replay

QUICK_PROPERTY = [('"iterations"', '"method"'), ('"7"', '"gridding"')]


@contextlib.contextmanager
def external_gadget(folder):
    """The gadget's process and our end of its connection. Modules in `folder` hide installed ones."""
    execute = ElementTree.parse(files("ir2d2_config") / "ir2d2.xml").find(".//execute")
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, [folder, CAPTURES.parents[1]]))}
    with socket.create_server((LOOPBACK, 0)) as listener:
        listener.settimeout(PATIENCE_S)
        port = str(listener.getsockname()[1])
        command = [sys.executable, "-m", "gadgetron", port, execute.get("name"), execute.get("target")]
        with running(command, folder / "log", env=environment) as process, Peer(listener.accept()[0]) as peer:
            yield process, peer


def test_properties_become_settings_and_one_close_follows_the_images(tmp_path):
    with external_gadget(tmp_path) as (process, peer):
        peer.send(replay("gadgetron_to_gadget", QUICK_PROPERTY))
        assert_same_images(peer.rest().messages, reference(*radial_scan()))
        assert peer.socket.recv(1) == b""
        assert process.wait(PATIENCE_S) == 0


def test_the_gadget_ends_when_gadgetron_goes_away(tmp_path):
    with external_gadget(tmp_path) as (process, peer):
        peer.send(replay("gadgetron_to_gadget", QUICK_PROPERTY)[:30_000])
        peer.socket.close()
        process.wait(PATIENCE_S)
    assert "ended before the close" in (tmp_path / "log").read_text()


def test_a_broken_installation_reaches_the_client(tmp_path):
    (tmp_path / "torch.py").write_text("raise ImportError('no torch here')")
    with external_gadget(tmp_path) as (_, peer):
        peer.send(replay("gadgetron_to_gadget"))
        assert "no torch here" in peer.rest().texts(Id.ERROR)[0]
