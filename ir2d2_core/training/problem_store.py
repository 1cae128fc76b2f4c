"""The training problems, and how far each has come through the series. They live on disk.

Position 2i is just before map step i, and 2i + 1 just before image step i. A problem's state file
holds its estimate at one position and the training example of the network that comes next. Any state
can be made again from the seed and the finished networks, so the folder is only a cache.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ir2d2_core.calibration.espirit import espirit_maps
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.methods.image_step import ImageStep, corrected, nudged
from ir2d2_core.methods.ir2d2 import stages
from ir2d2_core.methods.map_step import MapStep
from ir2d2_core.methods.series import Estimate, run_series, update_image, update_maps
from ir2d2_core.networks.series_networks import SeriesNetworks
from ir2d2_core.physics.pixelwise import combine
from ir2d2_core.physics.problem import Problem
from ir2d2_core.physics.toeplitz import Toeplitz
from ir2d2_core.simulation.images import SPLITS, ImageSet
from ir2d2_core.tensor_files import load_tensors, read_metadata, save_tensors
from ir2d2_core.training.examples import image_example, map_example
from ir2d2_core.training.problems import varied_problem
from ir2d2_core.training.recipe import Recipe


class ProblemStore:
    """`count` problems simulated from the images of one split."""

    def __init__(
        self, folder: Path, images: Path, split: str, count: int, recipe: Recipe, device: torch.device
    ) -> None:
        self._images = ImageSet(images, split)
        self._folder = folder / split
        self._seed = (recipe.seed, SPLITS.index(split))
        self._matrices = recipe.matrices
        self._device = device
        self.count = count

    def state_path(self, number: int) -> Path:
        """The file that holds a problem's estimate and its training example."""
        return self._folder / f"{number}.state"

    @torch.no_grad()
    def advance(self, number: int, series: SeriesNetworks, position: int) -> float:
        """Bring a problem to `position` with the networks before it. Returns its PSNR there, in dB."""
        path = self.state_path(number)
        saved = read_metadata(path) if path.exists() else {}
        reached = int(saved.get("position", position + 1))
        if reached == position:
            return float(saved["psnr"])

        problem, truth = self._problem(number)
        if reached < position:
            state = load_tensors(path, self._device)
            estimate = Estimate(problem, state["image"], state["maps"], blank=reached <= 1)
        else:
            state, reached = {}, 1
            estimate = Estimate.start(problem, espirit_maps(problem.back_projections))
        for step in range(reached, position):
            estimate = _take_step(estimate, series, step, state if step == reached else {})

        example = image_example(estimate, truth) if position % 2 else map_example(estimate, truth)
        quality = psnr(estimate.image, combine(estimate.maps, truth))
        tensors = {"image": estimate.image, "maps": estimate.maps, **example}
        save_tensors(tensors, path, {"position": str(position), "psnr": str(quality)})
        return quality

    @torch.no_grad()
    def score(self, number: int, series: SeriesNetworks) -> float:
        """The PSNR of the whole series on a problem, in dB. Its state is neither used nor changed."""
        problem, truth = self._problem(number)
        start = Estimate.start(problem, espirit_maps(problem.back_projections))
        estimate = run_series(start, stages(series, range(len(series))))[0]
        return psnr(estimate.image, combine(estimate.maps, truth))

    def _problem(self, number: int) -> tuple[Problem, Tensor]:
        """A problem and its true coil images (virtual coils, y, x)."""
        path = self._folder / f"{number}.problem"
        if not path.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            save_tensors(self._simulate(number), path)
        saved = load_tensors(path, self._device)
        normal = Toeplitz(saved["kernel"].to(torch.complex64))
        return Problem(saved["back_projections"], normal, saved["noise"]), saved["truth"]

    def _simulate(self, number: int) -> dict[str, Tensor]:
        rng = np.random.default_rng((*self._seed, number))
        problem, truth = varied_problem(self._images, rng, self._matrices)
        return {
            "back_projections": problem.back_projections,
            "kernel": problem.normal.kernel.real,
            "noise": problem.noise,
            "truth": truth,
        }


def _take_step(
    estimate: Estimate, series: SeriesNetworks, position: int, example: dict[str, Tensor]
) -> Estimate:
    """The step at `position`. Its training `example`, if at hand, saves running the CG steps again."""
    map_network, image_network = series.pair(position // 2)
    if position % 2 == 0:
        return update_maps(estimate, MapStep(map_network))

    def from_example(before: Estimate) -> Estimate:
        image = corrected(image_network, example["planes"][None])[0] * example["unit"]
        return nudged(before, Estimate(before.problem, image, before.maps))

    return update_image(estimate, from_example if example else ImageStep(image_network), first=position == 1)
