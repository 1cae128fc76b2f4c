"""One method on one scan, followed iteration by iteration."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from ir2d2_core import arguments, methods, stopwatch
from ir2d2_core.calibration.prepare import Prepared
from ir2d2_core.catalogue import REGISTRY
from ir2d2_core.devices import choose_device
from ir2d2_core.evaluation.metrics import map_error, psnr, ssim
from ir2d2_core.group.calibrate import first_estimate, prepared_for
from ir2d2_core.methods import gridding
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.options import Options
from ir2d2_core.physics.grids import crop, shape_of
from ir2d2_core.physics.pixelwise import energy
from ir2d2_core.simulation.scans import SimulatedScan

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

    def __init__(self, name: str, *, device: str = "auto", **choices: Any) -> None:
        self.name, self.device = name, choose_device(device)
        self._options = Options(device=self.device, **choices)
        self.options = {"device": device, **choices}
        self.record, begun = REGISTRY[self._options.method], stopwatch.now()
        self.networks = methods.networks_of(
            self._options.method, self._options.weights, self.device, iterations=self._options.iterations
        )
        self.loading_seconds = stopwatch.now() - begun

    @torch.no_grad()
    def tried_on(
        self, scan: SimulatedScan, first: Callable[[Prepared, Options], Estimate] = first_estimate
    ) -> Trial:
        """Reconstruct the scan as `reconstruct` does, but with no fallback, and mark each iterate.

        Args:
            first: gives the estimate to start from.
        """
        shape, options = shape_of(scan.image), self._options
        seen: list[Estimate] = []
        with stopwatch.running() as seconds, stopwatch.timed("total"):
            data = arguments.checked_data(scan.kspace, scan.trajectory, shape)
            prepared = prepared_for([data], shape, options)
            start = first(prepared, options)
            last = methods.solve(self.networks, start, replace(options, observe=seen.append))[0]

        problem = prepared.problem.with_centre(_CENTRE)
        gridded = Estimate(problem, gridding.solve(None, start, options)[0].images, start.maps)

        def marks(given: Estimate) -> Marks:
            estimate = Estimate(problem, given.images, given.maps, known_residuals=given.coil_residuals)
            (image,), maps = (
                crop(each[0], shape).cpu() for each in prepared.to_channels(given.images, given.maps)
            )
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
