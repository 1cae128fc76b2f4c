import numpy as np
import pytest
import torch

from ir2d2_core import InputError, reconstruct
from ir2d2_core.networks.weight_files import load_networks
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.simulation.flaws import flawed_scan
from ir2d2_core.simulation.images import drawn
from ir2d2_core.training import Adaptation, MeasuredGroup
from ir2d2_core.training.adapt import lesson, rehearsal
from ir2d2_core.training.adapt.examples import Prediction
from ir2d2_core.training.adapt.lesson import Score
from tests.support.scans import complex_noise, golden, phantom_kspace, radial
from tests.support.training import tiny_weights

CPU, SIZE = torch.device("cpu"), 32


def arrays(first=0, spokes=12):
    points = radial(golden(first + spokes)[first:], 2 * SIZE)
    kspace = phantom_kspace(points, 3, SIZE)
    return 1e-7 * (kspace + complex_noise(kspace.shape, 0.02, first)), points


def scan(first=0, frames=1):
    return [
        MeasuredGroup.of(
            *zip(*(arrays(first + 12 * n) for n in range(frames)), strict=True), (SIZE, SIZE), joint="auto"
        )
    ]


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.setattr(rehearsal, "_MATRIX", 48)
    monkeypatch.setattr(rehearsal, "_MATRICES", (32,))
    return str(tiny_weights(tmp_path / "start.safetensors"))


def test_the_error_is_that_of_a_reconstruction_that_never_saw_those_spokes(start):
    (kspace, points), hidden = arrays(), np.arange(12) % 4 == 1
    example = scan()[0].part(False, 0).split([torch.from_numpy(hidden)])
    image = reconstruct(kspace[:, ~hidden], points[~hidden], SIZE, weights=start)
    unseen, values = torch.tensor(points[hidden]).float().flatten(0, 1), kspace[:, hidden].reshape(3, -1)
    wrong, weights = (
        nufft(image.maps * image.image, unseen).numpy() - values,
        unseen.norm(dim=1).numpy() + 0.25,
    )
    expected = np.sqrt((np.abs(wrong) ** 2 * weights).sum() / (np.abs(values) ** 2 * weights).sum())
    assert example.predicted(load_networks(start, CPU)).relative_error == pytest.approx(expected, rel=0.01)


def test_noise_does_not_weaken_what_a_scan_teaches():
    def slope(noise):
        error = torch.tensor([1.0 + noise], requires_grad=True)
        return float(torch.autograd.grad(Prediction(error, error, torch.tensor([noise])).loss, error)[0])

    assert slope(2.0) > 0.7 * slope(0.0)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_what_is_judged_is_never_taught(start, tmp_path, count):
    (own,) = Adaptation([scan(12 * n) for n in range(count)], start, tmp_path, CPU)._lessons.values()

    def ends(frames):
        return {tuple(end) for each in frames for end in each.points[each.by_readout()[:, 0]].tolist()}

    taught = ends(frame for groups in own._taught for group in groups for frame in group.frames)
    judged = ends(frame for _, group in own.judged for frame in lesson._split(group).hidden)
    assert taught and judged and not taught & judged and own.holds_back_scans == (count > 1)


def test_it_goes_on_exactly_after_a_kill_and_anew_with_other_scans(start, tmp_path):
    scans = [scan(), scan(12)]
    whole = Adaptation(scans, start, tmp_path, CPU)
    list(whole.run(0))
    resumed = Adaptation(scans, start, tmp_path, CPU)
    lessons = [next(iter(each._lessons.values())) for each in (whole, resumed)]
    for each in lessons:
        each.step()
        each.judge()
    assert lessons[0].scores[-1].errors == lessons[1].scores[-1].errors != lessons[1].scores[-2].errors
    assert not Adaptation([scan(), scan(24)], start, tmp_path, CPU).seconds


def test_the_best_must_be_clearly_better_and_keep_the_spots_and_a_flat_score_ends_it(start, tmp_path):
    (own,) = Adaptation([scan()], start, tmp_path, CPU)._lessons.values()

    def after(*rows):
        own.scores = [Score(n, n, 0, [error], contrast) for n, (error, contrast) in enumerate(rows)]
        return own.best.steps, own.has_levelled_off

    assert after((0.4, 0.9), (0.399, 0.9), (0.3, 0.7), (np.nan, 0.9)) == (0, False)
    assert after(*((0.4 - n / 100, 0.9) for n in range(12))) == (11, False)
    assert after((0.4, 0.9), (0.35, 0.9), *[(0.36, 0.9)] * 8) == (1, True)


def test_scans_with_nothing_to_teach_are_refused():
    kspace, points = arrays()
    with pytest.raises(InputError, match="little but noise"):
        MeasuredGroup.of([complex_noise(kspace.shape, 1)], [points], (SIZE, SIZE))
    with pytest.raises(InputError, match="cannot spare"):
        MeasuredGroup.of([kspace[:, :4]], [points[:4]], (SIZE, SIZE))


@pytest.mark.parametrize("seed", range(4))
def test_a_flawed_scan_has_the_brightness_and_the_phase_of_its_truth(seed):
    rng = np.random.default_rng(seed)
    flawed = flawed_scan(drawn(64, rng), rng, (48,))
    ideal = nufft(flawed.maps * flawed.image, flawed.trajectory.flatten(0, 1))
    gain = torch.vdot(ideal.flatten(), flawed.kspace.flatten()) / ideal.norm().square()
    assert abs(gain - 1) < 0.15
