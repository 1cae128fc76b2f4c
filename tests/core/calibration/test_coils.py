import pytest
import torch

from ir2d2_core.calibration.coils import coils_needed, principal_coils, whitening
from ir2d2_core.calibration.noise_level import estimate_noise
from ir2d2_core.physics.samples import Samples
from tests.support.tensors import distance, phantom_data, random_complex, samples_of


def test_whitening_makes_the_covariance_the_identity_and_can_be_undone():
    mixing = random_complex(5, 5) + 2 * torch.eye(5)
    basis = whitening(mixing @ mixing.mH)
    assert distance(basis.forward @ mixing @ mixing.mH @ basis.forward.mH, torch.eye(5)) < 1e-4
    assert distance(basis.inverse @ basis.forward, torch.eye(5)) < 1e-4


def test_dead_and_duplicate_channels_are_left_out():
    mixing = random_complex(5, 5) + 2 * torch.eye(5)
    mixing[1] *= 1e-6
    mixing[4] = mixing[0]
    basis = whitening(mixing @ mixing.mH)
    assert basis.forward.shape == (3, 5)
    assert not basis.forward[:, 1].any()
    assert distance(basis.inverse @ basis.forward @ mixing, mixing) < 1e-4


def test_principal_coils_hold_data_of_low_rank_in_the_first_few():
    samples = random_complex(10, 2) @ random_complex(2, 300, seed=1)
    basis, energies = principal_coils([samples_of(samples, torch.zeros(300, 2), torch.ones(300))])
    assert distance(basis.inverse[:, :2] @ basis.forward[:2] @ samples, samples) < 1e-4
    assert float(energies[0, :2].sum()) == pytest.approx(float(samples.norm() ** 2), rel=1e-4)


@pytest.mark.parametrize(("with_signal", "coils", "kept"), [(2, 3, 3), (2, 32, 6), (9, 32, 9), (32, 32, 12)])
def test_coils_with_only_noise_are_not_kept(with_signal, coils, kept):
    energies = 1.0 + 10 * (torch.arange(coils) < with_signal)
    assert coils_needed(energies[None], torch.ones(1)) == kept


@pytest.mark.parametrize(("last", "planes", "volumes"), [([0.3], 8, 9), ([0.5], 9, 9), ([0.3, 0.3], 10, 10)])
def test_planes_do_without_a_ninth_coil_only_if_it_holds_little(last, planes, volumes):
    percent = torch.tensor([[12.5] * 8 + last])
    kept = [coils_needed(percent, torch.zeros(1), are_planes=each) for each in (True, False)]
    assert kept == [planes, volumes]


@pytest.mark.parametrize("noise", [0.03, 0.3])
@pytest.mark.parametrize("coils", [1, 8])
def test_noise_is_read_from_the_spokes(noise, coils):
    kspace, trajectory = phantom_data(coils=coils, noise=noise)
    estimate = estimate_noise(Samples.of(kspace, trajectory))
    assert 0.95 * noise < estimate < 1.2 * noise  # what is left of the signal adds to it
