import h5py
import ismrmrd
import numpy as np
import pytest

from tests.support.scans import (
    Scan,
    base_scan,
    complex_noise,
    error,
    golden,
    header_xml,
    lines,
    phantom_kspace,
    radial,
)

POINTS = radial(golden())
KSPACE = phantom_kspace(POINTS)
MIXING = 0.02 * np.diag([1, 1, 12, 1, 1, 1, 8, 1]) + 0.08 * np.exp(1j * np.arange(8))[:, None] * (
    np.arange(8) == 0
)
NOISY = lines(KSPACE + np.tensordot(MIXING, complex_noise(KSPACE.shape, 1), 1), POINTS / 64)
DEPENDENCY = (
    "<measurementInformation><measurementDependency><dependencyType>Noise</dependencyType>"
    "<measurementID>noise-17</measurementID></measurementDependency></measurementInformation>"
)


def noise_lines(order=slice(None)):
    """Of another length, and with twice the dwell time of the data."""
    noise = np.tensordot(MIXING, complex_noise((8, 16, 200), 0.5**0.5, seed=1), 1)
    return lines(noise[order], last=False, flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT], sample_time_us=10)


def labels(order):
    return "".join(
        f"<coilLabel><coilNumber>{n}</coilNumber><coilName>C{n}</coilName></coilLabel>" for n in order
    )


def test_noise_lines_whiten(door, base):
    scan = Scan(noise_lines() + NOISY)
    whitened = door(scan)
    assert error(whitened.image, base) < 0.7 * error(door(scan, "whiten=false").image, base)
    assert whitened.fact("noise") == ("whitened with 3200 noise samples per channel", "stored")


def test_a_separate_noise_file_with_its_coils_in_another_order(command, tmp_path):
    order = [3, 0, 1, 2, 7, 6, 5, 4]
    noise = Scan(noise_lines(order), header_xml(system=labels(order))).write(tmp_path / "noise.h5")
    outcome = command(
        ["recon", "--noise", noise], Scan(NOISY, header_xml(system=labels(range(8)), extra=DEPENDENCY))
    )
    assert error(outcome.image, command(["recon"], Scan(noise_lines() + NOISY)).image) < 0.001
    assert not outcome.warnings


@pytest.mark.parametrize("name", ["noise-17", "1_2_noise-17"])
def test_named_noise_in_another_group_of_the_file(command, tmp_path, name):
    identity = f"<measurementInformation><measurementID>{name}</measurementID></measurementInformation>"
    noise = Scan(noise_lines(), header_xml(extra=identity)).write(tmp_path / "noise.h5")
    path = Scan(NOISY, header_xml(extra=DEPENDENCY)).write(tmp_path / "both.h5")
    with h5py.File(path, "r+") as file, h5py.File(noise) as source:
        source.copy("dataset", file, "adjustment")
    assert command(["recon"], path, "method=gridding").fact("noise")[0].startswith("whitened")


def test_noise_that_is_named_but_absent_is_one_warning(door):
    scan = Scan(base_scan().acquisitions + base_scan(slice=1).acquisitions, header_xml(extra=DEPENDENCY))
    outcome = door(scan, "method=gridding")
    assert len(outcome.images) == 2 and len(outcome.warnings) == 1 and "noise" in outcome.warnings[0]


def test_noise_of_other_coils_is_not_used(door, base):
    outcome = door(Scan(noise_lines(slice(4)) + base_scan().acquisitions))
    assert error(outcome.image, base) < 0.001 and "not whitened" in outcome.warnings[0]


def test_a_dead_channel(door):
    acquisitions = noise_lines() + base_scan().acquisitions
    for acquisition in acquisitions:
        acquisition.data[0] = 0
    without = Scan(noise_lines(slice(1, 8)) + lines(KSPACE[1:], POINTS / 64))
    assert error(door(Scan(acquisitions)).image, door(without).image) < 0.01


def test_the_same_channel_twice(door):
    twice = [0, 1, 2, 3, 4, 5, 6, 7, 7]
    noisy = np.stack([acquisition.data[twice] for acquisition in NOISY], axis=1)
    clean = door(Scan(lines(KSPACE[twice], POINTS / 64))).image
    whitened = door(Scan(noise_lines(twice) + lines(noisy, POINTS / 64))).image
    assert error(whitened, clean) < 0.7 * error(door(Scan(lines(noisy, POINTS / 64))).image, clean)


def test_a_file_of_noise_alone_and_a_noise_file_without_noise(command, tmp_path):
    assert "--noise" in command(["recon"], Scan(noise_lines())).refusal
    other = base_scan().write(tmp_path / "other.h5")
    assert "no noise lines" in command(["recon", "--noise", other], base_scan()).refusal
