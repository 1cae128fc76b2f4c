import pytest
import torch

from ir2d2_core.physics.conjugate_gradient import conjugate_gradient
from ir2d2_core.physics.grids import crop
from ir2d2_core.physics.normal import Regridding
from ir2d2_core.physics.pixelwise import combine, normalise
from ir2d2_core.physics.problem import Problem, coarse, map_residual
from ir2d2_core.physics.samples import Samples
from ir2d2_core.physics.toeplitz import Toeplitz
from tests.support.gpu import StandIns
from tests.support.tensors import assert_adjoint, distance, fourier_matrix, random_complex, random_points


class Dense:
    """A small problem of two frames, and the same as plain matrices."""

    def __init__(self, shape):
        points = [random_points(200, shape, seed) for seed in (0, 1)]
        self.weights = torch.linspace(0.2, 1.0, 200)
        self.fourier = torch.stack([fourier_matrix(each, shape) for each in points])
        self.samples = random_complex(2, 3, 200, seed=1)
        self.images = random_complex(2, *shape, seed=2)
        self.maps = normalise(random_complex(3, *shape, seed=3))[0]
        self.coil_images = self.maps * self.images[:, None]
        frames = [
            Samples(values, each, self.weights) for values, each in zip(self.samples, points, strict=True)
        ]
        self.problem = Problem.from_samples(frames, shape, 1.0)

    def forward(self, images):
        return images.flatten(2) @ self.fourier.mT

    def back(self, samples):
        return (samples * self.weights @ self.fourier.conj()).unflatten(2, self.images.shape[1:])


@pytest.fixture(params=[(16, 16), (13, 21)])
def shape(request):
    return request.param


@pytest.fixture(params=[Toeplitz, Regridding])
def dense(request, shape, monkeypatch):
    monkeypatch.setattr("ir2d2_core.physics.problem.is_sparse", lambda *_: request.param is Regridding)
    monkeypatch.setattr("ir2d2_core.physics.problem._TAPS", 7)
    result = Dense(shape)
    assert isinstance(result.problem.normal, request.param)
    return result


def test_the_normal_operator_equals_the_direct_sums_on_any_device(dense):
    expected = dense.back(dense.forward(dense.coil_images))
    assert distance(dense.problem.normal(dense.coil_images), expected) < 5e-4
    assert distance(dense.problem.frame(1).normal(dense.coil_images[1:]), expected[1:]) < 5e-4
    with StandIns():
        on_gpu = dense.problem.to(torch.device("cuda")).normal(dense.coil_images.to("cuda")).cpu()
    assert distance(on_gpu, expected) < 5e-4


def test_the_point_spread_and_its_peak_equal_the_direct_sums(dense, shape):
    impulse = torch.zeros_like(dense.coil_images[:, :1])
    impulse[..., shape[0] // 2, shape[1] // 2] = 1
    expected = dense.back(dense.forward(impulse))[:, 0]
    assert distance(dense.problem.normal.spread(shape), expected) < 5e-4
    assert distance(dense.problem.coverage, expected.abs().amax((1, 2), keepdim=True)) < 5e-4


def test_frames_with_few_and_unequal_samples_are_gridded_to_a_thousandth_or_two():
    shape = (40, 48)
    frames = [
        Samples(random_complex(2, count), random_points(count, shape), torch.linspace(0.2, 1, count))
        for count in (300, 170)
    ]
    problem = Problem.from_samples(frames, shape)
    assert isinstance(problem.normal, Regridding)
    for gridded, (values, points, weights) in zip(problem.back_projections, frames, strict=True):
        assert distance(gridded.flatten(1), values * weights @ fourier_matrix(points, shape).conj()) < 3e-3


def test_a_confined_frame_neither_sees_nor_changes_what_lies_beyond_it(dense):
    inside = torch.ones_like(dense.coil_images)
    inside[1] = 0
    crop(inside[1], (8, 10)).fill_(1)
    residuals = dense.problem.confined([dense.maps.shape[1:], (8, 10)]).coil_residuals(
        dense.images, dense.maps
    )
    assert (
        distance(residuals, inside * dense.back(dense.samples - dense.forward(inside * dense.coil_images)))
        < 1e-3
    )


def test_normal_operators_are_their_own_adjoints(dense):
    def sense(image):
        return dense.problem.sense(image, dense.maps)

    normal = dense.problem.normal
    assert_adjoint(normal, normal, dense.coil_images, random_complex(*dense.coil_images.shape))
    assert_adjoint(sense, sense, dense.images, random_complex(*dense.images.shape))


def test_the_normal_operator_has_the_gradient_of_the_direct_sums(dense):
    images, probe = dense.coil_images.requires_grad_(), random_complex(*dense.coil_images.shape)
    ours, direct = (
        torch.autograd.grad((each - probe).abs().square().sum(), images)[0]
        for each in (dense.problem.normal(images), dense.back(dense.forward(images)))
    )
    assert distance(ours, direct) < 1e-3


def test_combining_is_the_adjoint_of_applying_maps(dense):
    other = random_complex(*dense.coil_images.shape)
    assert_adjoint(lambda x: dense.maps * x[:, None], lambda y: combine(dense.maps, y), dense.images, other)


def test_image_residual_follows_the_papers_formula(dense):
    impulse = torch.zeros_like(dense.maps[:1])
    impulse[0, impulse.shape[1] // 2, impulse.shape[2] // 2] = 1
    response = (dense.maps.conj() * dense.back(dense.forward(dense.maps * impulse[None]))).sum(1)
    misfit = dense.back(dense.samples - dense.forward(dense.coil_images))
    expected = (dense.maps.conj() * misfit).sum(1) / response.abs().amax((1, 2), keepdim=True)
    residuals = dense.problem.coil_residuals(dense.images, dense.maps)
    assert distance(dense.problem.image_residual(residuals, dense.maps), expected) < 1e-3


def test_map_residual_is_the_gradient_of_the_misfit(dense):
    maps = dense.maps.clone().requires_grad_()
    (
        dense.weights * (dense.samples - dense.forward(maps * dense.images[:, None])).abs().square()
    ).sum().backward()
    residual = map_residual(
        coarse(dense.problem.coil_residuals(dense.images, dense.maps)), coarse(dense.images)
    )
    assert distance(residual * dense.images.abs().square().mean(), -maps.grad / 4) < 1e-3


def test_map_residual_stays_bounded_when_the_centre_is_dark(dense):
    hollow = dense.images.clone()
    hollow[:, hollow.shape[1] // 2, hollow.shape[2] // 2] = 0
    assert (
        map_residual(dense.coil_images, hollow).norm()
        < 1.1 * map_residual(dense.coil_images, dense.images).norm()
    )


def test_noise_is_that_of_a_back_projected_pixel(dense):
    measured = dense.back(random_complex(40, 200, seed=5)).abs().square().mean().sqrt()
    assert float(dense.problem.noise[1]) == pytest.approx(float(measured), rel=0.03)


def test_extrapolation_does_most_of_one_more_step(dense):
    def solved(steps, extrapolation=None):
        return conjugate_gradient(
            lambda x: dense.problem.sense(x, dense.maps), dense.images, 0.3, steps, extrapolation
        )

    assert distance(solved(3, torch.tensor(1.0)), solved(4)) < 0.5 * distance(solved(3), solved(4))


def test_conjugate_gradient_solves_the_damped_system():
    factor, target = random_complex(6, 6), random_complex(2, 6, 1, seed=1)
    matrix = factor @ factor.mH
    expected = torch.linalg.solve(matrix + 0.5 * torch.eye(6), target)
    assert distance(conjugate_gradient(lambda x: matrix @ x, target, 0.5, 12), expected) < 1e-4
    assert not conjugate_gradient(lambda x: matrix @ x, 0 * target, 0.5, 3).any()
