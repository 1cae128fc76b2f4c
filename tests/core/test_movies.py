"""Frames that see each other: all of a group, or only the earlier ones."""

import numpy as np
import pytest
import torch

from ir2d2_core import InputError, reconstruct, reconstruct_frames
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.networks.frame_networks import FrameNetwork
from ir2d2_core.simulation.groups import KINDS, protocol_group, protocol_movie, source_for
from tests.support.movies import MATRIX, frame, phase_error
from tests.support.tensors import distance

SIZE = 48


def group_of(kind, frames=8, spokes=6, change=lambda images: images):
    rng = np.random.default_rng(KINDS.index(kind))
    images = protocol_movie(kind, source_for(kind, None, rng), rng, SIZE, frames).images
    return protocol_group(change(images), rng, spokes=spokes, coils=4)


def solved(group, frames=slice(None), **options):
    return reconstruct_frames(group.kspace[frames], group.trajectory[frames], SIZE, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_frames_gain_from_seeing_each_other(kind):
    group = group_of(kind)
    together = solved(group)
    assert not any(each.warning or each.fallback for each in together.frames)
    assert psnr(together.images, group.images) > psnr(solved(group, joint="maps").images, group.images) + 1


def test_a_brief_spot_stays_in_its_frames():
    def with_spot(images):
        images = images.clone()
        images[3:5, 21:27, 21:27] += 0.4 * images[3:5, 21:27, 21:27].sgn()
        return images

    changed, plain = (solved(group_of("cine", **each)).images.abs() for each in ({"change": with_spot}, {}))
    shares = (changed - plain)[:, 21:27, 21:27].mean((1, 2)) / 0.4
    assert shares[3:5].min() > 0.7 and shares[[0, 1, 2, 5, 6, 7]].abs().max() < 0.2


def test_an_unrelated_frame_among_the_others_is_solved_alone():
    def with_another(images):
        return torch.cat([images[:3], group_of("bolus").images[:1], images[4:]])

    group = group_of("cine", spokes=10, change=with_another)
    result = solved(group, keep_iterates=True)
    assert [each.joint for each in result.frames[1:6]] == ["auto", "auto", "off", "auto", "auto"]
    assert torch.equal(result.frames[3].iterates[-1], result.images[3])
    alone = reconstruct(group.kspace[3], group.trajectory[3], SIZE).image
    assert psnr(result.images[3], group.images[3]) > psnr(alone, group.images[3]) - 0.3


def test_a_frame_with_wrong_angles_gets_the_warning_and_the_others_do_not():
    group = group_of("cine", spokes=10)
    group.trajectory[5] = group.trajectory[5].roll(3, 0)
    assert ["unexplained" in (each.warning or "") for each in solved(group).frames] == [
        n == 5 for n in range(8)
    ]


@pytest.mark.parametrize("matrix", [(32, 32), (27, 35)])
@pytest.mark.parametrize("joint", ["auto", "causal"])
def test_any_matrix_on_the_data_s_device_and_in_the_data_s_units(matrix, joint):
    kspace, points = map(
        np.array, zip(*(frame(n, 1j**n, spokes=8, noise=0.15) for n in range(5)), strict=True)
    )
    with torch.device("meta"):
        first, second = (reconstruct_frames(kspace * each, points, matrix, joint=joint) for each in (1, 1e-9))
    assert first.images.shape == (5, *matrix) and {each.joint for each in first.frames} == {joint}
    assert distance(second.images * 1e9, first.images) < 2e-3


@pytest.mark.parametrize("joint", ["auto", "causal"])
def test_joint_sense_stands_in_for_networks_that_fail(monkeypatch, joint):
    def broken(*arguments):
        raise RuntimeError("the device is lost")

    monkeypatch.setattr("ir2d2_core.networks.compact.CompactUNet.with_features", broken)
    result = reconstruct_frames(*zip(*(frame(n, 1j**n) for n in range(4)), strict=True), MATRIX, joint=joint)
    assert {(each.method, each.fallback) for each in result.frames} == {("jsense", "the device is lost")}
    assert phase_error(result.images, np.pi / 2 * np.arange(4)) < 0.1


def test_updates_that_wreck_the_fit_are_rejected_for_all_frames(monkeypatch):
    real, calls = FrameNetwork.with_memory, []

    def wild_at_last(network, *arguments):
        correction, *rest = real(network, *arguments)
        calls.append(network)
        return correction + 3 * (len(calls) == 5), *rest

    monkeypatch.setattr(FrameNetwork, "with_memory", wild_at_last)
    result = solved(group_of("cine"))
    assert {tuple(step.image_accepted for step in each.history) for each in result.frames} == {
        (True,) * 4 + (False,)
    }


def test_causal_frames_ignore_later_ones_may_come_in_parts_and_beat_lone_frames():
    group = group_of("cine", frames=12)
    whole, first = solved(group, joint="causal"), solved(group, slice(7), joint="causal")
    assert torch.equal(first.images, whole.images[:7])
    rest = solved(group, slice(7, None), joint="causal", previous=first.frames[-1])
    assert distance(rest.images, whole.images[7:]) < 0.01
    alone = solved(group, slice(7, None), joint="off")
    assert psnr(whole.images[7:], group.images[7:]) > psnr(alone.images, group.images[7:]) + 0.5
    with pytest.raises(InputError, match="previous needs"):
        solved(group, previous=first.frames[-1])
