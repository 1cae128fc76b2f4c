import pytest
import torch
from torch import nn

from ir2d2_core.calibration.smooth_maps import SmoothFit
from ir2d2_core.networks.series_networks import Architecture, SeriesNetworks
from ir2d2_core.physics.grids import resample
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.training.gradients import Clipped
from tests.support.tensors import random_complex, write_image_folder
from tests.support.training import stage_loss


@pytest.fixture(autouse=True)
def any_processor(monkeypatch):
    monkeypatch.setattr("ir2d2_core.training.precision.has_bfloat16", lambda device: True)


def test_only_the_layers_lose_precision_and_only_within_the_loss():
    network, images, planes = nn.Conv2d(1, 1, 3), random_complex(1, 21, 19), torch.ones(1, 1, 4, 4)
    seen = []

    def physics():
        return SmoothFit(resample(images, (23, 17), blur=1.0))(resample(images, (23, 17))[None])

    def loss(network, draws):
        seen.extend([physics(), network(planes)])
        return seen[-1].float().sum()

    Clipped(network, loss, 1, bfloat16=True)(0)
    assert torch.equal(seen[0], physics())
    assert (seen[1].dtype, network(planes).dtype) == (torch.bfloat16, torch.float32)


@pytest.mark.parametrize("stage", ["image", "group", "causal"])
def test_every_stage_has_nearly_the_loss_of_full_precision(stage, tmp_path):
    images = ImageSet(write_image_folder(tmp_path / "images", movies=True), "train")
    shape = Architecture((8,), (1,), (8,), (1,), joint=True, guided=True, group_iterations=2, causal=True)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        series = SeriesNetworks(shape, 2)
        for network in (*series.image, *series.group, series.causal):
            nn.init.normal_(network.tail.weight, std=0.01)
    mixed, full = (
        float(Clipped(getattr(series, stage), stage_loss(stage, series, images), 1, each)(0))
        for each in (True, False)
    )
    assert mixed == pytest.approx(full, abs=0.01) and mixed != full
