from statistics import fmean

import numpy as np
import pytest
import torch

from gadget.settings import load_settings
from ir2d2_core import InputError, reconstruct, reconstruct_frames
from ir2d2_core.evaluation.protocol import score
from ir2d2_core.networks.series_networks import Architecture, SeriesNetworks
from ir2d2_core.simulation.images import drawn
from ir2d2_core.simulation.scans import protocol_scan
from tests.support.movies import MATRIX, frame

BEST = load_settings("best").model_dump(include={"iterations", "mirror_average"})


def test_a_longer_series_shares_all_but_the_last_network_and_always_has_the_same_end():
    series = SeriesNetworks(Architecture((4,), (1,), (4,), (1,), joint=True, ending=3), 3)
    (a, b, c), (x, y, z) = series.image, series.ending
    chosen = [series.image_networks(count) for count in range(2, series.longest + 1)]
    assert chosen == [[a, b], [a, b, c], [a, b, x, z], [a, b, x, y, z]]


def test_six_iterations_run_unasked_and_up_to_thirteen_on_request():
    usual, longest = (reconstruct(*frame(0), MATRIX, iterations=count) for count in (None, 13))
    assert (len(usual.history), len(longest.history)) == (6, 13)
    assert usual.history[:5] == longest.history[:5]
    with pytest.raises(InputError, match="trained for 13"):
        reconstruct(*frame(0), MATRIX, iterations=14)


@pytest.mark.parametrize(("settings", "gain"), [({"iterations": 10}, 0.2), (BEST, 0.4)], ids=["ten", "best"])
def test_a_longer_series_gives_a_better_image(settings, gain):
    rng = np.random.default_rng(0)
    scans = [protocol_scan(drawn(128, rng), rng, matrix=64, spokes=10, coils=8, loops=True) for _ in range(3)]
    assert fmean(score(scan, **settings).psnr - score(scan).psnr for scan in scans) > gain


def test_frames_that_are_solved_together_have_no_longer_series():
    frames = list(zip(*(frame(number, spokes=5, noise=0.1) for number in range(10)), strict=True))
    usual, asked = (reconstruct_frames(*frames, MATRIX, iterations=count) for count in (None, 10))
    assert usual.frames[0].joint == "auto" and torch.equal(usual.images, asked.images)
