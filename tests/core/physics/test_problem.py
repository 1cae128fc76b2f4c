import pytest
import torch

from ir2d2_core.physics.conjugate_gradient import conjugate_gradient
from ir2d2_core.physics.pixelwise import combine, normalise
from ir2d2_core.physics.problem import Problem, coarse, map_residual
from ir2d2_core.physics.toeplitz import Toeplitz
from tests.support.tensors import assert_adjoint, distance, fourier_matrix, random_complex, random_points


class Dense:
    """A small problem, and the same as plain matrices."""

    def __init__(self, shape):
        self.points = random_points(200, shape)
        self.weights = torch.linspace(0.2, 1.0, 200)
        self.fourier = fourier_matrix(self.points, shape)
        self.samples = random_complex(3, 200, seed=1)
        self.image = random_complex(*shape, seed=2)
        self.maps = normalise(random_complex(3, *shape, seed=3))[0]
        self.problem = Problem.from_samples(self.samples, self.points, self.weights, shape, torch.tensor(1.0))

    def forward(self, images):
        return images.flatten(1) @ self.fourier.T

    def back(self, samples):
        return (samples * self.weights @ self.fourier.conj()).reshape(-1, *self.image.shape)


@pytest.fixture(params=[(16, 16), (13, 21)])
def dense(request):
    return Dense(request.param)


def test_toeplitz_product_equals_the_direct_sums(dense):
    normal = Toeplitz.of(dense.points, dense.weights, dense.image.shape)
    assert distance(normal(dense.maps), dense.back(dense.forward(dense.maps))) < 5e-4


def test_normal_operators_are_their_own_adjoints(dense):
    def sense(image):
        return dense.problem.sense(image, dense.maps)

    normal = dense.problem.normal
    assert_adjoint(normal, normal, dense.maps, random_complex(*dense.maps.shape))
    assert_adjoint(sense, sense, dense.image, random_complex(*dense.image.shape))


def test_the_toeplitz_product_has_the_gradient_of_the_direct_sums(dense):
    images, probe = dense.maps.clone().requires_grad_(), random_complex(*dense.maps.shape)
    ours, direct = (
        torch.autograd.grad((each - probe).abs().square().sum(), images)[0]
        for each in (dense.problem.normal(images), dense.back(dense.forward(images)))
    )
    assert distance(ours, direct) < 1e-3


def test_combining_is_the_adjoint_of_applying_maps(dense):
    other = random_complex(*dense.maps.shape)
    assert_adjoint(lambda x: dense.maps * x, lambda y: combine(dense.maps, y), dense.image, other)


def test_image_residual_follows_the_papers_formula(dense):
    impulse = torch.zeros_like(dense.maps[:1])
    impulse[0, impulse.shape[1] // 2, impulse.shape[2] // 2] = 1
    response = (dense.maps.conj() * dense.back(dense.forward(dense.maps * impulse))).sum(0)
    misfit = dense.back(dense.samples - dense.forward(dense.maps * dense.image))
    expected = (dense.maps.conj() * misfit).sum(0) / response.abs().max()
    residuals = dense.problem.coil_residuals(dense.image, dense.maps)
    assert distance(dense.problem.image_residual(residuals, dense.maps), expected) < 1e-3


def test_map_residual_is_the_gradient_of_the_misfit(dense):
    maps = dense.maps.clone().requires_grad_()
    (dense.weights * (dense.samples - dense.forward(maps * dense.image)).abs().square()).sum().backward()
    residual = map_residual(
        coarse(dense.problem.coil_residuals(dense.image, dense.maps)), coarse(dense.image)
    )
    assert distance(residual * dense.image.abs().square().mean(), -maps.grad / 2) < 1e-3


def test_map_residual_stays_bounded_when_the_centre_is_dark(dense):
    hollow = dense.image.clone()
    hollow[hollow.shape[0] // 2, hollow.shape[1] // 2] = 0
    assert map_residual(dense.maps, hollow).norm() < 1.1 * map_residual(dense.maps, dense.image).norm()


def test_noise_is_that_of_a_back_projected_pixel(dense):
    measured = dense.back(random_complex(40, 200, seed=5)).abs().square().mean().sqrt()
    assert float(dense.problem.noise) == pytest.approx(float(measured), rel=0.03)


def test_coasting_does_most_of_one_more_step(dense):
    def solved(steps, coast=None):
        return conjugate_gradient(
            lambda x: dense.problem.sense(x, dense.maps), dense.image, 0.3, steps, coast
        )

    assert distance(solved(3, torch.tensor(1.0)), solved(4)) < 0.5 * distance(solved(3), solved(4))


def test_conjugate_gradient_solves_the_damped_system():
    factor, target = random_complex(6, 6), random_complex(6, seed=1)
    matrix = factor @ factor.mH
    expected = torch.linalg.solve(matrix + 0.5 * torch.eye(6), target)
    assert distance(conjugate_gradient(lambda x: matrix @ x, target, 0.5, 12), expected) < 1e-4
    assert not conjugate_gradient(lambda x: matrix @ x, 0 * target, 0.5, 3).any()
