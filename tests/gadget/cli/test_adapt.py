import json

import pytest

from gadget.mrd.wire import Id, Text
from ir2d2_core.tensor_files import read_metadata
from ir2d2_core.training.adapt import lesson, rehearsal
from tests.support.scans import Scan, golden, header_xml, lines, phantom_kspace, radial, read_images
from tests.support.serving import ask, run_cli, serving
from tests.support.streams import by_name, radial_scan, stream
from tests.support.training import tiny_weights
from tests.support.volumes import volume_scan

PATIENT = "<subjectInformation><patientName>Doe^Jane</patientName></subjectInformation>"


@pytest.fixture
def adapt(tmp_path, monkeypatch, capsys):
    """Runs the command on a movie, a volume and a broken file. Returns its status and its messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rehearsal, "_MATRIX", 48)
    points = radial(golden(36), 64).reshape(3, 12, 64, 2)
    movie = [e for n, own in enumerate(points) for e in lines(phantom_kspace(own, 3, 32), own, repetition=n)]
    Scan(movie, header_xml((32, 32, 1), extra=PATIENT)).write(tmp_path / "<b>.h5")
    volume_scan(40).write(tmp_path / "volume.h5")
    (tmp_path / "broken.h5").write_text("no scan")
    start = tiny_weights(tmp_path / "start.safetensors")

    def run(*more, source="."):
        words = "-o", "site.safetensors", "--minutes", 0, "--set", f"weights={start}"
        return run_cli(
            "adapt", source, *words, "--set", "trajectory.delays=off", *more
        ), capsys.readouterr().err

    return run


def test_better_weights_are_written_and_named_by_their_images(adapt, tmp_path, monkeypatch):
    monkeypatch.setattr(lesson, "_LEARNING_RATE", 5e-3)
    monkeypatch.setattr(lesson, "_LEAST_GAIN", 0)
    status, said = adapt()
    assert (
        not status and "volume.h5: It is left out. It is a volume" in said and "broken.h5: It is left" in said
    )
    page, weights = (tmp_path / "site.html").read_text(), tmp_path / "site.safetensors"
    assert (
        "Single frames: adapted" in page
        and "Movies and echo trains: adapted" in page
        and 'alt="After"' in page
    )
    assert "&lt;b&gt;.h5" in page and "Doe" not in page + said + str(read_metadata(weights))
    assert not run_cli(
        "recon",
        "<b>.h5",
        "-o",
        "out.h5",
        "--set",
        f"weights={weights}",
        "--set",
        "joint=off",
        "--set",
        "iterations=3",
    )
    named = read_images(tmp_path / "out.h5")[0].meta["ir2d2_weights"][0]
    assert named == f"site sha256:{read_metadata(weights)['sha256']}"
    assert "Going on after" in adapt()[1]
    assert "--force" in adapt("--set", "joint=off")[1]


def test_weights_that_are_no_better_are_not_written(adapt, tmp_path, monkeypatch):
    monkeypatch.setattr(lesson, "_LEARNING_RATE", 0)
    status, said = adapt("--set", "joint=off", source="<b>.h5")
    assert not status, said
    assert "No weights were written" in said and not (tmp_path / "site.safetensors").exists()
    assert "left as they were" in (tmp_path / "site.html").read_text()


def test_no_usable_scan_is_an_error(adapt):
    status, said = adapt(source="broken.h5")
    assert status and "None of the scans can be used" in said


def test_a_server_offers_the_weights_in_its_folder_by_name_and_never_by_path(tmp_path):
    (folder := tmp_path / "offered").mkdir()
    header, readouts = radial_scan()

    def answer(port, name):
        parameters = Text(Id.TEXT, json.dumps({"parameters": {"weights": name}}).encode())
        return ask(port, stream(by_name("ir2d2"), header, parameters, *readouts))

    with serving("method=ir2d2", weights=folder) as port:
        path, _ = (tiny_weights(each / "site.safetensors") for each in (folder, tmp_path))
        assert answer(port, "site").images[0].meta["ir2d2_weights"][0].startswith("site sha256:")
        for refused in (answer(port, name) for name in (str(path), "../site")):
            assert not refused.images and "r2d2-net, site, unet" in refused.logged("ERROR")
