"""The pieces that MRD messages are made of, read so that no length is trusted before it is checked."""

import ctypes
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from ir2d2_core.errors import InputError

MIB = 2**20
MAX_TEXT_BYTES = 16 * MIB
MAX_READOUT_BYTES = 64 * MIB
MAX_BLOCK_BYTES = 1024 * MIB
_CHUNK_BYTES = MIB


class ProtocolError(InputError):
    """The stream is not valid MRD. Messages carry no overall length, so nothing after this can be read."""


class StreamEnded(ProtocolError):
    """The stream ended before its close message."""


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ProtocolError(
            f"{what} claims {size} bytes, over the limit of {limit // MIB} MiB. "
            "The stream is damaged or the sender does not speak MRD."
        )


class Fields:
    """Reads the fields of one message. `read(n)` returns up to n bytes, and none only at the end."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self._taken = 0

    def take(self, size: int) -> bytearray:
        """Exactly `size` bytes. Memory grows with what has arrived, not with what was announced."""
        self._taken += size
        check_size(self._taken, MAX_BLOCK_BYTES, "A message")
        data = bytearray()
        while len(data) < size:
            chunk = self._read(min(size - len(data), _CHUNK_BYTES))
            if not chunk:
                raise StreamEnded("The connection ended before the close message.")
            data += chunk
        return data

    def number(self, code: str) -> int:
        """One little-endian integer of `struct` type `code`."""
        return struct.unpack(f"<{code}", self.take(struct.calcsize(f"<{code}")))[0]

    def string(self, length_code: str, what: str) -> bytes:
        """A length and that many bytes, cut at the first NUL, which some senders count in."""
        size = self.number(length_code)
        check_size(size, MAX_TEXT_BYTES, what)
        return bytes(self.take(size)).partition(b"\0")[0]

    def structure(self, kind: Any) -> Any:
        """One of ismrmrd's fixed ctypes headers."""
        return kind.from_buffer_copy(self.take(ctypes.sizeof(kind)))

    def array(self, shape: tuple[int, ...], dtype: str, limit: int, what: str) -> np.ndarray:
        """An array in C order, of at most `limit` bytes."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        check_size(size, limit, what)
        return np.frombuffer(self.take(size), dtype).reshape(shape)
