import numpy as np
import pytest

from tests.support.scans import (
    Scan,
    base_scan,
    error,
    golden,
    header_xml,
    lines,
    phantom_image,
    phantom_kspace,
    radial,
)

POINTS = radial(golden())
KSPACE = phantom_kspace(POINTS)


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize(
    "xml",
    [
        header_xml(encoded=(128, 128, 1), encoded_fov=(512, 512, 5)),
        header_xml(encoded=(128, 128, 1), encoded_fov=(512, 256, 5)),
        header_xml(encoded=(128, 48, 1)),
        header_xml((64, 128, 1), encoded=(128, 64, 2), limits={"kspace_encoding_step_2": 1}),
        header_xml(fov=(256, 512, 5), encoded=(64, 64, 2)),
    ],
    ids=["doubled", "doubled along x", "samples by spokes", "z 2 and matrix y doubled", "fov y doubled"],
)
def test_what_converters_write_as_the_encoded_space(door, base, xml, stored):
    outcome = door(Scan(lines(KSPACE, POINTS / 64 if stored else None), xml))
    assert error(outcome.image, base) < 0.005
    assert tuple(outcome.images[0].field_of_view) == (256, 256, 5)


@pytest.mark.parametrize("rows", [56, 128])
@pytest.mark.parametrize("form", ["per pixel", "per fov of each axis", "per fov along x", "none"])
def test_a_rectangular_field_of_view_is_not_distorted(door, base, rows, form):
    scale = {"per pixel": 1 / 64, "per fov of each axis": [1, rows / 64], "per fov along x": 1}.get(form)
    kspace = KSPACE * (64 / rows) ** 0.5
    image = door(
        Scan(lines(kspace, scale and POINTS * scale), header_xml((64, rows, 1), (256, 4 * rows, 5)))
    ).image
    assert image.shape == (rows, 64)
    assert error(image[rows // 2 - 28 : rows // 2 + 28], base[4:-4]) < 0.04


@pytest.mark.parametrize("stored", [True, False])
def test_an_interpolated_matrix_keeps_the_size_of_the_object(door, stored):
    xml = header_xml((128, 128, 1), encoded=(64, 64, 1))
    assert (
        error(door(Scan(lines(2 * KSPACE, POINTS / 64 if stored else None), xml)).image, phantom_image(128))
        < 0.12
    )


@pytest.mark.parametrize("stored", [True, False])
def test_an_object_of_twice_the_field_of_view(door, stored):
    points = radial(golden(96))
    scan = Scan(lines(phantom_kspace(points, zoom=2.2), points / 64 if stored else None))
    outcome = door(scan)
    truth = phantom_image(zoom=2.2)
    assert error(outcome.image, truth) < 0.04
    assert int(outcome.fact("solved_grid")[0].split()[0]) > 90
    assert error(door(scan, "extent=1").image, truth) > 2 * error(outcome.image, truth)


@pytest.mark.parametrize(
    ("coils", "spokes", "matrix", "bound"),
    [
        (1, 100, 64, 0.07),
        (2, 100, 64, 0.07),
        (64, 48, 64, 0.07),
        (8, 8, 64, 0.25),
        (8, 2000, 64, 0.07),
        (8, 48, 63, 0.07),
    ],
)
def test_few_and_many(door, coils, spokes, matrix, bound):
    assert error(door(base_scan(coils, spokes, matrix)).image, phantom_image(matrix, coils)) < bound


def test_matrix_512(command):
    outcome = command(["recon"], base_scan(4, 128, 512), "iterations=3")
    assert error(outcome.image, phantom_image(512, 4)) < 0.07


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scale(door, base, scale, stored):
    assert (
        error(door(Scan(lines(KSPACE * scale, POINTS / 64 if stored else None))).image / scale, base) < 0.005
    )


def test_matrix_60000_is_refused(door):
    assert "limit is 1024" in door(Scan(base_scan().acquisitions, header_xml((60000, 60000, 1)))).refusal


def test_too_many_coils_are_refused(door):
    assert "128" in door(Scan(lines(np.ones((129, 2, 128), np.complex64), POINTS / 64))).refusal
