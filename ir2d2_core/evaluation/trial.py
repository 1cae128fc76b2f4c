"""One method on one scan, followed iteration by iteration."""

from dataclasses import dataclass
from pathlib import Path

import torch

from ir2d2_core import arguments, stopwatch
from ir2d2_core.calibration.extent import widened
from ir2d2_core.calibration.prepare import prepare
from ir2d2_core.catalogue import METHODS_WITHOUT_NETWORKS
from ir2d2_core.evaluation.metrics import map_error, psnr, ssim
from ir2d2_core.methods import BY_NAME, gridding
from ir2d2_core.methods.options import Options
from ir2d2_core.methods.series import Estimate
from ir2d2_core.networks.weight_files import load_networks
from ir2d2_core.physics.grids import crop, shape_of
from ir2d2_core.physics.pixelwise import energy
from ir2d2_core.reconstruction import first_estimate
from ir2d2_core.simulation.scans import Scan

_CENTRE = 0.2


@dataclass(frozen=True)
class Marks:
    """How good one estimate is."""

    psnr: float
    ssim: float
    map_error: float
    image_residual: float
    """‖r‖ over that of the back-projection."""
    map_residual: float
    """‖r̄‖ over that of gridding, so that all methods have one yardstick."""


@dataclass(frozen=True)
class Trial:
    """`seconds` has the `total`, and the parts of it spent in `networks` and in `residuals`."""

    spokes: int
    acceleration: float
    iterations: tuple[Marks, ...]
    seconds: dict[str, float]


class Contender:
    """A method under a name, with the arguments of `reconstruct`. Making one loads its weights."""

    def __init__(
        self,
        name: str,
        *,
        method: str,
        weights: str | Path | None = None,
        device: str = "auto",
        iterations: int | None = None,
        virtual_coils: int | None = None,
        extent: float | None = None,
        initial_maps: str = "espirit",
        update_conditions: bool = True,
    ) -> None:
        self.name, self._method, self.device = name, method, arguments.choose_device(device)
        self._weights, self._iterations, self._conditions = weights, iterations, update_conditions
        self._virtual_coils, self._extent, self._initial_maps = virtual_coils, extent, initial_maps
        begun, learned = stopwatch.now(), method not in METHODS_WITHOUT_NETWORKS
        self.networks = load_networks(weights or method, self.device, method) if learned else None
        self.loading_seconds = stopwatch.now() - begun

    @torch.no_grad()
    def tried_on(self, scan: Scan) -> Trial:
        """Reconstruct the scan as `reconstruct` does, but with no fallback, and mark each iterate."""
        shape = shape_of(scan.image)
        grid = widened(shape, (self._extent, self._extent)) if self._extent else None
        seen: list[Estimate] = []
        with stopwatch.running() as seconds, stopwatch.timed("total"):
            data = arguments.checked_data(scan.kspace, scan.trajectory, shape, self.device)
            prepared = prepare(*data, shape, virtual_coils=self._virtual_coils, grid=grid, least_grid=shape)
            start = first_estimate(prepared, self._initial_maps)
            options = Options(self._weights, self._iterations, seen.append, self._conditions)
            last = BY_NAME[self._method](start, options)[0]

        problem = prepared.problem.with_centre(_CENTRE)
        gridded = Estimate(problem, gridding.solve(start, options)[0].image, start.maps)

        def marks(given: Estimate) -> Marks:
            estimate = Estimate(problem, given.image, given.maps, known_residuals=given.coil_residuals)
            image, maps = (crop(each, shape).cpu() for each in prepared.to_channels(given.image, given.maps))
            return Marks(
                psnr(image, scan.image),
                ssim(image, scan.image),
                map_error(maps, scan.maps, scan.image),
                float(energy(estimate.image_residual) / energy(start.image_residual)) ** 0.5,
                float(estimate.map_energy(estimate) / gridded.map_energy(gridded)) ** 0.5,
            )

        spokes = len(scan.trajectory)
        return Trial(spokes, shape[1] / spokes, tuple(map(marks, seen or [last])), seconds)


Trials = dict[Contender, list[Trial]]
