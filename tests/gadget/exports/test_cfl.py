"""BART's arrays in and out, judged by BART itself."""

from pathlib import Path

import numpy as np
import pytest

from gadget.mrd.files.bart import read_cfl
from tests.support.results import reconstructed, spot_scan, viewed
from tests.support.scans import error, golden, phantom_image, phantom_kspace, radial
from tests.support.serving import QUICK, run_cli
from tests.support.tools import needs, run_tool

JSENSE = ("--set", "method=jsense")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bart(commands):
    for command in commands.split(";"):
        run_tool("bart", *command.split())


def write_pair(name, array):
    np.asarray(array, np.complex64).T.tofile(f"{name}.cfl")
    Path(f"{name}.hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape)) + "\n")


def write_scan(gains=1):
    points = radial(golden(48), 64)
    write_pair("traj", np.pad(points, [(0, 0), (0, 0), (0, 1)]).T)
    write_pair("ksp", np.multiply.outer(phantom_kspace(points, 4, 32).T[None], gains))


@needs("bart")
def test_bart_predicts_its_data_from_our_image_and_maps(tmp_path):
    write_pair("shape", phantom_image(48, 1).T)
    bart(
        "traj -r -G -x 96 -y 55 t; scale 0.5 t traj; traj -r -G -O -q 0.8:-0.5:0.2 -x 96 -y 55 t;"
        "scale 0.5 t delayed; phantom -S 8 -x 48 coils; fmac shape coils seen; nufft delayed seen ksp"
    )
    assert run_cli("recon", "ksp", "--trajectory", "traj", "-o", "out.cfl", "--maps", *JSENSE) == 0
    bart("fmac out out_maps ours; nufft delayed ours predicted; nrmse -t 0.05 ksp predicted")
    bart("nrmse -t 0.12 seen ours")
    off = ("--set", "trajectory.delays=off")
    assert run_cli("recon", "ksp.cfl", "--trajectory", "traj.cfl", "-o", "off.cfl", *JSENSE, *off) == 0
    truth = np.linalg.norm(read_cfl(tmp_path / "seen"), axis=3, keepdims=True)
    errors = [error(abs(read_cfl(tmp_path / name)), truth) for name in ("out", "off")]
    assert errors[1] > 2 * errors[0]


def test_echoes_frames_and_slices_keep_their_dimensions(tmp_path):
    gains = np.arange(1, 9).reshape(1, 2, 1, 1, 1, 1, 2, 1, 1, 2)
    write_scan(gains)
    assert run_cli("recon", "ksp.hdr", "--trajectory", "traj", "-o", "out.cfl", "--set", QUICK) == 0
    images = abs(read_cfl(tmp_path / "out"))
    assert images.shape == (32, 32, 1, 1, *gains.shape, 1, 1)
    assert error(images.squeeze(), np.multiply.outer(phantom_image(32, 4).T, gains.squeeze())) < 0.15


def test_a_stack_of_stars_gives_slices(tmp_path):
    kz, points = np.repeat(np.arange(-2, 2), 48), np.tile(radial(golden(48), 64), (4, 1, 1))
    weights = np.array([1, 2, 3, 4])
    profile = np.exp(-2j * np.pi * np.outer(kz, np.arange(-2, 2)) / 4) @ weights / 2
    write_pair("traj", np.dstack([points, np.broadcast_to(kz[:, None], points.shape[:2])]).T)
    write_pair("ksp", (phantom_kspace(points, 4, 32) * profile[:, None]).T[None])
    assert run_cli("recon", "ksp", "--trajectory", "traj", "-o", "out.cfl", "--set", QUICK) == 0
    images = abs(read_cfl(tmp_path / "out"))
    assert (
        images.shape[13] == 4 and error(images.squeeze(), phantom_image(32, 4).T[..., None] * weights) < 0.15
    )


def test_the_matrix_can_be_chosen_and_inspected(capsys):
    write_scan()
    assert run_cli("inspect", "ksp", "--trajectory", "traj", "--matrix", 40) == 0
    assert "40 x 40" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("ksp.cfl -o out.h5", "with --trajectory"),
        ("traj --trajectory ksp -o out.h5", "[1 samples spokes coils]"),
        ("ksp --trajectory small -o out.h5", "Scale it"),
        ("ksp --trajectory short -o out.h5", "header promises"),
        ("sets --trajectory traj -o out.h5", "uses dimension 4"),
        ("ksp --trajectory traj -o traj.cfl --force", "is an input"),
    ],
)
def test_bad_arrays_are_explained(tmp_path, capsys, words, reason):
    write_scan()
    write_pair("small", read_cfl(tmp_path / "traj") / 32)
    write_pair("sets", np.ones((1, 64, 48, 4, 2)))
    write_pair("short", read_cfl(tmp_path / "traj"))
    (tmp_path / "short.cfl").write_bytes(b"12345678")
    assert run_cli("recon", *words.split()) == 1 and reason in capsys.readouterr().err


def test_a_result_without_phase_gives_its_magnitude_and_says_so(tmp_path, capsys):
    image = read_cfl(viewed(reconstructed(spot_scan(), tmp_path / "a.h5"), tmp_path / "a.cfl")).squeeze()
    assert image.shape == (32, 24) and not image.imag.any() and "no phase" in capsys.readouterr().err
