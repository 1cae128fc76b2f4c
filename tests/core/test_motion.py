"""Rigid motion, against scans that are simulated pose by pose with SciPy's splines."""

import re
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
import torch

from benchmarks.problems.motion import courses, moving_scan, posed
from ir2d2_core import InputError, reconstruct, reconstruct_frames
from ir2d2_core.motion.fit import Fit
from ir2d2_core.networks.frame_networks import Neighbours, distances
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.trajectory import GOLDEN_ANGLE
from ir2d2_core.simulation.images import drawn, textured
from ir2d2_core.simulation.scans import protocol_scan
from tests.support.gpu import StandIns
from tests.support.scans import error
from tests.support.volumes import SHAPE, spokes, volume_kspace

COUNT, MATRIX = 80, 64
PLAIN = {"method": "jsense", "iterations": 4}
TIME = torch.linspace(0, 1, COUNT)[:, None]


def head(seed):
    y, x = np.indices((128, 128)) / 64 - 1
    return (0.4 * drawn(128, np.random.default_rng(1)) + textured(128, np.random.default_rng(seed))) * (
        np.hypot(x / 0.6, y / 0.75) < 1
    )


SCAN = protocol_scan(
    head(0), np.random.default_rng(0), matrix=MATRIX, spokes=COUNT, coils=6, step=GOLDEN_ANGLE, loops=True
)


@cache
def kspace(name):
    return moving_scan(
        SCAN.image, SCAN.maps, SCAN.trajectory, courses(COUNT)[name], np.random.default_rng(0), 0.01
    )


def solved(values, **options):
    return reconstruct(values, SCAN.trajectory, MATRIX, **(PLAIN | options))


def sampled(image):
    return nufft(SCAN.maps * image, SCAN.trajectory.flatten(0, 1)).view_as(SCAN.kspace)


def miss(result, truth=SCAN.image):
    return error(result.image.abs().numpy(), truth.abs().numpy())


@pytest.mark.parametrize("name", ["5° and 3.4 pixels", "a drift", "three times away"])
def test_the_course_is_found_and_the_image_is_sharp_in_the_usual_pose(name):
    result, plain = solved(kspace(name)), solved(kspace(name), motion="off")
    off = courses(COUNT)[name] - result.poses.numpy()
    assert np.abs(np.median(off, 0)).max() < 0.4 and np.quantile(np.abs(off - np.median(off, 0)), 0.9) < 0.2
    assert miss(result, posed(SCAN.image, np.median(off, 0))) < 0.65 * miss(plain) and not result.warning
    assert plain.poses is None and "Set motion=auto" in plain.warning


def test_a_still_scan_is_left_as_it_is_unless_a_fit_is_asked_for():
    auto, off, rigid = (solved(kspace("still"), motion=each) for each in ("auto", "off", "rigid"))
    assert auto.poses is None and not auto.warning and not off.warning and auto.image.equal(off.image)
    assert rigid.poses.abs().max() < 0.15


@pytest.mark.parametrize("count", [24, 48])
def test_a_still_neck_that_leaves_the_image_is_no_motion(count):
    source, rng = np.pad(head(0), ((40, 0), (0, 0)))[:128], np.random.default_rng(0)
    scan = protocol_scan(source, rng, matrix=96, spokes=count, coils=12, loops=True)
    with patch.object(Fit, "on", side_effect=AssertionError("a fit has begun")):
        result = reconstruct(scan.kspace, scan.trajectory, 96, **PLAIN)
    assert result.poses is None and not result.warning


def spot(radius):
    y, x = np.indices((MATRIX, MATRIX))
    return SCAN.image.sgn() * torch.from_numpy(np.clip(radius - np.hypot(x - 38, y - 28), 0, 1)).float()


def delayed():
    points = SCAN.trajectory + 0.3 * torch.nn.functional.normalize(SCAN.trajectory[:, -1:], dim=-1)
    return nufft(SCAN.maps * SCAN.image, points.flatten(0, 1)).view_as(SCAN.kspace) - sampled(SCAN.image)


OTHERS = {
    "bolus": lambda: sampled(spot(5)) * 2 * torch.sigmoid(20 * (TIME - 0.7)),
    "inversion": lambda: (
        -2
        * sum(
            sampled(SCAN.image * ((SCAN.image.abs() > 0.5) == is_fast)) * torch.exp(-TIME / tau)
            for is_fast, tau in ((True, 0.1), (False, 0.3))
        )
    ),
    "heart": lambda: sampled(spot(9) - spot(6)) * torch.sin(6 * TIME) ** 2,
    "delay": delayed,
    "noise": lambda: (
        0.3
        * torch.randn(SCAN.kspace.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_what_is_no_motion_is_never_corrected(name):
    result = solved(kspace("still") + OTHERS[name]())
    assert result.poses is None
    assert name != "bolus" or re.search("disagree over time, most in readouts [67]1 to", result.warning)
    assert name not in ("delay", "noise") or "disagree" not in (result.warning or "")


def test_spokes_through_another_slice_are_left_out_and_named():
    other = protocol_scan(head(5), np.random.default_rng(0), matrix=MATRIX, spokes=2, coils=1).image
    values = kspace("still") + 0.6 * sampled(other - SCAN.image) * (TIME > 0.8)
    result = solved(values)
    assert "No pose explains readouts 65 to 80 of 80" in result.warning
    assert miss(result) < 0.7 * miss(solved(values, motion="off"))


def test_times_order_the_spokes_and_echoes_share_their_poses():
    order, name = np.random.default_rng(0).permutation(COUNT), "5° and 3.4 pixels"
    echoes = [kspace(name)[:, order] * factor for factor in (1, 0.1j)]
    group = reconstruct_frames(
        echoes, SCAN.trajectory[order], MATRIX, times=[order, order + 0.3], pixel_size=(2, 2), **PLAIN
    )
    assert group.frames[0].poses.equal(group.frames[1].poses)
    assert (
        np.quantile(np.abs(group.frames[1].poses.numpy() - courses(COUNT)[name][order] * [1, 2, 2]), 0.9)
        < 0.3
    )


def test_a_gpu_gives_the_same_poses():
    with StandIns():
        result = solved(kspace("2° and 1 pixel"), device="cuda", cpu_fallback=True)
    assert (
        not result.shortfalls and (result.poses - solved(kspace("2° and 1 pixel")).poses).abs().max() < 0.05
    )


def test_a_volume_has_six_parameters():
    from scipy.spatial.transform import Rotation

    turn, shift, points = (
        Rotation.from_rotvec([4, -3, 5], degrees=True),
        np.array([0.6, -0.4, 0.8]),
        spokes(300),
    )
    balls = [(centre, 0.1, 1) for centre in np.random.default_rng(0).uniform(-0.25, 0.25, (8, 3))]
    moved = [(turn.apply(centre) + shift / 20, *rest) for centre, *rest in balls]
    values = np.concatenate(
        [volume_kspace(points[:200], balls=balls), volume_kspace(points[200:], balls=moved)], axis=1
    )
    poses = reconstruct(values, points, SHAPE, **PLAIN).poses.numpy()
    assert np.abs(poses[:190]).max() < 0.5
    assert np.median(poses[210:], 0) == pytest.approx([4, -3, 5, *shift], rel=0.15)


def test_bins_have_their_neighbours_in_time_and_in_breath():
    cpu = torch.device("cpu")
    assert distances(12, False, cpu, 4)[5].tolist() == [2, 1, 2, 3, 1, 0, 1, 2, 2, 1, 2, 3]
    steps = Neighbours.of(12, False, cpu, 4).differences(torch.arange(12))
    assert (steps + torch.arange(12))[:, [1, 5, 9]].tolist() == [[5, 1, 5], [5, 9, 5]]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"times": [1, 2]}, "2 times for 80"), ({"pixel_size": (1, 0)}, "above 0"), ({"motion": "on"}, "rigid")],
)
def test_refusals(options, words):
    with pytest.raises(InputError, match=words):
        solved(SCAN.kspace, **options)
