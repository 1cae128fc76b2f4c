"""The least that counts as a Pulseq sequence and as Siemens raw data, for one transverse slice of 256 mm."""

import struct

import numpy as np

_FOV, _DWELL, _RAMP, _PREPHASE = 0.256, 10e-6, 100e-6, 400e-6  # m and s
_END = 1  # the bit of the last line


def pulseq_text(degrees: np.ndarray, matrix: int) -> str:
    """A gradient echo with spokes at these angles (spokes,), each of 2 · matrix samples."""
    flat, blocks, trapezoids = 2 * matrix * _DWELL, [], []
    read = matrix / _FOV / flat
    # The first sample is taken half a dwell time after the ramp.
    back = -read * (_RAMP + flat + _DWELL) / 2 / (_RAMP + _PREPHASE)
    for angle in np.radians(degrees):
        blocks.append("30 1 0 0 0 0 0")
        for adc, (amplitude, seconds) in enumerate(((back, _PREPHASE), (read, flat))):
            shape = f"{_RAMP * 1e6:.0f} {seconds * 1e6:.0f} {_RAMP * 1e6:.0f} 0"
            trapezoids += [f"{amplitude * along:.6g} {shape}" for along in (np.cos(angle), np.sin(angle))]
            last = len(trapezoids)
            blocks.append(f"{(seconds + 2 * _RAMP) * 1e5:.0f} 0 {last - 1} {last} 0 {adc} 0")
    tables = {
        "BLOCKS": blocks,
        "RF": ["278 1 2 0 100 0 0"],
        "TRAP": trapezoids,
        "ADC": [f"{2 * matrix} {_DWELL * 1e9:.0f} {_RAMP * 1e6:.0f} 0 0"],
    }
    return (
        "[VERSION]\nmajor 1\nminor 4\nrevision 1\n\n[DEFINITIONS]\nAdcRasterTime 1e-07\n"
        "BlockDurationRaster 1e-05\nGradientRasterTime 1e-05\nRadiofrequencyRasterTime 1e-06\n"
        f"FOV {_FOV} {_FOV} 0.005\n\n"
        + "".join(
            f"[{name}]\n" + "".join(f"{number} {row}\n" for number, row in enumerate(rows, 1)) + "\n"
            for name, rows in tables.items()
        )
        + "[SHAPES]\n\nshape_id 1\nnum_samples 100\n1\n0\n0\n97\n\nshape_id 2\nnum_samples 100\n0\n0\n98\n"
    )


def siemens_bytes(kspace: np.ndarray) -> bytes:
    """A file of the software line VB, from k-space (channels, spokes, samples)."""
    protocol = (
        b"### ASCCONV BEGIN ###\nsKSpace.lBaseResolution = %d\nsKSpace.ucTrajectory = 0x2\n"
        b"sSliceArray.asSlice[0].dReadoutFOV = 256\nsSliceArray.asSlice[0].dThickness = 5\n"
        b"sRXSPEC.alDwellTime[0] = 10000\n### ASCCONV END ###\n" % (kspace.shape[2] // 2)
    )
    sections = struct.pack("<I9sI", 1, b"MeasYaps", len(protocol)) + protocol
    parts = [struct.pack("<I10236s", 10240, sections)]
    for number, line in enumerate([*kspace.swapaxes(0, 1), np.zeros((1, 16))]):
        (channels, samples), mask = line.shape, _END * (number == kspace.shape[1])
        size, stamp = channels * (128 + 8 * samples), 1000 + 2 * number
        head = struct.pack("<IiII4xQHHH26x", size, 1, number + 1, stamp, mask, samples, channels, number)
        head += struct.pack("<4xH30x", samples // 2)
        head += struct.pack("<7f", 0, 0, 0, 1, 0, 0, 0)  # the position, and the turn as a quaternion
        parts += [head + struct.pack("<H2x", n) + row.astype("<c8").tobytes() for n, row in enumerate(line)]
    return b"".join(parts)
