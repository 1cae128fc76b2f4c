import contextlib
import socket
import threading

import h5py
import numpy as np
import pytest

from gadget.mrd.wire import CLOSE
from tests.support.serving import (
    LOOPBACK,
    Peer,
    assert_same_images,
    read_all_images,
    run_cli,
    serving,
    write_raw,
)
from tests.support.streams import capture, decode, measurement, noise_lines, radial_scan, stream


@pytest.fixture(scope="module")
def port():
    with serving() as port:
        yield port


@pytest.fixture
def raw(tmp_path):
    return write_raw(tmp_path / "raw.h5", *radial_scan(slices=2))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.h5"


@contextlib.contextmanager
def canned_server(reply):
    """The port of a server that reads one scan and answers with the bytes `reply`."""

    def answer():
        with Peer(listener.accept()[0]) as peer:
            peer.rest()
            peer.send(reply)

    with socket.create_server((LOOPBACK, 0)) as listener:
        thread = threading.Thread(target=answer, daemon=True)
        thread.start()
        yield listener.getsockname()[1]
        thread.join()


def assert_send_equals_recon(port, raw, out, *options):
    local = out.with_name("local.h5")
    assert run_cli("send", raw, "-o", out, "--port", port, *options) == 0
    assert run_cli("recon", raw, "-o", local, *options) == 0
    assert_same_images(read_all_images(out), read_all_images(local))
    with h5py.File(out) as sent, h5py.File(local) as made:
        for name in ("xml", "image_1/header", "image_1/attributes"):
            assert np.array_equal(sent["dataset"][name][:], made["dataset"][name][:])


@pytest.mark.parametrize("preset", ["ir2d2", "scanner"])
def test_send_gives_what_recon_gives(port, raw, out, preset):
    options = [
        "--config",
        preset,
        "--set",
        "method=jsense",
        "--set",
        "iterations=2",
        "--set",
        "output.complex=1",
    ]
    assert_send_equals_recon(port, raw, out, *options)


def test_a_settings_file_is_read_locally(port, raw, out, tmp_path):
    (tmp_path / "mine.yaml").write_text("method: cg-sense\noutput:\n  maps: true\n  complex: true\n")
    assert_send_equals_recon(port, raw, out, "--config", tmp_path / "mine.yaml", "--set", "OutputMaps=false")
    assert {image.image_series_index for image in read_all_images(out)} == {1, 3}


@pytest.mark.parametrize("named", ["7_7", "7"])
def test_the_noise_scan_in_another_group_goes_first(port, out, tmp_path, named):
    header, readouts = radial_scan()
    raw = write_raw(tmp_path / "raw.h5", measurement(header, "7_8", noise=named), readouts)
    noise = write_raw(tmp_path / "noise.h5", measurement(header, "7_7"), noise_lines([1, 2, 4, 9]))
    with h5py.File(raw, "r+") as target, h5py.File(noise) as origin:
        origin.copy("dataset", target, "adjustment")
    assert_send_equals_recon(port, raw, out, "--set", "method=gridding")
    assert read_all_images(out)[0].meta["ir2d2_noise"][0].startswith("whitened")


def test_a_noise_scan_alone_is_a_success_with_no_file(port, out, tmp_path):
    noise = write_raw(tmp_path / "noise.h5", measurement(radial_scan()[0], "9"), noise_lines([1, 1, 1, 1]))
    assert run_cli("send", noise, "-o", out, "--port", port) == 0
    assert not out.exists()


def test_the_servers_error_is_one_line_and_a_failure(port, raw, out, capsys):
    assert run_cli("send", raw, "-o", out, "--port", port, "--config", "missing") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Error: Unknown config 'missing'")
    assert not out.exists()


def test_no_server(raw, out, capsys):
    with socket.socket() as reserved:
        reserved.bind((LOOPBACK, 0))
        assert run_cli("send", raw, "-o", out, "--port", reserved.getsockname()[1]) == 1
    assert "ir2d2 serve" in capsys.readouterr().err
    assert list(out.parent.iterdir()) == [raw]


def test_the_input_is_never_overwritten(port, raw):
    before = raw.read_bytes()
    assert run_cli("send", raw, "-o", raw, "--port", port, "--force") == 1
    assert raw.read_bytes() == before


def test_a_damaged_file_is_named_and_earlier_images_are_kept(port, raw, out, capsys):
    with h5py.File(raw, "r+") as file:
        row = file["dataset/data"][20]
        row["head"]["number_of_samples"] = 65
        file["dataset/data"][20] = row
    assert run_cli("send", raw, "-o", out, "--port", port) == 1
    assert "Acquisition 20" in capsys.readouterr().err.splitlines()[-1]
    assert read_all_images(out)


@pytest.mark.parametrize(
    ("reply", "reason", "images"),
    [
        (capture("gadgetron_to_client_error"), "Error: ", 2),
        (capture("gadgetron_to_client_images")[:-10], "went away", 1),
        (CLOSE, "neither an image nor an error", 0),
    ],
    ids=["error", "crash", "silence"],
)
def test_an_incomplete_answer_fails_but_keeps_its_images(raw, out, capsys, reply, reason, images):
    with canned_server(reply) as port:
        assert run_cli("send", raw, "-o", out, "--port", port) == 1
    assert reason in capsys.readouterr().err
    assert len(read_all_images(out) if out.exists() else []) == images


def test_an_index_replaces_only_the_same_frame(raw, out):
    def image(slice_number, value):
        made = decode(capture("gadgetron_to_client_images"))[0]
        made.image_index, made.slice, made.data[:] = 1, slice_number, value
        return made

    with canned_server(stream(image(0, 1), image(1, 2), image(1, 3))) as port:
        assert run_cli("send", raw, "-o", out, "--port", port) == 0
    assert [(each.slice, each.data.max()) for each in read_all_images(out)] == [(0, 1), (1, 3)]
