"""What real sequences do to their readouts. Each fault is found, reported, and can be overridden."""

import numpy as np
import pytest

from tests.support.movies import MATRIX, frame, movie, phase_error
from tests.support.real import real_scan
from tests.support.scans import (
    ELLIPSES,
    Scan,
    complex_noise,
    error,
    golden,
    header_xml,
    line,
    lines,
    phantom_kspace,
    radial,
    read_images,
    run_scan,
    spiral,
    spoiler,
)

POINTS = radial(golden())
KSPACE = phantom_kspace(POINTS)
SAME = 0.02  # About 43 dB for this phantom.


@pytest.fixture
def recon(command):
    return lambda *arguments: command(["recon"], *arguments)


def turned(kspace, phases):
    return (kspace * np.exp(1j * phases)[:, None]).astype(np.complex64)


@pytest.mark.parametrize("stored", [True, False])
def test_delays_in_a_moved_field_of_view(recon, base, stored):
    played = radial(golden(), delays=(1.0, 0.5, 0.2))
    phases = -2 * np.pi * (played - POINTS)[:, 0] @ [77 / 256, -51 / 256]
    outcome = recon(Scan(lines(turned(phantom_kspace(played), phases), POINTS / 64 if stored else None)))
    assert error(outcome.image, base) < SAME and not outcome.other_warnings
    assert outcome.fact("spoke_phases") == (f"{phases.std():.2f} rad removed (rms)", "detected")


@pytest.mark.parametrize("stored", [True, False])
def test_the_phase_of_an_rf_spoiler(door, base, stored):
    outcome = door(Scan(lines(turned(KSPACE, spoiler(48)), POINTS / 64 if stored else None)))
    assert error(outcome.image, base) < 0.005 and not outcome.other_warnings


def test_the_phases_can_be_left_alone(recon, base):
    outcome = recon(Scan(lines(turned(KSPACE, spoiler(48)), POINTS / 64)), "trajectory.spoke_phases=off")
    assert error(outcome.image, base) > 0.5 and outcome.fact("spoke_phases") == ("not corrected", "set")


def test_a_phase_between_frames_that_random_spokes_hide_is_warned_of(recon):
    def outcome(phases):
        frames = [frame(n, np.exp(0.5j * n)) for n in range(3)]
        scan = movie([(turned(k, own), p) for (k, p), own in zip(frames, phases.reshape(3, 16), strict=True)])
        return recon(scan, "output.complex=true")

    spoiled = outcome(spoiler(48))
    images = [image.data[0, 0] for image in read_images(spoiled.output, 3)]
    assert phase_error(images, [0, 0.5, 1]) < 0.1 and not spoiled.warnings
    (warning,) = outcome(np.random.default_rng(0).uniform(0, 7, 48)).warnings
    assert "phase between frames" in warning


def echo_train(reversed_ones, stored=True, coils=8, **spoke):
    """Three echoes that differ in contrast and phase."""
    points, acquisitions = radial(golden(32), **{"samples": 2 * MATRIX} | spoke), []
    for echo in range(3):
        ellipses = [(value * 0.6 ** (echo * (n % 2)), *rest) for n, (value, *rest) in enumerate(ELLIPSES)]
        kspace = phantom_kspace(points - [0.4 * echo, 0], coils, MATRIX, ellipses) * np.complex64(0.8j**echo)
        kspace = kspace[..., ::-1] if echo in reversed_ones else kspace
        acquisitions += lines(kspace, points / MATRIX if stored else None, contrast=echo)
    return Scan(acquisitions, header_xml((MATRIX, MATRIX, 1)))


@pytest.mark.parametrize("form", [{}, {"coils": 1}, {"samples": 44, "centre": 12}, {"stored": False}])
def test_an_echo_that_is_read_backwards_with_no_flag(recon, form):
    right, found = recon(echo_train([], **form)), recon(echo_train([1], **form))
    assert max(error(a.data, b.data) for a, b in zip(found.images, right.images, strict=True)) < SAME
    facts = [image.meta.get("ir2d2_readout_direction") for image in (*found.images, *right.images)]
    assert facts == [None, ["reversed, with no flag", "detected"], *[None] * 4]
    assert not found.other_warnings and "contrast 1: readout direction: reversed" in found.said


def test_reversed_echoes_can_be_listed(recon):
    def second(reversed_ones, *settings):
        return recon(echo_train(reversed_ones), "method=gridding", *settings).images[1].data

    assert error(second([0, 1], "trajectory.reversed_echoes=0,1"), second([])) < 1e-4
    assert error(second([1], "trajectory.reversed_echoes=off"), second([])) > 0.3


def with_navigators(samples, every=4, frames=1, coordinates=False, numbered=False):
    """A line along kx through the centre before every fourth spoke."""
    navigator, acquisitions = phantom_kspace(radial(np.zeros(1), samples))[:, 0], []
    for number in range(frames):
        points = radial(golden(48, 48 * number))
        for n, spoke in enumerate(lines(phantom_kspace(points), points / 64 if coordinates else None)):
            if n % every == 0:
                acquisitions.append(
                    line(navigator + complex_noise(navigator.shape, 0.005, n), repetition=number)
                )
            spoke.idx.repetition = number
            acquisitions.append(spoke)
    for n, acquisition in enumerate(acquisitions if numbered else ()):
        acquisition.idx.kspace_encode_step_1 = n
    return Scan(acquisitions)


def test_short_navigators_with_no_flag(door, base):
    outcome = door(with_navigators(16))
    assert error(outcome.image, base) < 0.005 and not outcome.other_warnings
    assert "12 navigator without a flag" in outcome.said


@pytest.mark.parametrize(
    "form",
    [
        {"samples": 16, "every": 1, "numbered": True},
        {"samples": 32, "coordinates": True},
        {"samples": 128, "every": 6, "frames": 2, "numbered": True},
    ],
)
def test_other_navigators_with_no_flag(recon, base, form):
    outcome = recon(with_navigators(**form))
    assert max(error(image.data[0, 0], base) for image in outcome.images) < SAME
    assert not outcome.other_warnings


def test_navigators_do_not_count_towards_the_frames_of_a_movie(recon):
    assert len(recon(with_navigators(16), "spokes_per_frame=24", "method=gridding").images) == 2
    assert "Skipped" not in recon(with_navigators(16), "find_navigators=false", "method=gridding").said


@pytest.mark.parametrize("stored", [True, False])
def test_a_field_of_view_that_the_scanner_did_not_move(recon, base, stored):
    kspace = (KSPACE * np.exp(-2j * np.pi * POINTS @ [40 / 256, -24 / 256])).astype(np.complex64)
    scan = Scan(lines(kspace, POINTS / 64 if stored else None, position=(1, 2, 3)))
    (image,) = recon(scan, "trajectory.shift=40,-24").images
    assert error(image.data[0, 0], base) < 0.005 and image.position[:] == [1, 2, 3]


def test_the_shift_is_in_millimetres_along_both_axes_of_an_oblong_image(recon):
    points = radial(golden(), 64) * [1, 0.75]
    kspace = phantom_kspace(points, 2, 32, [(1, 0.25, -0.125, 0.04, 0.04, 0)])
    scan = Scan(lines(kspace, points / (32, 24)), header_xml((32, 24, 1), (256, 192, 5)))
    image = recon(scan, "trajectory.shift=64,-24", "method=gridding").image
    assert np.unravel_index(image.argmax(), image.shape) == (12, 16)


@pytest.mark.parametrize(
    ("nominal", "played"),
    [
        (radial(golden(96), 64, 0), radial(golden(96), 64, 0, delays=(1, 1, 0))),
        (spiral(), spiral(delay=-1)),
    ],
    ids=["half spokes", "spiral"],
)
def test_a_delay_in_readouts_that_begin_at_the_centre(recon, nominal, played):
    def image(coordinates, *settings):
        return recon(Scan(lines(phantom_kspace(played), coordinates / 64, center_sample=0)), *settings).image

    right = image(played, "trajectory.delays=off")
    assert error(image(nominal), right) < 0.005 < 0.05 < error(image(nominal, "trajectory.delays=off"), right)


def test_a_measured_spiral_with_objects_beyond_its_field_of_view():
    result = run_scan(real_scan("spiral_60arm_8ch"), "method=jsense", "iterations=3", "output.maps=false")
    assert result.fact("solved_grid") == ("400 x 400", "detected")
    assert float(result.fact("misfit")[0]) < 1.15 and result.fact("gradient_delays")[0] == "none"


def test_a_live_movie_keeps_steady_delays_for_a_few_frames_and_follows_a_change():
    played = [(1.0, 0.5, 0)] * 4 + [(0.3, 0.8, 0)] * 7
    scan = movie([frame(n, delays=each, noise=0.001) for n, each in enumerate(played)])
    images = run_scan(scan, "warm_start=true", "method=gridding", "output.maps=false").images
    found = [[float(x) for x in each.meta["ir2d2_gradient_delays"][0].split(",")[:2]] for each in images]
    np.testing.assert_allclose(found, [(1.0, 0.5)] * 9 + [(0.3, 0.8)] * 2, atol=0.05)
