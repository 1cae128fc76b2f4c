import numpy as np
import pytest
import torch

from ir2d2_core import InputError
from ir2d2_core.physics.density import density_weights
from ir2d2_core.physics.pixelwise import normalise
from ir2d2_core.physics.trajectory import radial_trajectory
from ir2d2_core.simulation.coils import birdcage, surface_loops
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.images import drawn
from ir2d2_core.simulation.noise import faintest_feature, paper_noise
from ir2d2_core.simulation.scans import protocol_scan, varied_scan
from tests.support.tensors import distance, fourier_matrix, write_image_folder

IMAGE = drawn(64, np.random.default_rng(1))


@pytest.mark.parametrize("hard", [False, True])
def test_a_scan_is_the_direct_sum_of_its_truth_plus_the_papers_noise(hard):
    scan = protocol_scan(IMAGE, np.random.default_rng(0), matrix=32, coils=4, loops=hard, hard_phase=hard)
    points = scan.trajectory.flatten(0, 1)
    noise = scan.kspace.flatten(1) - (scan.maps * scan.image).flatten(1) @ fourier_matrix(points, (32, 32)).T
    assert distance(noise.std(dim=1), paper_noise(scan.image, scan.maps, points)) < 0.05
    assert torch.allclose(scan.maps.norm(dim=0), torch.ones(32, 32), atol=1e-5)


def test_the_noise_rule_equals_that_from_exact_operator_norms():
    maps, points = normalise(birdcage(4, 16))[0], radial_trajectory(8, 16).flatten(0, 1)
    operators = fourier_matrix(points, (16, 16)) * maps.flatten(1)[:, None]
    weights = density_weights(points)[:, None]
    once, twice = (torch.linalg.matrix_norm(operators.mH @ (w * operators), 2) for w in (weights, weights**2))
    image = torch.linspace(0, 1, 256).reshape(16, 16)
    assert distance(paper_noise(image, maps, points), 0.06 * (2 * once**2 / twice).sqrt()) < 0.1


def test_a_clean_background_still_gets_noise():
    assert faintest_feature(torch.eye(10)) == pytest.approx(0.005)


def test_each_loop_sees_the_edge_better_than_the_centre():
    profiles = surface_loops(12, 48, np.random.default_rng(0)).abs()
    assert (profiles.amax((1, 2)) > 3 * profiles[:, 24, 24]).all()


def test_varied_scans_differ_and_follow_their_seed():
    scans = [varied_scan(IMAGE, np.random.default_rng(seed), (48, 64)) for seed in (*range(8), 0)]
    assert torch.equal(scans[0].kspace, scans[-1].kspace)
    assert len({scan.kspace.shape for scan in scans}) > 5
    assert all(scan.kspace.isfinite().all() for scan in scans)


def test_an_image_set_reads_its_own_split_alone(tmp_path):
    folder = write_image_folder(tmp_path / "images")
    images = ImageSet(folder, "train")
    assert len(images) == 3
    assert images[0].max() == 1
    with pytest.raises(InputError, match=r"test\.npz"):
        ImageSet(folder, "test")
    with pytest.raises(InputError, match=r"manifest\.json"):
        ImageSet(tmp_path, "train")
