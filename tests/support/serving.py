"""Servers on loopback for tests, a plain client, and the images that they should agree on."""

import contextlib
import re
import socket
import subprocess
import sys
import time
from dataclasses import dataclass

import h5py
import ismrmrd
import numpy as np
import pytest

from gadget import pipeline
from gadget.cli import main
from gadget.events import FrameImages
from gadget.mrd.header import parse_header
from gadget.mrd.synthetic import write_acquisitions
from gadget.mrd.wire import Id, Text, read_messages
from gadget.server.listener import Server
from gadget.server.service import Service
from gadget.settings import load_settings
from tests.support.scans import read_images

LOOPBACK = "127.0.0.1"
PATIENCE_S = 120
QUICK = "method=gridding"
IR2D2 = [sys.executable, "-m", "gadget.cli"]


@contextlib.contextmanager
def serving(*assignments, allow=(), max_connections=8, **options):
    """The port of a server in this process, with the quickest method unless `assignments` say otherwise."""
    service = Service(load_settings(None, [QUICK, *assignments]), **options)
    with Server(service, LOOPBACK, 0, allow, max_connections) as server:
        yield server.port


def wait_for(condition):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


@contextlib.contextmanager
def running(command, log, **options):
    """A process that writes to the file `log` and is killed at the end."""
    with log.open("wb") as file, subprocess.Popen(command, stdout=file, stderr=file, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def server_process(log, *arguments):
    """`ir2d2 serve` and its port."""
    with running([*IR2D2, "serve", "--port", "0", *map(str, arguments)], log) as process:

        def port():
            assert process.poll() is None, log.read_text()
            return re.search(r"Listening on \S+ port (\d+)", log.read_text())

        yield process, int(wait_for(port)[1])


@dataclass
class Answer:
    """Everything that a server sent before its close message."""

    messages: list

    @property
    def images(self):
        return [message for message in self.messages if isinstance(message, ismrmrd.Image)]

    def texts(self, kind=Id.TEXT):
        return [str(message) for message in self.messages if isinstance(message, Text) and message.id == kind]

    def logged(self, level):
        return "".join(text for text in self.texts() if text.startswith(f"{level:8} "))


class Peer(contextlib.AbstractContextManager):
    """A connection that a test drives step by step. A missing close message raises."""

    def __init__(self, connection):
        self.socket = connection
        self.socket.settimeout(PATIENCE_S)
        self.send = self.socket.sendall
        self.messages = read_messages(self.socket.recv)

    @classmethod
    def to(cls, port, source=LOOPBACK):
        return cls(socket.create_connection((LOOPBACK, port), PATIENCE_S, (source, 0)))

    def __exit__(self, *_):
        self.socket.close()

    def next_image(self):
        return next(message for message in self.messages if isinstance(message, ismrmrd.Image))

    def next_error(self):
        return next(str(m) for m in self.messages if isinstance(m, Text) and m.body.startswith(b"ERROR"))

    def rest(self):
        return Answer(list(self.messages))


def ask(port, data, source=LOOPBACK):
    with Peer.to(port, source) as peer:
        peer.send(data)
        return peer.rest()


def reference(header, readouts, *assignments):
    """The images of the pipeline alone."""
    events = pipeline.run(parse_header(header.body), readouts, load_settings(None, [QUICK, *assignments]))
    return [image for event in events if isinstance(event, FrameImages) for image in event.images]


def assert_same_images(got, expected, tolerance=1e-5):
    """The same pixels for each series and slice, in whatever order they came."""

    def ordered(images):
        return sorted(images, key=lambda image: (image.image_series_index, image.slice))

    assert len(got) == len(expected) > 0
    for a, b in zip(ordered(got), ordered(expected), strict=True):
        assert (a.image_series_index, a.slice, a.data.dtype) == (b.image_series_index, b.slice, b.data.dtype)
        assert list(a.position) == list(b.position)
        assert np.linalg.norm(1.0 * a.data - b.data) < tolerance * np.linalg.norm(b.data)


def write_raw(path, header, readouts):
    write_acquisitions(path, str(header), readouts)
    return path


def read_all_images(path):
    """The images of every series in a file."""
    with h5py.File(path, "r") as file:
        numbers = [name.removeprefix("image_") for name in file["dataset"] if name.startswith("image_")]
    return [image for number in numbers for image in read_images(path, number)]


def run_cli(*arguments):
    """The exit status of `ir2d2`, run in this process."""
    with pytest.raises(SystemExit) as ending:
        main([str(argument) for argument in arguments])
    return ending.value.code
