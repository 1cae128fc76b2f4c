"""The fixed-point compression of gadgetron_ismrmrd_client's -P and -T options."""

import math
import struct

import numpy as np

from gadget.mrd.wire.fields import MAX_READOUT_BYTES, Fields, ProtocolError, check_size

_PREAMBLE = struct.Struct("<QfB")
_MAX_BITS = 31


def read_compressed(fields: Fields, channels: int, samples: int) -> np.ndarray:
    """The samples of one compressed readout: complex64, (channels, samples)."""
    count = 2 * channels * samples
    check_size(4 * count, MAX_READOUT_BYTES, "A compressed readout")
    size = fields.number("I")
    stated_count, scale, bits = _PREAMBLE.unpack(fields.take(_PREAMBLE.size))
    packed_size = size - _PREAMBLE.size
    # The sender rounds the bit count up to bytes in single precision, which is inexact for long readouts.
    slack = count * bits // 2**26
    if (
        stated_count != count
        or not 1 <= bits <= _MAX_BITS
        or abs(packed_size - (count * bits + 7) // 8) > slack
    ):
        raise ProtocolError(
            f"A compressed readout holds {stated_count} values of {bits} bits in {size} bytes, "
            f"but its header promises {channels} channels of {samples} samples. Send it without compression."
        )
    if not 0 < scale < math.inf:
        raise ProtocolError(f"A compressed readout has the scale {scale}. Send it without compression.")
    integers = _unpack(fields.take(packed_size) + bytes(slack), count, bits)
    with np.errstate(over="ignore"):
        return (integers / scale).astype(np.float32).view(np.complex64).reshape(channels, samples)


def _unpack(packed: bytearray, count: int, bits: int) -> np.ndarray:
    """`count` two's-complement integers of `bits` bits each, packed lowest bit first."""
    # Each value lies within the 8 bytes that begin at its first byte.
    windows: np.ndarray = np.ndarray(len(packed), "<i8", packed + bytes(7), strides=(1,))
    start = np.arange(count, dtype=np.int64) * bits
    return windows[start >> 3] << (64 - bits - (start & 7)) >> (64 - bits)
