import numpy as np
import pytest
import torch

from ir2d2_core import reconstruct, reconstruct_frames
from ir2d2_core.evaluation.metrics import psnr
from tests.support.movies import MATRIX, frame, phase_error
from tests.support.tensors import distance


def test_the_mean_of_the_mirrored_runs_is_nearer_to_the_truth_and_has_the_same_maps():
    truth = reconstruct(*frame(0, spokes=64, noise=0), MATRIX, method="jsense").image
    one, mean = (reconstruct(*frame(0, spokes=8), MATRIX, mirror_average=each) for each in (False, True))
    assert psnr(mean.image, truth) > psnr(one.image, truth)
    assert (one.runs, mean.runs) == (1, 3)
    assert distance(mean.maps, one.maps) < 0.01 and distance(mean.image, one.image) < 0.1


def test_a_group_keeps_the_phase_between_its_frames():
    phases = [0, 0.5, np.pi]
    frames = [frame(n, np.exp(1j * phase)) for n, phase in enumerate(phases)]
    result = reconstruct_frames(*zip(*frames, strict=True), MATRIX, mirror_average=True, iterations=3)
    assert phase_error(result.images, phases) < 0.1 and result.frames[0].runs == 3


@pytest.mark.parametrize("options", [{"method": "jsense"}, {"joint": "causal"}], ids=str)
def test_other_methods_and_live_frames_ignore_it(options):
    frames = list(zip(frame(0), frame(1), strict=True))
    plain, asked = (
        reconstruct_frames(*frames, MATRIX, mirror_average=each, **options) for each in (False, True)
    )
    assert torch.equal(plain.images, asked.images) and asked.frames[0].runs == 1
