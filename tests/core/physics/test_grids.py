import math

import pytest
import torch

from ir2d2_core.physics.grids import crop, fast_length, resample
from tests.support.tensors import assert_adjoint, distance, random_complex


def wave(rows, columns):
    y, x = ((torch.arange(size) + 0.5) / size for size in (rows, columns))
    return torch.cos(3 * math.pi * y)[:, None] * torch.cos(2 * math.pi * x) * (1 + 2j)


@pytest.mark.parametrize("shape", [(9, 12), (40, 33)])
def test_resampling_keeps_a_smooth_image_in_place(shape):
    assert distance(resample(wave(20, 24), shape), wave(*shape)) < 1e-5


def test_enlarging_is_the_adjoint_of_shrinking():
    large, small = random_complex(2, 20, 24), random_complex(2, 10, 8)
    assert_adjoint(lambda x: resample(x, (10, 8)), lambda y: resample(y, (20, 24)) / 6, large, small)


@pytest.mark.parametrize(("old", "new"), [(8, 4), (8, 5), (9, 4), (9, 5)])
def test_cropping_keeps_the_centre_pixel(old, new):
    image = torch.zeros(old, old)
    image[old // 2, old // 2] = 1
    assert crop(image, (new, new))[new // 2, new // 2] == 1


def test_fast_lengths():
    assert [fast_length(n) for n in (1, 100, 384, 385, 2048)] == [16, 128, 384, 400, 2048]
