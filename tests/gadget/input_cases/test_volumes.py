"""Kooshballs, UTE and turned stacks of stars, as users' files have them."""

import ismrmrd
import nibabel
import numpy as np
import pytest

from gadget import limits
from gadget.cli import main
from ir2d2_core.simulation.volumes import stack_of_stars
from ir2d2_core.trajectory import golden_means, phyllotaxis
from tests.support import pulseq, siemens
from tests.support.real import real_arrays
from tests.support.scans import Scan, error, header_xml, line, lines, read_images, run_scan
from tests.support.volumes import (
    BALLS,
    spokes,
    stacked,
    volume_header,
    volume_image,
    volume_kspace,
    volume_scan,
    xenon_scan,
)

PLAIN = "method=cg-sense", "iterations=6"
QUICK = *PLAIN, "trajectory.delays=off"
POINTS = spokes(200)
KSPACE, TRUTH = volume_kspace(POINTS), volume_image()
RADII = (np.arange(-20, 20) / 2)[:, None]


def run(*words):
    with pytest.raises(SystemExit) as end:
        main([*map(str, words)])
    assert not end.value.code


def test_each_slice_comes_at_its_own_position(door):
    outcome = door(volume_scan(200, position=(1, 2, 30)), *PLAIN)
    images = outcome.images
    assert error(stacked(images), TRUTH) < 0.1 and not outcome.warnings
    assert [tuple(each.position) for each in images] == [(1, 2, 30 + 10 * (z - 10)) for z in range(20)]
    assert [each.slice for each in images] == list(range(20)) and tuple(images[0].field_of_view) == (
        200,
        200,
        10,
    )
    assert outcome.fact("encoding")[0] == "volume" and outcome.fact("gradient_delays")[0] == "none"
    assert read_images(outcome.output, 2)[0].data.shape == (3, 1, 20, 20)


def test_siemens_data_with_the_sequence_of_a_kooshball(tmp_path):
    planned = pulseq.kooshball(200)
    kspace = volume_kspace(np.array([RADII * each.direction for each in planned])).conj()
    scan = siemens.Measurement([siemens.Line(each) for each in kspace.swapaxes(0, 1)])
    sequence = pulseq.write_seq(tmp_path / "a.seq", planned, definitions="FOV 0.256 0.256 0.256", matrix=20)
    words = [word for each in PLAIN for word in ("--set", each)]
    run(
        "recon",
        siemens.write_dat(tmp_path / "a.dat", scan),
        "--trajectory",
        sequence,
        "-o",
        tmp_path / "a.h5",
        *words,
    )
    assert error(stacked(read_images(tmp_path / "a.h5")), TRUTH) < 0.1


@pytest.mark.parametrize("unit", ["cycles/pixel", "cycles/fov", "1/m"])
def test_a_volume_that_is_no_cube_in_each_kind_of_unit(unit):
    shape, voxel = (12, 16, 24), (10, 10, 15)
    points, sizes = spokes(150, shape), np.array(shape[::-1])
    stored = points / {"cycles/pixel": sizes, "cycles/fov": 1, "1/m": sizes * voxel / 1000}[unit]
    result = run_scan(
        Scan(lines(volume_kspace(points, 3, shape), stored), volume_header(shape, voxel)), *QUICK
    )
    assert result.fact("trajectory_units")[0] == unit and not result.notices("warning")
    assert error(stacked(result.images), volume_image(3, shape)) < 0.1


def test_shots_in_the_partition_counter_with_a_flag_after_each():
    acquisitions = [
        line(
            KSPACE[:, n],
            POINTS[n] / 20,
            [ismrmrd.ACQ_LAST_IN_SLICE] * (n % 10 == 9),
            kspace_encode_step_1=n % 10,
            kspace_encode_step_2=n // 10,
        )
        for n in range(200)
    ]
    scan = Scan(
        acquisitions, volume_header(limits={"kspace_encoding_step_1": 9, "kspace_encoding_step_2": 19})
    )
    whole, movie = run_scan(scan, *QUICK), run_scan(scan, *QUICK, "spokes_per_frame=100")
    assert error(stacked(whole.images), TRUTH) < 0.1 and not whole.notices("warning")
    assert [each.repetition for each in movie.images] == [0] * 20 + [1] * 20
    assert error(stacked(movie.images[20:]), TRUTH) < 0.15


def test_a_header_of_a_slice_gives_a_cube_and_a_warning():
    result = run_scan(Scan(lines(KSPACE, POINTS / 20), header_xml((20, 20, 1), (200, 200, 5))), *QUICK)
    assert error(stacked(result.images), TRUTH) < 0.1 and "20 over 200 mm" in result.notices("warning")[0]


@pytest.mark.parametrize(
    ("name", "directions", "words"),
    [
        ("golden-means", golden_means(np.arange(1, 121)), "upper half sphere, counted from 1"),
        (
            "phyllotaxis",
            phyllotaxis(np.arange(143), 13, 11, True),
            "13 shots of 11 spokes, the first along z",
        ),
    ],
)
def test_a_named_order_needs_no_coordinates(name, directions, words):
    scan = Scan(lines(volume_kspace(directions[:, None] * RADII)), volume_header())
    result = run_scan(scan, *QUICK, f"trajectory.angle={name}")
    assert words in result.fact("trajectory")[0] and error(stacked(result.images), TRUTH) < 0.15


def test_a_wrong_name_is_refused(command):
    scan = Scan(lines(KSPACE[:, :143]), volume_header())
    assert "no such order" in command(["recon"], scan, "trajectory.angle=phyllotaxis").refusal


def test_xenons_layout_with_gas_dissolved_and_spectra(command):
    points = np.stack([spokes(400, half=True)] * 2)
    kspace = np.concatenate([volume_kspace(points[0], 1, balls=each) for each in (BALLS, BALLS[1:2])])
    outcome = command(["recon"], xenon_scan(kspace, points, 20), *PLAIN)
    assert [each.contrast for each in outcome.images] == [1] * 20 + [2] * 20 and not outcome.warnings
    assert error(stacked(outcome.images[:20]), volume_image(1)) < 0.15 and "10 spectrum" in outcome.said
    assert tuple(outcome.images[0].field_of_view) == (400, 400, 20)


def test_a_kooshball_from_bart_to_nifti(tmp_path):
    for name, array in (("k", KSPACE[..., None]), ("t", POINTS)):
        (tmp_path / f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))}\n")
        array.astype(np.complex64).tofile(tmp_path / f"{name}.cfl")
    changes = [word for each in QUICK for word in ("--set", each)]
    run(
        "recon", tmp_path / "k.cfl", "--trajectory", tmp_path / "t.cfl", "-o", tmp_path / "v.nii.gz", *changes
    )
    result = nibabel.load(tmp_path / "v.nii.gz")
    assert error(result.get_fdata().T, TRUTH) < 0.1 and b"3D" in result.header["descrip"].item()


def test_breathing_bins_of_a_volume():
    times, points = np.arange(600) * 0.02, spokes(600)
    depth = np.sin(np.pi * 0.3 * times)[:, None] ** 4
    kspace = volume_kspace(points, balls=BALLS[::2]) + volume_kspace(points, balls=BALLS[1:2]) * (1 - depth)
    acquisitions = [
        line(kspace[:, n], points[n] / 20, acquisition_time_stamp=1000 + 8 * n) for n in range(600)
    ]
    result = run_scan(
        Scan(acquisitions, volume_header()), *QUICK, "gating.signal=breathing", "gating.phases=3"
    )
    assert [each.phase for each in result.images[::20]] == [0, 1, 2]
    assert error(stacked(result.images[:20]), TRUTH) < 0.1 < error(stacked(result.images[40:]), TRUTH)


def test_a_turned_stack_is_solved_as_a_volume_in_the_units_of_its_slices():
    points = stack_of_stars(12, shape := (10, 20, 20)).numpy()
    kspace = volume_kspace(points, 3, shape)
    acquisitions = [
        line(kspace[:, n], points[n, :, :2] / 20, kspace_encode_step_1=n % 12, kspace_encode_step_2=n // 12)
        for n in range(120)
    ]
    xml = header_xml(
        (20, 20, 8),
        (200, 200, 80),
        encoded=(20, 20, 10),
        encoded_fov=(200, 200, 100),
        limits={"kspace_encoding_step_2": 9},
    )
    whole, apart = (
        run_scan(Scan(acquisitions, xml), *QUICK, f"warm_start={each}") for each in ("false", "true")
    )
    assert (
        whole.fact("partition_solve")[0] == "as one volume, since its spokes turn"
        and "ir2d2_partition_solve" not in apart.images[0].meta
    )
    assert error(stacked(whole.images), stacked(apart.images)) < 0.15
    assert error(stacked(whole.images), volume_image(3, shape)[1:9]) < 0.15
    assert [tuple(each.position) for each in whole.images] == [tuple(each.position) for each in apart.images]


def test_a_volume_too_large_is_refused_before_the_work(command):
    scan = Scan(lines(np.tile(KSPACE[:, :20], (40, 1, 1)), POINTS[:20] / 20), volume_header((1024,) * 3))
    assert "GB" in command(["recon"], scan).refusal


def test_long_work_shows_its_progress_and_inspect_knows_volumes(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(limits, "PROGRESS_SECONDS", 0.001)
    assert "Solving volume 1 of 1: calibration." in run_scan(volume_scan(), *QUICK).notices("info")
    run("inspect", volume_scan().write(tmp_path / "in.h5"))
    assert capsys.readouterr().out.count("20 x 20 x 20") >= 2


def test_a_simulated_volume_goes_through_the_default_method(tmp_path):
    raw, truth = tmp_path / "raw.h5", tmp_path / "truth.npz"
    run("simulate", "--volume", "--matrix", 24, "--spokes", 150, "--coils", 4, "--truth", truth, "-o", raw)
    run("recon", raw, "-o", tmp_path / "out.h5")
    assert error(stacked(read_images(tmp_path / "out.h5")), np.abs(np.load(truth)["image"][0])) < 0.15


@pytest.mark.parametrize("name", ["xenon_lung3d_4601sp_1ch", "xenon_dixon3d_1000sp_1ch"])
def test_measured_lungs_have_no_false_delay_and_no_warning(name):
    arrays = real_arrays(name)
    kspace = arrays["kspace"].reshape(-1, *arrays["kspace"].shape[-2:])
    result = run_scan(xenon_scan(kspace, arrays["traj"].reshape(*kspace.shape, 3), 64), "method=gridding")
    assert len(result.images) == 64 * len(kspace) and not result.notices("warning")
    assert {each.meta["ir2d2_gradient_delays"][0] for each in result.images} == {"none"}
    assert "allowed for" in result.fact("signal_decay")[0]
