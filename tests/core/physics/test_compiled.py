"""The compiled kernels, against a direct Fourier sum and against torch."""

import math
import sys

import pytest
import torch

from ir2d2_core.physics import compiled
from ir2d2_core.physics.density import density_weights
from ir2d2_core.physics.grids import separable
from ir2d2_core.physics.interpolation import Interpolation
from ir2d2_core.physics.kernels import coils as coil_sum
from ir2d2_core.physics.kernels import machine_code
from ir2d2_core.physics.pixelwise import combine, inner, normalise
from tests.support.tensors import distance, random_complex


@pytest.fixture(params=[1, 3], ids="{} threads".format)
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


# Their grids have passes of 2, 3, 4 and 5, in odd and in even numbers.
@pytest.mark.parametrize(("size", "coils"), [((5, 3), 1), ((37, 50), 5), ((24, 90), 4), ((120, 11), 10)])
def test_gridding_is_the_fourier_sum_of_each_plane_and_its_adjoint(size, coils, threads):
    generator = torch.Generator().manual_seed(0)
    points = (torch.rand(2, 3, 40, 2, generator=generator) - 0.5) * torch.tensor(size[::-1])
    weights, maps = torch.rand(2, 3, 40, generator=generator), random_complex(3, coils, *size)
    images, values = random_complex(2, 3, 1, *size, seed=1), random_complex(2, 3, coils, 40, seed=2)
    y, x = torch.meshgrid(*((torch.arange(n) - n // 2) / n for n in size), indexing="ij")
    waves = torch.exp(-2j * math.pi * points @ torch.stack([x, y]).flatten(1).to(torch.complex64))
    waves /= math.sqrt(math.prod(size))
    gridded = ((values * weights[:, :, None]) @ waves.conj()).unflatten(3, size)

    form = Interpolation.of(points, weights, size, 5)
    assert form.is_compiled(images, maps)
    assert distance(form.sampled(images, maps), (maps * images).flatten(3) @ waves.mT) < 2e-3
    assert distance(form.gridded(values), gridded) < 2e-3
    assert distance(form.combined(values, maps), (maps.conj() * gridded).sum(2)) < 2e-3


def test_gridding_takes_views_as_torch_does(monkeypatch):
    points = (random_complex(2, 1, 30, 2).real * 4).clamp(-8, 8)
    form, images = (
        Interpolation.of(points, torch.ones(2, 1, 30), (16, 16), 5),
        random_complex(2, 1, 6, 16, 32),
    )
    views = images[..., ::2], images[..., 8:24].conj(), images[..., :16].mT, images[:, :, ::2, :, :16]
    ours = [form.gram(each) for each in views]
    monkeypatch.setattr(compiled, "_HAS_LLVM", False)
    assert max(distance(own, form.gram(each)) for own, each in zip(ours, views, strict=True)) < 1e-5


def test_gridding_refuses_images_of_another_size():
    form = Interpolation.of(torch.zeros(1, 1, 4, 2), torch.ones(1, 1, 4), (16, 16), 5)
    with pytest.raises(RuntimeError, match="size"):
        form.sampled(random_complex(1, 1, 2, 8, 16))


@pytest.mark.parametrize("size", [(32, 64), (47, 51)])
def test_coils_are_combined_and_normalised(size, threads):
    maps, images = random_complex(2, 3, *size), random_complex(4, 2, 3, *size, seed=1)
    assert compiled.can_combine(maps, images)
    assert distance(combine(maps, images), (maps.conj() * images).sum(2)) < 1e-6
    given, (unit, norm) = maps.clone(), normalise(maps)
    assert distance(norm, maps.norm(dim=1)) < 1e-6 and distance(unit * norm[:, None], given) < 1e-6
    assert maps.equal(given)


@pytest.mark.parametrize("shape", [(1, 2), (700, 2), (3000, 3)])
def test_density_weights_are_those_of_torch(shape, monkeypatch):
    points = random_complex(*shape).real * torch.tensor([5, 2, 3][: shape[1]]) + 1
    ours = density_weights(points)
    monkeypatch.setattr(compiled, "_HAS_LLVM", False)
    assert torch.allclose(ours, density_weights(points), rtol=1e-4)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_points_that_are_not_finite_never_reach_the_density_kernel(value):
    with pytest.raises((ValueError, OverflowError)):
        density_weights(torch.tensor([[0, 1], [value, 2]]))


@pytest.fixture
def start_anew(tmp_path, monkeypatch):
    """A function that sums coils as a new process would, and says whether it had to compile."""
    monkeypatch.setattr(sys, "pycache_prefix", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    write, assembly, maps = coil_sum.kernel._write, machine_code.assembly, random_complex(3, 64, 64)

    def run():
        compiled_now = []
        monkeypatch.setattr(machine_code, "assembly", lambda each: compiled_now.append(1) or assembly(each))
        monkeypatch.setattr(coil_sum, "kernel", machine_code.Kernel(write))
        assert distance(combine(maps, maps), (maps.conj() * maps).sum(0)) < 1e-6
        return bool(compiled_now)

    return run


def test_machine_code_is_kept_and_is_made_again_if_it_is_damaged(start_anew, tmp_path):
    assert [start_anew(), start_anew()] == [True, False]
    (kept,) = tmp_path.rglob("*.kernel")
    kept.write_bytes(kept.read_bytes()[:-9])
    assert [start_anew(), start_anew()] == [True, False]


def test_another_processor_gets_machine_code_of_its_own(start_anew, monkeypatch):
    own = machine_code._host()
    assert start_anew()
    monkeypatch.setattr(machine_code, "_host", lambda: (own[0], "generic", ""))
    assert start_anew()
    monkeypatch.setattr(machine_code, "_host", lambda: own)
    assert not start_anew()


def test_kernels_run_where_nothing_can_or_may_be_kept(start_anew, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert start_anew() and not list(tmp_path.iterdir())
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    (tmp_path / "cache").touch()
    assert start_anew() and start_anew()


@pytest.mark.parametrize(("old", "new"), [((1, 8), (1, 8)), ((21, 43), (50, 17)), ((96, 90), (13, 200))])
def test_matrices_are_applied_along_both_axes(old, new, threads):
    along_y, along_x = (random_complex(n, m, seed=n).real for n, m in zip(new, old, strict=True))
    images = random_complex(2, 3, *old)
    expected = along_y.to(images.dtype) @ images @ along_x.T.to(images.dtype)
    assert compiled.can_filter(along_y, images, along_x)
    assert distance(separable(along_y, images, along_x), expected) < 1e-6
    view, by_columns = images.mT.contiguous().mT.conj(), along_x.T.contiguous().T
    assert distance(separable(along_y, view, by_columns), expected.conj()) < 1e-6
    assert not compiled.can_filter(along_y, images[..., 1:], along_x)


@pytest.mark.parametrize("shape", [(1, 8), (2, 3, 37, 400), (512, 512)])
def test_inner_products_are_those_of_double_precision(shape, threads):
    first = random_complex(*shape)
    second = first + random_complex(*shape, seed=1)
    expected = (first.cdouble().conj() * second).real.sum((-2, -1), keepdim=True).float()
    assert compiled.can_multiply(first, second)
    assert torch.allclose(inner(first, second), expected, rtol=2e-6)
