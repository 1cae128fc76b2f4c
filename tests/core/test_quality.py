"""What the shipped weights must achieve on real images and on measured data."""

from statistics import fmean

import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio

from ir2d2_core import reconstruct
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.evaluation.protocol import protocol_scans, score
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.simulation.image_set import ImageSet
from tests.support.tensors import PAPER_METHODS, SHARED_IMAGES, distance, needs_images, random_complex

PHANTOM = SHARED_IMAGES.with_name("real") / "phantom_69sp_16ch_bottom.npz"
VISIBLE = 1.0  # dB, a fifth of the error's energy. For less, nobody would take the risks of a learned prior.


def test_psnr_equals_scikit_images():
    image, truth = random_complex(8, 8), random_complex(8, 8, seed=1)
    peak = float(truth.abs().max())
    expected = peak_signal_noise_ratio(truth.abs().numpy(), image.abs().numpy(), data_range=peak)
    assert psnr(image, truth) == pytest.approx(expected, abs=1e-3)


@needs_images
def test_the_order_of_the_methods_on_the_validation_split():
    scans = list(protocol_scans(ImageSet(SHARED_IMAGES, "validation"), 6))
    learned, joint, fixed = (
        fmean(score(scan, method=method).psnr for scan in scans) for method in ("ir2d2", "jsense", "cg-sense")
    )
    assert learned > joint + 2 * VISIBLE
    assert joint > fixed


@needs_images
@pytest.mark.parametrize("method", PAPER_METHODS)
def test_the_compact_weights_are_visibly_better_than_gridding(method):
    (scan,) = protocol_scans(ImageSet(SHARED_IMAGES, "validation"), 1, spokes=24)
    assert score(scan, method=method).psnr > score(scan, method="gridding").psnr + VISIBLE


@pytest.mark.skipif(not PHANTOM.exists(), reason="the measured scans are not here")
def test_a_third_of_the_measured_spokes_predict_the_others_visibly_better_than_without_networks():
    with np.load(PHANTOM) as scan:
        kspace, trajectory = torch.from_numpy(scan["kspace"]), torch.from_numpy(scan["traj_corrected"])
    used = torch.arange(69) % 3 == 0
    results = (
        reconstruct(kspace[:, used], trajectory[used], 192, method=each) for each in ("ir2d2", "jsense")
    )
    points, values = trajectory[~used].flatten(0, 1), kspace[:, ~used].flatten(1)
    roots = points.norm(dim=1).sqrt()  # so that the error counts as it would in an image
    learned, plain = (distance(nufft(e.maps * e.image, points) * roots, values * roots) for e in results)
    assert learned < plain * 10 ** (-VISIBLE / 20)
