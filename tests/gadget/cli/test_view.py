import ismrmrd
import nibabel
import numpy as np
import pytest

from gadget.mrd.files.results import ResultFile
from tests.support.results import reconstructed, spot_scan, viewed
from tests.support.scans import error, read_images
from tests.support.serving import LOOPBACK, run_cli, serving
from tests.support.tools import needs, run_tool

COMPLEX = ("--set", "output.complex=true")


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return reconstructed(spot_scan((0, 5)), tmp_path_factory.mktemp("images") / "images.h5", *COMPLEX)


def store(path, group, images):
    """As python-ismrmrd-server's client does, but with no header."""
    dataset = ismrmrd.Dataset(str(path), group)
    for image in images:
        dataset.append_image(f"images_{image.image_series_index}", image)
    dataset.close()
    return path


def test_the_default_is_a_picture_beside_the_file(images):
    assert run_cli("view", images) == 0 and images.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_scanner_series_give_the_same_image_phase_and_maps(images, tmp_path):
    integers = reconstructed(spot_scan((0, 5)), tmp_path / "s.h5", "--config", "scanner", *COMPLEX)
    with ResultFile(images) as exact, ResultFile(integers) as rounded:
        gain = rounded.frames[0].magnitude().max() / exact.frames[0].magnitude().max()
        for a, b in zip(rounded.frames, exact.frames, strict=True):
            assert error(a.complex_image() / gain, b.complex_image()) < 0.01
            assert error(a.maps(), b.maps()) < 0.002


def test_frames_with_the_same_counters_keep_their_own_phase(images, tmp_path):
    both = read_images(images) + read_images(images, 3)
    for image in both:
        image.slice, image.position = 0, (0, 0, 0)
    with ResultFile(store(tmp_path / "a.h5", "x", both)) as result:
        assert [error(abs(f.complex_image()), f.magnitude()) < 1e-6 for f in result.frames] == [True, True]


def test_the_latest_group_and_the_last_version_of_a_frame_are_taken(images, tmp_path, capsys):
    first, second = read_images(images)
    store(tmp_path / "a.h5", "2024-01-01 10:00:00", [first])
    store(tmp_path / "a.h5", "2024-01-02 09:00:00", [first, second])
    first.data[:] = 7
    path = store(tmp_path / "a.h5", "2024-01-02 09:00:00", [first])
    volume = nibabel.load(viewed(path, tmp_path / "a.nii")).get_fdata()
    said = capsys.readouterr().err
    assert volume.shape[2] == 2 and (volume[..., 0] == 7).all() and "--group" in said and "than once" in said
    assert nibabel.load(viewed(path, tmp_path / "b.nii", "--group", "2024-01-01 10:00:00")).shape[2] == 1


@pytest.mark.parametrize("name", ["out.png", "out.gif", "out.html", "out.nii", "out.dcm", "out.cfl"])
def test_bare_images_of_another_program(tmp_path, name):
    bare = ismrmrd.Image.from_array(np.ones((2, 1, 8, 12), np.complex64), transpose=False)
    assert viewed(store(tmp_path / "a.h5", "x", [bare]), tmp_path / name).stat().st_size > 400


def test_files_without_images_are_explained(images, tmp_path, capsys):
    (tmp_path / "text.h5").write_text("text")
    (tmp_path / "cut.h5").write_bytes(images.read_bytes()[:5000])
    spot_scan().write(tmp_path / "raw.h5")
    reasons = {"text": "not an HDF5", "cut": "cut short", "raw": "ir2d2 recon", "none": "No such file"}
    for name, reason in reasons.items():
        assert run_cli("view", tmp_path / f"{name}.h5") == 1 and reason in capsys.readouterr().err


@pytest.mark.parametrize(
    "words",
    [
        pytest.param(
            "gadgetron_ismrmrd_client -t 2000 -c ir2d2.xml -f", marks=needs("gadgetron_ismrmrd_client")
        ),
        pytest.param("python-ismrmrd-client -c ir2d2", marks=needs("python-ismrmrd-client")),
    ],
)
def test_what_the_real_clients_store(images, tmp_path, words):
    raw = spot_scan((0, 5)).write(tmp_path / "raw.h5")
    with serving() as port:
        run_tool(*words.split(), raw, "-a", LOOPBACK, "-p", port, "-o", "theirs.h5", cwd=tmp_path)
    for name, source in (("theirs", tmp_path / "theirs.h5"), ("ours", images)):
        viewed(source, tmp_path / f"{name}.nii", "--maps")
        assert "Assumptions" in viewed(source, tmp_path / f"{name}.html").read_text("utf-8")
    for tail in (".nii", "_maps.nii"):
        assert (tmp_path / f"theirs{tail}").read_bytes() == (tmp_path / f"ours{tail}").read_bytes()
