import numpy as np
import pytest
from PIL import Image, ImageSequence

from tests.support.results import SPOT, reconstructed, spot_scan, viewed


@pytest.fixture(scope="module")
def movie(tmp_path_factory):
    return reconstructed(spot_scan((0, 5), 3), tmp_path_factory.mktemp("movie") / "images.h5")


def test_a_picture_has_the_image_in_proportion_beside_its_maps(tmp_path):
    pixels = np.array(Image.open(reconstructed(spot_scan(), tmp_path / "out.png")), float)
    image, maps = pixels[-480:, :512, 0], pixels[-480:, -512:]
    centre = np.argwhere(image > 128).mean(axis=0)[::-1]
    assert np.allclose(centre, (0.5 + SPOT) * [512, 480] + [8, 10], atol=3)  # Half a pixel more.
    assert np.ptp(maps, axis=-1).max() > 100


def test_a_montage_keeps_the_frames_brightness(movie, tmp_path):
    pixels = np.array(Image.open(viewed(movie, tmp_path / "out.png")).convert("L"), float)
    cells = [row[30:, 516 * n :][:, :512] for row in np.split(pixels, 3) for n in range(3)]
    sums = np.array([cell.sum() for cell in cells[:6]])
    assert np.allclose(sums / sums[0], [1, 2, 1.25, 2.25, 1.5, 2.5], rtol=0.1)


def test_a_movie_runs_through_time_with_the_slices_side_by_side(movie, tmp_path):
    with Image.open(viewed(movie, tmp_path / "out.gif")) as gif:
        assert (gif.info["loop"], gif.info["duration"]) == (0, 100)
        frames = np.array([np.array(frame.convert("L"))[30:] for frame in ImageSequence.Iterator(gif)], float)
    sums = frames.reshape(3, -1, 2, frames.shape[-1] // 2).sum(axis=(1, 3))
    assert np.allclose(sums / sums[0, 0], [[1, 2], [1.25, 2.25], [1.5, 2.5]], rtol=0.1)


def test_a_movie_of_one_time_runs_through_the_slices(tmp_path):
    with Image.open(reconstructed(spot_scan((0, 5)), tmp_path / "out.gif")) as gif:
        assert gif.n_frames == 2
