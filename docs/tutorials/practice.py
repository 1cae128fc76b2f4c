"""Simulated files for the tutorials. In the checkout: python -m docs.tutorials.practice KIND"""

import argparse
from pathlib import Path

import numpy as np
import pypulseq

from ir2d2_core.simulation.images import drawn
from tests.support import gating, scans, siemens

MATRIX, FOV, COILS = 96, 0.256, 8
# A disc with the letter F, as ellipses: brightness, centre x and y, half axes, and turn.
LETTER = (
    (0.3, 0, 0, 0.42, 0.42, 0),
    (0.7, -0.12, 0, 0.035, 0.27, 0),
    (0.7, 0.06, -0.21, 0.15, 0.035, 0),
    (0.7, 0.02, -0.02, 0.11, 0.035, 0),
)


def measured(points, ellipses=scans.ELLIPSES):
    """Noisy data (coils, spokes, samples) at `points` (spokes, samples, 2), in cycles per FOV."""
    kspace = scans.phantom_kspace(points, COILS, MATRIX, ellipses)
    return kspace + scans.complex_noise(kspace.shape, 0.02)


def scanner():
    """radial.seq, a gradient echo with 34 golden-angle spokes, and meas.dat, which a scanner made of it."""
    sequence = pypulseq.Sequence()
    pulse, select, rewind = pypulseq.make_sinc_pulse(
        np.radians(10), duration=1e-3, slice_thickness=5e-3, return_gz=True, use="excitation"
    )
    read = pypulseq.make_trapezoid("x", flat_area=MATRIX / FOV, flat_time=2 * MATRIX * 10e-6)
    adc = pypulseq.make_adc(2 * MATRIX, dwell=10e-6, delay=read.rise_time)
    prephase = pypulseq.make_trapezoid("x", area=-read.area / 2, duration=1e-3)
    for angle in np.radians(scans.golden(34)):
        sequence.add_block(pulse, select)
        sequence.add_block(*pypulseq.rotate(prephase, angle=angle, axis="z"), rewind)
        sequence.add_block(*pypulseq.rotate(read, angle=angle, axis="z"), adc)
    sequence.set_definition("FOV", [FOV, FOV, 5e-3])
    sequence.write("radial.seq")

    points = sequence.calculate_kspace()[0][:2].T.reshape(34, -1, 2) * FOV
    kspace = measured(points).conj()  # Siemens' sign
    lines = [siemens.Line(kspace[:, n], counters={"Lin": n}) for n in range(34)]
    siemens.write_dat(Path("meas.dat"), siemens.Measurement(lines))


def heart():
    """heart.h5: 400 spokes in 10 s of a beating disc, with the ECG's triggers."""
    gating.with_stamps(gating.continuous(gating.disc_movie(64), 400, 10)).write("heart.h5")


def phantom():
    """phantom.h5: the letter F with no coordinates, from a sequence whose spokes turn the other way."""
    kspace = measured(scans.radial(-scans.golden(34), 2 * MATRIX), LETTER)
    scans.Scan(scans.lines(kspace, None), scans.header_xml((MATRIX, MATRIX, 1))).write("phantom.h5")


def images():
    """first.npy and second.npy: the slices of two subjects, as drawn shapes."""
    for seed, name in enumerate(("first", "second")):
        rng = np.random.default_rng(seed)
        np.save(name, [drawn(128, rng) for _ in range(8)])


if __name__ == "__main__":
    kinds = {each.__name__: each for each in (scanner, heart, phantom, images)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=kinds)
    make = kinds[parser.parse_args().kind]
    make()
    print("Wrote", make.__doc__)
