"""A spot at a known place in the patient must be there for readers that we did not write."""

import nibabel
import numpy as np
import pydicom
import pytest

from tests.support.results import (
    HEADER,
    OBLIQUE,
    brightness,
    reconstructed,
    spot_in_patient,
    spot_scan,
    viewed,
)
from tests.support.scans import Scan, complex_noise, header_xml, read_images
from tests.support.serving import QUICK, run_cli
from tests.support.tools import needs, run_tool

HEIGHTS, TIMES = (7, -7, 0), 2  # Not in the order of their counters.
MIRRORED = OBLIQUE * [[1], [1], [-1]]


@pytest.fixture(scope="module", params=[OBLIQUE, MIRRORED], ids=["right-handed", "left-handed"])
def movie(request, tmp_path_factory):
    scan = spot_scan(HEIGHTS, TIMES, request.param)
    return reconstructed(scan, tmp_path_factory.mktemp("movie") / "images.h5"), request.param


def assert_spots_in_place(path, axes, heights=HEIGHTS, times=TIMES):
    volume = nibabel.load(path)
    data = volume.get_fdata().reshape(*volume.shape[:3], -1)
    assert data.shape[2:] == (len(heights), times)
    assert np.allclose(volume.get_qform(), volume.get_sform(), atol=1e-2)
    gains = []
    for (place, height), time in zip(
        list(enumerate(heights)) * times, np.repeat(range(times), len(heights)), strict=True
    ):
        voxel = np.linalg.solve(volume.affine, [*spot_in_patient(height, axes) * [-1, -1, 1], 1])[:3]
        plane = data[:, :, round(voxel[2]), time]
        assert np.allclose(
            voxel, [*np.unravel_index(plane.argmax(), plane.shape), round(voxel[2])], atol=0.01
        )
        gains.append(plane.max() / brightness(place, time))
    assert np.allclose(gains, gains[0], rtol=0.01)


@pytest.mark.parametrize("name", ["out.nii", "out.nii.gz"])
def test_nifti(movie, tmp_path, name):
    assert_spots_in_place(viewed(movie[0], tmp_path / name, "--maps"), movie[1])
    maps = np.asarray(nibabel.load(tmp_path / name.replace("out", "out_maps")).dataobj)
    middle = next(m for m in read_images(movie[0], 2) if (m.slice, m.repetition) == (2, 1))
    assert maps.shape == (32, 24, 3, 2, 3) and np.array_equal(maps[:, :, 1, 1].T, middle.data[:, 0])


@needs("dcm2niix")
def test_dicom_through_dcm2niix(movie, tmp_path):
    run_tool("dcm2niix", "-o", tmp_path, "-f", "theirs", "-z", "n", viewed(movie[0], tmp_path / "out.dcm"))
    assert_spots_in_place(tmp_path / "theirs.nii", movie[1])


@needs("dciodvfy")
@pytest.mark.parametrize("extra", [HEADER, "", HEADER.replace("Müller", "Ü\\" * 60).replace("-03-", "-13-")])
def test_dicom_is_valid(tmp_path, extra):
    reconstructed(spot_scan(extra=extra), tmp_path / "out.dcm", "--maps")
    for path in (tmp_path / "out.dcm", *sorted((tmp_path / "out_maps.dcm").iterdir())[:2]):
        said = run_tool("dciodvfy", path)
        assert "MRImage" in said and "Error" not in said


def test_dicom_has_the_patient_and_the_values(movie, tmp_path):
    images = [pydicom.dcmread(path) for path in sorted(viewed(movie[0], tmp_path / "out.dcm").iterdir())]
    last = images[-1]
    assert (last.PatientName, last.PatientBirthDate, last.PatientSex) == ("Müller^Zoë", "19700304", "F")
    assert (last.StudyInstanceUID, last.StudyTime, last.EchoTime) == ("1.2.3.4", "070809", 1.7)
    assert len({i.SOPInstanceUID for i in images}) == 6 and len({i.SeriesInstanceUID for i in images}) == 1
    stored = next(m for m in read_images(movie[0]) if (m.slice, m.repetition) == (2, 1)).data[0, 0]
    slope = last.RealWorldValueMappingSequence[0].RealWorldValueSlope
    assert np.abs(images[4].pixel_array * slope - stored).max() < 0.51 * slope


def test_each_echo_is_a_series_with_its_echo_time(tmp_path):
    scan = spot_scan(times=2, extra=HEADER.replace("</TE>", "</TE><TE>2.9</TE>"))
    for line in scan.acquisitions:
        line.idx.contrast, line.idx.repetition = line.idx.repetition, 0
    images = map(pydicom.dcmread, sorted(reconstructed(scan, tmp_path / "out.dcm").iterdir()))
    assert [(i.SeriesNumber, i.EchoTime, i.NumberOfTemporalPositions) for i in images] == [
        (1001, 1.7, 1),
        (1002, 2.9, 1),
    ]


def test_a_bad_patient_field_is_named_but_not_shown(tmp_path, capsys):
    reconstructed(spot_scan(extra=HEADER.replace("P-17", "secret" * 12)), tmp_path / "out.dcm")
    said = capsys.readouterr().err
    assert (
        "PatientID" in said and "secret" not in said and not pydicom.dcmread(tmp_path / "out.dcm").PatientID
    )


def test_an_uneven_stack_is_split_not_stretched(tmp_path, capsys):
    reconstructed(spot_scan((0, 5, 15)), tmp_path / "out.nii")
    assert "3 numbered files" in capsys.readouterr().err
    for number, height in enumerate((0, 5, 15), 1):
        assert_spots_in_place(tmp_path / f"out_{number}.nii", OBLIQUE, [height], 1)


def test_each_orientation_has_its_own_file_and_series(tmp_path):
    scan = Scan(spot_scan().acquisitions + spot_scan(axes=np.eye(3)).acquisitions, spot_scan().xml)
    images = reconstructed(scan, tmp_path / "images.h5")
    viewed(images, tmp_path / "out.nii")
    for number, axes in enumerate((OBLIQUE, np.eye(3)), 1):
        assert_spots_in_place(tmp_path / f"out_{number}.nii", axes, [0], 1)
    assert (
        len({pydicom.dcmread(p).SeriesInstanceUID for p in viewed(images, tmp_path / "o.dcm").iterdir()}) == 2
    )


def test_a_stack_of_stars_has_its_spot_in_the_right_slice(tmp_path):
    acquisitions = []
    for partition in range(4):
        for line in spot_scan().acquisitions:
            line.data[:] *= np.exp(-2j * np.pi * (partition - 2) / 4)  # One slice above the centre.
            line.data[:] += complex_noise(line.data.shape, 1e-4, partition)
            line.idx.kspace_encode_step_2, line.flags = partition, 0
            acquisitions.append(line)
    scan = Scan(acquisitions, header_xml((32, 24, 4), (256, 240, 24), limits={"kspace_encoding_step_2": 3}))
    volume = nibabel.load(reconstructed(scan, tmp_path / "out.nii"))
    peak = np.unravel_index(volume.get_fdata().argmax(), volume.shape)
    assert np.allclose((volume.affine @ [*peak, 1])[:3] * [-1, -1, 1], spot_in_patient(6), atol=0.01)


def test_skewed_directions_are_refused_and_the_images_kept(tmp_path, capsys):
    source = spot_scan(axes=np.array([[1, 0, 0], [0.6, 0.8, 0], [0, 0, 1]])).write(tmp_path / "raw.h5")
    assert run_cli("recon", source, "-o", tmp_path / "out.nii", "--set", QUICK) == 1
    (kept,) = set(tmp_path.iterdir()) - {source}
    said = capsys.readouterr().err
    assert "perpendicular" in said and f"kept in {kept}" in said and len(read_images(kept)) == 1
