"""What must not change the image, on data with noise and gradient delays."""

from functools import cache

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.scans import (
    Scan,
    complex_noise,
    error,
    golden,
    header_xml,
    lines,
    phantom_kspace,
    radial,
    run_scan,
)

SPOKES, COILS = 21, 4
POINTS = radial(golden(SPOKES), 64)
KSPACE = phantom_kspace(radial(golden(SPOKES), 64, delays=(0.6, 0.4, 0.1)), COILS, 32)
KSPACE += complex_noise(KSPACE.shape, 0.02)
quick = settings(max_examples=6, derandomize=True, deadline=None, database=None)


def image(kspace=KSPACE, points=POINTS, order=range(SPOKES)):
    spokes = lines(kspace, points, last=False)
    return run_scan(Scan([spokes[n] for n in order], header_xml((32, 32, 1))), "method=jsense").image


reference = cache(image)


@quick
@given(st.permutations(range(SPOKES)))
def test_spoke_order(order):
    assert error(image(order=order), reference()) < 1e-3


@quick
@given(st.permutations(range(COILS)), st.booleans())
def test_coil_order(order, stored):
    assert error(image(KSPACE[order], POINTS if stored else None), reference()) < 1e-3


@quick
@given(st.sampled_from([1 / 32, 1 / 16, np.pi / 16, 2, 1000 / 256, 2000 * np.pi / 256, 1 / 256]))
def test_trajectory_unit(factor):
    assert error(image(points=POINTS * factor), reference()) < 1e-3


@quick
@given(st.floats(-15, 15), st.floats(0, 6), st.booleans())
def test_data_scale_and_phase(exponent, phase, stored):
    scaled = image(KSPACE * 10**exponent * np.exp(1j * phase), POINTS if stored else None)
    assert error(scaled.astype(float) / 10**exponent, reference()) < 1e-3
