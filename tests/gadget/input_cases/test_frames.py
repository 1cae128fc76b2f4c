import itertools

import ismrmrd
import numpy as np
import pytest

from tests.support.scans import (
    ELLIPSES,
    Scan,
    base_scan,
    complex_noise,
    error,
    golden,
    header_xml,
    line,
    lines,
    phantom_image,
    phantom_kspace,
    radial,
    read_images,
)

POINTS = radial(golden())
KSPACE = phantom_kspace(POINTS)


def test_flag_29_on_every_spoke(door, base):
    assert error(door(base_scan(flags=[29])).image, base) < 0.001


def test_coil_maps_stored_under_flag_29(door, base):
    maps = lines(complex_noise((8, 32, 32), 100), flags=[29], slice=5)
    assert error(door(Scan(maps + base_scan().acquisitions)).image, base) < 0.001


@pytest.mark.parametrize("stored", [True, False])
def test_lines_that_are_not_image_data_are_skipped_and_counted(door, base, tmp_path, stored):
    coordinates = POINTS / 64 if stored else None
    junk = complex_noise((8, 128), 100)
    spokes = lines(KSPACE, coordinates)
    others = [line(junk, None, [flag]) for flag in (23, 23, 24, 26, 27, 28, 30, 31, 20)]
    body_coil = lines(complex_noise((2, 8, 128), 100))
    path = Scan(body_coil + others[:4] + spokes[:9] + others[4:] + spokes[9:]).write(tmp_path / "mixed.h5")
    dataset = ismrmrd.Dataset(str(path))
    dataset.append_waveform(ismrmrd.Waveform.from_array(np.ones((2, 10), np.uint32)))
    dataset.close()
    outcome = door(path)
    assert error(outcome.image, base) < 0.005
    for count in ("2 navigator", "1 phase correction", "1 dummy", "8 2-channel", "1 calibration only"):
        assert count in outcome.said


def test_calibration_lines_of_another_contrast_give_the_maps_and_no_more(door):
    spokes, points = lines(KSPACE[:, :4], POINTS[:4] / 64), radial(golden(60), 64)
    extra = lines(50 * phantom_kspace(points, ellipses=ELLIPSES[:1]), points / 64, last=False, flags=[20])
    plain, helped = (door(Scan(scan), "method=cg-sense") for scan in (spokes, extra + spokes))
    assert helped.fact("calibration_lines")[0] == "60"
    assert error(helped.image, phantom_image()) < error(plain.image, phantom_image()) - 0.005


def test_lines_for_calibration_and_imaging_are_image_data(door, base):
    assert error(door(base_scan(flags=[20, 21])).image, base) < 0.001


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_spoke_that_is_not_finite(door, base, bad):
    kspace = KSPACE.copy()
    kspace[3, 7, 20] = bad
    outcome = door(Scan(lines(kspace, POINTS / 64)))
    assert error(outcome.image, base) < 0.02
    assert len(outcome.warnings) == 1 and "NaN" in outcome.warnings[0]
    kspace[0, :, 0] = bad
    assert "NaN" in door(Scan(lines(kspace, POINTS / 64))).refusal


def test_interleaved_slices_without_flags(door, base):
    slices = [
        lines(KSPACE * (n + 1), POINTS / 64, last=False, slice=n, position=(1, 2, 9 * n)) for n in range(2)
    ]
    images = door(Scan([a for pair in zip(*slices, strict=True) for a in pair])).images
    assert [(image.slice, tuple(image.position)) for image in images] == [(0, (1, 2, 0)), (1, (1, 2, 9))]
    assert [error(image.data[0, 0], base * (image.slice + 1)) < 0.001 for image in images] == [True, True]


def test_two_places_under_one_slice_counter(door):
    scan = Scan(lines(KSPACE, POINTS / 64) + lines(KSPACE, POINTS / 64, position=(0, 0, 30)))
    assert [image.position[2] for image in door(scan, "method=gridding").images] == [0, 30]


def test_four_counters_separate_images(door):
    names = ("repetition", "set", "phase", "contrast")
    frames = list(itertools.product(range(2), repeat=4))
    acquisitions = []
    for number, counters in enumerate(frames, start=1):
        acquisitions += lines(
            KSPACE[:2, :12] * number, POINTS / 64, **dict(zip(names, counters, strict=True))
        )
    images = door(Scan(acquisitions), "method=gridding").images
    assert [tuple(getattr(image, name) for name in names) for image in images] == frames
    assert [image.data.sum() / images[0].data.sum() for image in images] == pytest.approx(
        range(1, 17), rel=1e-3
    )


@pytest.mark.parametrize("promised", [True, False])
@pytest.mark.parametrize("counter", ["average", "segment"])
def test_averages_and_segments_add_spokes(door, base, counter, promised):
    parts = [lines(KSPACE[:, n::3], POINTS[n::3] / 64, **{counter: n}) for n in range(3)]
    outcome = door(Scan([a for part in parts for a in part], header_xml(limits={counter: 2 * promised})))
    assert error(outcome.image, base) < 0.003  # In another order, rounding can tip a late update's condition.
    assert len(outcome.warnings) == (0 if promised else 1)


def test_flags_on_every_spoke_lose_nothing(door, base):
    flags = [ismrmrd.ACQ_LAST_IN_SLICE, ismrmrd.ACQ_LAST_IN_MEASUREMENT]
    assert error(door(Scan(lines(KSPACE, flags=flags))).image, base) < 0.005


def stack_of_stars(weights, coordinates=lambda kz: POINTS / 64, counter=lambda partition: partition):
    """Slice n of four, at z = n - 2, is the phantom times `weights[n]`. Partitions are the inner loop."""
    partitions = []
    for partition, kz in enumerate(range(-2, 2)):
        factor = np.exp(-2j * np.pi * kz * np.arange(-2, 2) / 4) @ weights / 2
        fields = {"kspace_encode_step_2": counter(partition), "position": (0, 0, 100)}
        partitions.append(lines(KSPACE * factor, coordinates(kz), **fields))
    return [acquisition for spoke in zip(*partitions, strict=True) for acquisition in spoke]


SLAB = {"matrix": (64, 64, 4), "fov": (256, 256, 20), "limits": {"kspace_encoding_step_2": 3}}


@pytest.mark.parametrize("form", ["stored", "no coordinates", "siemens", "kz only in the trajectory"])
def test_stack_of_stars(door, base, form):
    weights, xml = np.array([1.0, 2.0, 4.0, 3.0]), header_xml(**SLAB)
    if form == "stored":
        acquisitions = stack_of_stars(weights)
    elif form == "kz only in the trajectory":
        acquisitions = stack_of_stars(
            weights, lambda kz: np.dstack([POINTS / 64, np.full((48, 128), kz / 4)]), lambda _: 0
        )
    else:
        acquisitions = stack_of_stars(weights, lambda kz: None)
    if form == "siemens":
        xml = header_xml(**SLAB, system="<systemVendor>Siemens</systemVendor>")
        for acquisition in acquisitions:
            acquisition.data[:] = acquisition.data.conj()
    outcome = door(Scan(acquisitions, xml))
    images = outcome.images
    assert not outcome.other_warnings
    assert [(i.slice, i.position[2], i.field_of_view[2]) for i in images] == [
        (n, 90 + 5 * n, 5) for n in range(4)
    ]
    assert max(error(image.data[0, 0], base * w) for image, w in zip(images, weights, strict=True)) < 0.005


def test_slice_oversampling_is_cut_off(door):
    xml = header_xml((64, 64, 2), (256, 256, 10), encoded=(64, 64, 4), encoded_fov=(256, 256, 20))
    images = door(Scan(stack_of_stars(np.arange(1.0, 5)), xml), "method=gridding").images
    assert [image.position[2] for image in images] == [95, 100]
    assert images[1].data.sum() / images[0].data.sum() == pytest.approx(3 / 2, rel=1e-3)


def test_a_stack_with_a_gap_is_refused(door):
    gapped = [a for a in stack_of_stars(np.arange(4)) if a.idx.kspace_encode_step_2 != 1]
    assert "fully sampled" in door(Scan(gapped, header_xml(**SLAB))).refusal


@pytest.mark.parametrize("stored", [True, False])
def test_a_continuous_scan_is_cut_into_a_movie(door, stored):
    points = radial(golden(75))
    kspace = phantom_kspace(points)
    outcome = door(Scan(lines(kspace, points / 64 if stored else None)), "spokes_per_frame=34")
    assert [image.repetition for image in outcome.images] == [0, 1, 2]
    for image in outcome.images:
        assert error(image.data[0, 0], phantom_image()) < 0.08
        assert image.meta["ir2d2_readouts"][0].startswith("34 x 128")


def test_a_second_encoding_space_gets_series_of_its_own(door, base):
    small = header_xml((32, 32, 1))
    xml = header_xml().replace("</ismrmrdHeader>", small[small.index("<encoding>") :])
    outcome = door(
        Scan(base_scan().acquisitions + base_scan(matrix=32, encoding_space_ref=1).acquisitions, xml)
    )
    assert error(outcome.image, base) < 0.001
    assert error(read_images(outcome.output, 11)[0].data[0, 0], phantom_image(32)) < 0.1
    assert "encoding_space_ref" in door(base_scan(encoding_space_ref=1)).refusal


def test_a_failed_frame_keeps_the_others_and_fails_the_command(door, base):
    outcome = door(Scan(lines(KSPACE * np.nan, POINTS / 64) + lines(KSPACE, POINTS / 64, slice=1)))
    assert outcome.status != 0 and "No image for slice 0" in outcome.said
    (image,) = read_images(outcome.output)
    assert image.slice == 1 and error(image.data[0, 0], base) < 0.001
