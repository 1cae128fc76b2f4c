"""Messages to and from bytes. A message is a u16 id and a body."""

import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias
from xml.etree.ElementTree import ParseError

import ismrmrd
import numpy as np
from defusedxml import ElementTree

from gadget.mrd.wire.fields import MAX_BLOCK_BYTES, MAX_READOUT_BYTES, Fields, ProtocolError
from gadget.mrd.wire.readouts import read_acquisition, read_bucket, read_recon_data
from ir2d2_core.errors import InputError

_NAME_BYTES = 1024
_MAX_AXES = 8
_VERSION_2 = int.from_bytes(b"ya", "little")  # Such a stream begins with "yardl".
_PIXEL_TYPES = dict(enumerate(["<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16"], start=1))


class Id(IntEnum):
    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    ACQUISITION = 1008
    DEPENDENCY = 1019
    IMAGE = 1022
    RECON_DATA = 1023
    WAVEFORM = 1026
    ARRAY = 1030
    BUCKET = 1050


# The `struct` type of the length in front of each kind of text.
_LENGTH_CODES = {
    Id.CONFIG_TEXT: "I",
    Id.HEADER: "I",
    Id.TEXT: "I",
    Id.QUERY: "Q",
    Id.RESPONSE: "Q",
    Id.ERROR: "Q",
    Id.DEPENDENCY: "Q",
}


@dataclass(frozen=True)
class Text:
    """Any message whose body is a string; `correlation` pairs a response with its query."""

    id: Id
    body: bytes
    correlation: int = 0

    def __str__(self) -> str:
        return self.body.decode(errors="replace")


Message: TypeAlias = Text | ismrmrd.Acquisition | ismrmrd.Waveform | ismrmrd.Image
CLOSE = struct.pack("<H", Id.CLOSE)


def read_messages(read: Callable[[int], bytes]) -> Iterator[Message]:
    """The messages of a stream up to its close message; buckets and buffers come as their readouts.

    Plain arrays, which no reconstruction needs, are passed over.
    `read(n)` returns up to n bytes, and none only at the end. Bad bytes raise `ProtocolError`.
    """
    while True:
        fields = Fields(read)
        number = fields.number("H")
        if number == Id.CLOSE:
            return
        if number == Id.ACQUISITION:
            yield read_acquisition(fields)
        elif number == Id.BUCKET:
            yield from read_bucket(fields)
        elif number == Id.RECON_DATA:
            yield from read_recon_data(fields)
        elif number == Id.WAVEFORM:
            yield _read_waveform(fields)
        elif number == Id.IMAGE:
            yield _read_image(fields)
        elif number == Id.ARRAY:
            _skip_array(fields)
        elif number == Id.CONFIG_NAME:
            yield Text(Id.CONFIG_NAME, bytes(fields.take(_NAME_BYTES)).partition(b"\0")[0])
        elif number in _LENGTH_CODES:
            yield _read_text(fields, Id(number))
        elif number == _VERSION_2:
            raise ProtocolError("The stream is MRD version 2, not 1. Convert it with mrd_to_ismrmrd first.")
        else:
            raise ProtocolError(
                f"Message id {number} is not supported. "
                "The stream is damaged or the sender does not speak MRD."
            )


def encode(message: Message) -> bytes:
    """The bytes of one message."""
    if isinstance(message, Text):
        return struct.pack("<H", message.id) + _text_body(message)
    if isinstance(message, ismrmrd.Image):
        parts = [struct.pack("<H", Id.IMAGE)]
        message.serialize_into(parts.append)  # Maps are large, and `to_bytes` copies them twice more.
        return b"".join(parts)
    kind = Id.ACQUISITION if isinstance(message, ismrmrd.Acquisition) else Id.WAVEFORM
    return struct.pack("<H", kind) + message.to_bytes()


def _text_body(text: Text) -> bytes:
    if text.id == Id.CONFIG_NAME:
        if len(text.body) >= _NAME_BYTES:
            raise InputError(f"A config name holds at most {_NAME_BYTES - 1} bytes, not {len(text.body)}.")
        return text.body.ljust(_NAME_BYTES, b"\0")
    reserved = bytes(8) if text.id == Id.QUERY else b""
    correlation = struct.pack("<Q", text.correlation) if text.id in (Id.QUERY, Id.RESPONSE) else b""
    return reserved + correlation + struct.pack(f"<{_LENGTH_CODES[text.id]}", len(text.body)) + text.body


def _read_text(fields: Fields, kind: Id) -> Text:
    if kind == Id.QUERY:
        fields.take(8)
    correlation = fields.number("Q") if kind in (Id.QUERY, Id.RESPONSE) else 0
    what = f"The {kind.name.lower().replace('_', ' ')} message"
    return Text(kind, fields.string(_LENGTH_CODES[kind], what), correlation)


def _read_waveform(fields: Fields) -> ismrmrd.Waveform:
    head = fields.structure(ismrmrd.WaveformHeader)
    data = fields.array((head.channels, head.number_of_samples), "<u4", MAX_READOUT_BYTES, "A waveform")
    return ismrmrd.Waveform(head, data)


def _skip_array(fields: Fields) -> None:
    kind, _, axes = struct.unpack("<3H", fields.take(6))
    if kind not in _PIXEL_TYPES or axes > _MAX_AXES:
        raise ProtocolError(f"An array has the data type {kind} and {axes} axes. The stream is damaged.")
    values = math.prod(fields.number("Q") for _ in range(axes))
    fields.take(values * np.dtype(_PIXEL_TYPES[kind]).itemsize)


def _read_image(fields: Fields) -> ismrmrd.Image:
    head = fields.structure(ismrmrd.ImageHeader)
    if head.data_type not in _PIXEL_TYPES:
        raise ProtocolError(f"An image has the unknown data type {head.data_type}. The stream is damaged.")
    attributes = fields.string("Q", "An image's attribute text")
    shape = (head.channels, *reversed(head.matrix_size))
    pixels = fields.array(shape, _PIXEL_TYPES[head.data_type], MAX_BLOCK_BYTES, "An image")
    image = ismrmrd.Image(head, meta=_parse_attributes(attributes))
    np.copyto(image.data, pixels)
    return image


def _parse_attributes(xml: bytes) -> ismrmrd.Meta:
    meta: dict[str, list[str]] = {}
    if xml:
        try:
            root = ElementTree.fromstring(xml)
        except (ParseError, ValueError, LookupError) as error:
            raise ProtocolError(
                f"An image's attributes are not XML ({error}). The stream is damaged."
            ) from error
        for entry in root.findall("meta"):
            values = meta.setdefault(entry.findtext("name", ""), [])
            values += [value.text or "" for value in entry.findall("value")]
    return ismrmrd.Meta({name: values[0] if len(values) == 1 else values for name, values in meta.items()})
