"""Training problems: simulated scans, prepared as a reconstruction would prepare them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ir2d2_core.calibration.espirit import espirit_maps
from ir2d2_core.calibration.prepare import prepare
from ir2d2_core.physics.grids import shape_of
from ir2d2_core.physics.problem import Problem
from ir2d2_core.physics.toeplitz import Toeplitz, toeplitz_kernel
from ir2d2_core.simulation.groups import SimulatedGroup
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.scans import SimulatedScan, varied_scan


@dataclass(frozen=True)
class Case:
    """A problem and its answer, in virtual coils."""

    problem: Problem
    first_maps: Tensor
    """ESPIRiT's, (coils, y, x)."""
    images: Tensor
    """(frames, y, x)."""
    maps: Tensor
    """(coils, y, x), of root sum of squares 1."""
    lesions: Tensor | None = None
    """(y, x), as the scan has them. They are not stored."""

    @classmethod
    def of(cls, scan: SimulatedScan, rng: np.random.Generator, virtual_coils: int | None = None) -> "Case":
        """From a simulated scan, on the CPU."""
        shape = shape_of(scan.image)
        prepared = prepare([(scan.kspace, scan.trajectory)], shape, grid=shape, virtual_coils=virtual_coils)
        # On a scanner the estimate of the noise is rougher than here.
        problem = replace(prepared.problem, noise=prepared.problem.noise * float(rng.lognormal(0, 0.12)))
        images, maps = prepared.to_virtual(scan.image, scan.maps)
        return cls(problem, espirit_maps(problem.back_projections), images, maps, scan.lesions)

    @classmethod
    def of_group(cls, group: SimulatedGroup, rng: np.random.Generator) -> "Case":
        """From simulated frames, on the CPU."""
        shape = shape_of(group.images)
        frames = list(zip(group.kspace, group.trajectory, strict=True))
        prepared = prepare(frames, shape, grid=shape, one_scale=True)
        problem = replace(prepared.problem, noise=prepared.problem.noise * float(rng.lognormal(0, 0.12)))
        return cls(problem, espirit_maps(prepared.reference), *prepared.to_virtual(group.images, group.maps))

    @cached_property
    def truth(self) -> Tensor:
        """The true coil images, (frames, coils, y, x)."""
        return self.maps * self.images[:, None]

    def to(self, device: torch.device) -> "Case":
        """The same on `device`."""
        first_maps, images, maps = (each.to(device) for each in (self.first_maps, self.images, self.maps))
        lesions = None if self.lesions is None else self.lesions.to(device)
        return Case(self.problem.to(device), first_maps, images, maps, lesions)

    def tensors(self) -> dict[str, Tensor]:
        """What `from_tensors` needs of a lone frame."""
        own = {"first_maps": self.first_maps, "image": self.images[0], "maps": self.maps}
        for prefix, problem in (("", self.problem), ("centre.", self.problem.centre)):
            if problem is not None:
                own[f"{prefix}back_projections"] = problem.back_projections[0]
                own[f"{prefix}kernel"], own[f"{prefix}noise"] = (
                    _kernel(problem),
                    problem.noise[0, 0, 0],
                )
        return own

    @classmethod
    def from_tensors(cls, saved: dict[str, Tensor]) -> "Case":
        """The inverse of `tensors`."""

        def problem(prefix: str) -> Problem:
            normal, noise = Toeplitz(saved[f"{prefix}kernel"][None]), saved[f"{prefix}noise"].view(1, 1, 1)
            return Problem(
                saved[f"{prefix}back_projections"][None], normal, noise, torch.ones_like(noise)[None]
            )

        whole = replace(problem(""), centre=problem("centre.") if "centre.kernel" in saved else None)
        return cls(whole, saved["first_maps"], saved["image"][None], saved["maps"])


def _kernel(problem: Problem) -> Tensor:
    """A lone frame's normal operator in the form that is stored."""
    if isinstance(problem.normal, Toeplitz):
        return problem.normal.kernels[0].real
    (frame,) = problem.samples
    return toeplitz_kernel(frame.points, frame.weights, shape_of(problem.back_projections))


def varied_case(images: ImageSet, rng: np.random.Generator, matrices: tuple[int, ...]) -> Case:
    """From a random image, with all the variety of `varied_scan`."""
    return Case.of(varied_scan(images[int(rng.integers(len(images)))], rng, matrices), rng)
