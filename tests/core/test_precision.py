"""The image networks in bfloat16, as on a processor that has it."""

from functools import partial

import numpy as np
import pytest

from ir2d2_core import reconstruct_frames
from ir2d2_core.methods import precision
from ir2d2_core.simulation.groups import protocol_group, protocol_movie, source_for
from ir2d2_core.simulation.volumes import protocol_volume, volume_from
from tests.support.tensors import distance


def halve(monkeypatch):
    monkeypatch.setattr(precision, "_WORTH_HALVING", 0)
    monkeypatch.setattr(precision, "has_bfloat16", lambda device: True)


def movie(rng):
    images = protocol_movie("cine", source_for("cine", None, rng), rng, 48, 4).images
    group = protocol_group(images, rng, spokes=6, coils=4)
    return group.images, (group.kspace, group.trajectory, 48)


def volume(rng):
    scan = protocol_volume(volume_from(None, 16, rng), rng, matrix=16, spokes=40)
    return scan.image, (scan.kspace[None], scan.trajectory[None], 16)


@pytest.mark.parametrize(
    ("scan", "joint"), [(movie, "off"), (movie, "auto"), (movie, "causal"), (volume, "off")]
)
def test_half_the_precision_changes_an_image_by_far_less_than_its_error(scan, joint, monkeypatch):
    truth, arguments = scan(np.random.default_rng(0))
    full = reconstruct_frames(*arguments, joint=joint, device="cpu").images
    halve(monkeypatch)
    halved = reconstruct_frames(*arguments, joint=joint, device="cpu").images
    assert 0 < distance(halved, full) < 0.1 * distance(full.abs(), truth.abs().view_as(full))


def test_a_live_movie_goes_on_from_half_the_precision_on_a_device_without_it(monkeypatch):
    _, (kspace, trajectory, matrix) = movie(np.random.default_rng(0))
    solve = partial(reconstruct_frames, matrix=matrix, joint="causal", device="cpu")
    full = solve(kspace, trajectory).images[-1]
    with monkeypatch.context() as patch:
        halve(patch)
        previous = solve(kspace[:-1], trajectory[:-1]).frames[-1]
    last = solve(kspace[-1:], trajectory[-1:], previous=previous).frames[0]
    assert not last.shortfalls and distance(last.image, full) < 0.01
