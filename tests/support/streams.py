"""MRD byte streams for tests: the captures of real peers, and scans made from their data."""

import io
import struct
import tempfile
from pathlib import Path

import ismrmrd
import numpy as np

from gadget.mrd.files import RawFile
from gadget.mrd.synthetic import write_group
from gadget.mrd.wire import CLOSE, Id, Text, encode, read_messages
from ir2d2_core.simulation.groups import protocol_group, protocol_movie, source_for

CINE_FRAMES = 6
CAPTURES = Path(__file__).parents[1] / "captures"


def capture(name):
    return (CAPTURES / f"{name}.bin").read_bytes()


def decode(data):
    return list(read_messages(io.BytesIO(data).read))


def by_name(name):
    return Text(Id.CONFIG_NAME, name.encode())


def by_text(text):
    return Text(Id.CONFIG_TEXT, text.encode())


def stream(*messages, close=True):
    return b"".join(map(encode, messages)) + (CLOSE if close else b"")


def replay(name, swaps=()):
    """A capture with our config name in place of its own and other texts swapped; the data stay."""
    data = capture(name)
    source, out = io.BytesIO(data), b""
    while (kind := struct.unpack("<H", source.read(2))[0]) in (1, 2, 3, 5):
        if kind == Id.CONFIG_NAME:
            source.read(1024)
            out += encode(by_name("ir2d2.xml"))
            continue
        body = source.read(struct.unpack("<I", source.read(4))[0])
        for old, new in swaps:
            body = body.replace(old.encode(), new.encode())
        out += struct.pack("<HI", kind, len(body)) + body
    return out + data[source.tell() - 2 :]


def radial_scan(slices=1, gain=1.0):
    """The header message and readouts of radial.h5, repeated as slices; slice s is s + 1 times as bright."""
    readouts = []
    with RawFile(CAPTURES / "radial.h5") as file:
        for number in range(slices):
            for readout in file.acquisitions():
                readout.idx.slice = number
                readout.position[2] = 5.0 * number
                readout.data[:] *= gain * (number + 1)
                readouts.append(readout)
            readouts[-1].set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
        return Text(Id.HEADER, file.header_xml.encode()), readouts


def small_cine(seed=0):
    """The header message and readouts of a drawn cine: 32², with 4 coils and 8 spokes a frame."""
    rng = np.random.default_rng(seed)
    movie = protocol_movie("cine", source_for("cine", None, rng), rng, 32, CINE_FRAMES)
    group = protocol_group(movie.images, rng, spokes=8, coils=4)
    with tempfile.TemporaryDirectory() as folder:
        write_group(
            path := Path(folder, "cine.h5"), group.kspace.numpy()[None], group.trajectory.numpy(), 32, "phase"
        )
        with RawFile(path) as file:
            return Text(Id.HEADER, file.header_xml.encode()), list(file.acquisitions())


def with_elements(header, before, xml):
    """The header message with `xml` put in front of the tag `before`."""
    assert before.encode() in header.body
    return Text(Id.HEADER, header.body.replace(before.encode(), (xml + before).encode(), 1))


def measurement(header, identity, noise=None):
    """The header message with a measurement id and, optionally, a noise dependency."""
    dependency = (
        "<measurementDependency><dependencyType>Noise</dependencyType>"
        f"<measurementID>{noise}</measurementID></measurementDependency>"
    )
    return with_elements(
        header,
        "<acquisitionSystemInformation>",
        f"<measurementInformation><measurementID>{identity}</measurementID>"
        f"<patientPosition>HFS</patientPosition>{dependency if noise else ''}</measurementInformation>",
    )


def noise_lines(sigmas):
    """Noise readouts for four channels with these standard deviations."""
    rng = np.random.default_rng(0)
    samples = (rng.normal(size=(8, 4, 256)) + 1j * rng.normal(size=(8, 4, 256))) * np.c_[sigmas] / np.sqrt(2)
    flags = 1 << (ismrmrd.ACQ_IS_NOISE_MEASUREMENT - 1)
    return [ismrmrd.Acquisition.from_array(line, flags=flags, sample_time_us=5.0) for line in samples]
