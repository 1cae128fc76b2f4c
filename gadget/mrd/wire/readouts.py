"""Readouts on the wire: alone, and in the buckets and buffers that Gadgetron's accumulating gadgets make."""

import ctypes
import math
import struct

import ismrmrd
import numpy as np

from gadget.mrd.wire.compression import read_compressed
from gadget.mrd.wire.fields import MAX_BLOCK_BYTES, MAX_READOUT_BYTES, Fields, ProtocolError, check_size

_ZFP_FLAG, _FIXED_POINT_FLAG = 1 << 52, 1 << 53
_HEADER_BYTES = ctypes.sizeof(ismrmrd.AcquisitionHeader)
_BUCKET_SIZES = struct.Struct("<13Q")
_BUFFER_AXES = 7
_SAMPLING_BYTES = 56


def read_acquisition(fields: Fields) -> ismrmrd.Acquisition:
    """One readout. A compressed one comes out plain, with its compression flag cleared."""
    head = fields.structure(ismrmrd.AcquisitionHeader)
    if head.flags & _ZFP_FLAG:
        raise ProtocolError(
            "ZFP compression (-Z) is not supported. Send with -P or -T alone, or uncompressed."
        )
    trajectory = _trajectory(fields, head)
    if head.flags & _FIXED_POINT_FLAG and head.active_channels and head.number_of_samples:
        data = read_compressed(fields, head.active_channels, head.number_of_samples)
    else:
        data = _samples(fields, head)
    head.flags &= ~_FIXED_POINT_FLAG
    return ismrmrd.Acquisition(head, data, trajectory)


def read_bucket(fields: Fields) -> list[ismrmrd.Acquisition]:
    """The imaging readouts of a bucket. Its reference lines, statistics and waveforms are passed over."""
    sizes = _BUCKET_SIZES.unpack(fields.take(_BUCKET_SIZES.size))
    heads = _headers(fields, sizes[0])
    trajectories = [_trajectory(fields, head) for head in heads]
    samples = [_samples(fields, head) for head in heads]
    fields.take(sum(sizes[5:10]) + sum(sizes[11:]))
    return [ismrmrd.Acquisition(*parts) for parts in zip(heads, samples, trajectories, strict=True)]


def read_recon_data(fields: Fields) -> list[ismrmrd.Acquisition]:
    """The readouts that fill the imaging buffers of a recon-data message."""
    acquisitions = []
    for _ in range(fields.number("Q")):
        acquisitions += _read_buffer(fields)
        if fields.number("B"):
            _read_buffer(fields)
    return acquisitions


def _read_buffer(fields: Fields) -> list[ismrmrd.Acquisition]:
    data = _sized_array(fields, "<c8")  # (LOC, S, N, channels, E2, E1, samples)
    trajectory = (
        _sized_array(fields, "<f4") if fields.number("B") else None
    )  # (LOC, S, N, E2, E1, samples, dims)
    if fields.number("B"):
        _sized_array(fields, "<f4")
    heads = _headers(fields, math.prod(_shape(fields)))
    fields.take(_SAMPLING_BYTES)

    lines = np.moveaxis(data, 3, 5)
    *grid, channels, samples = lines.shape
    if trajectory is None:
        trajectory = np.zeros((*grid, samples, 0), np.float32)
    if len(heads) != math.prod(grid) or trajectory.shape[:-1] != (*grid, samples):
        raise _unusable_buffer("its samples, trajectory and headers differ in shape")
    acquisitions = []
    for head, place in zip(heads, np.ndindex(*grid), strict=True):
        if not head.number_of_samples:
            continue
        if head.number_of_samples - head.discard_pre - head.discard_post != samples:
            raise _unusable_buffer("its readouts were padded or cut")
        head.center_sample = max(head.center_sample - head.discard_pre, 0)
        head.discard_pre = head.discard_post = 0
        head.number_of_samples, head.active_channels = samples, channels
        head.trajectory_dimensions = trajectory.shape[-1]
        acquisitions.append(ismrmrd.Acquisition(head, lines[place].copy(), trajectory[place].copy()))
    return acquisitions


def _unusable_buffer(reason: str) -> ProtocolError:
    return ProtocolError(
        f"A buffer from Gadgetron cannot be used: {reason}. Put ir2d2 before BucketToBuffer."
    )


def _shape(fields: Fields) -> tuple[int, ...]:
    """Gadgetron's sizes, first index fastest, as a C-order shape of seven axes."""
    axes = fields.number("Q")
    if not 1 <= axes <= _BUFFER_AXES:
        raise _unusable_buffer(f"an array has {axes} axes")
    sizes = [fields.number("Q") for _ in range(axes)]
    if not all(1 <= size <= 0xFFFF for size in sizes):
        raise _unusable_buffer(f"an array has the sizes {sizes}")
    return (1,) * (_BUFFER_AXES - axes) + tuple(reversed(sizes))


def _sized_array(fields: Fields, dtype: str) -> np.ndarray:
    return fields.array(_shape(fields), dtype, MAX_BLOCK_BYTES, "A buffer")


def _headers(fields: Fields, count: int) -> list[ismrmrd.AcquisitionHeader]:
    check_size(count * _HEADER_BYTES, MAX_READOUT_BYTES, "A list of readout headers")
    return [fields.structure(ismrmrd.AcquisitionHeader) for _ in range(count)]


def _trajectory(fields: Fields, head: ismrmrd.AcquisitionHeader) -> np.ndarray:
    shape = (head.number_of_samples, head.trajectory_dimensions)
    return fields.array(shape, "<f4", MAX_READOUT_BYTES, "A readout's trajectory")


def _samples(fields: Fields, head: ismrmrd.AcquisitionHeader) -> np.ndarray:
    return fields.array((head.active_channels, head.number_of_samples), "<c8", MAX_READOUT_BYTES, "A readout")
