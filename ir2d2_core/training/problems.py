"""Training problems: simulated scans, prepared as a reconstruction would prepare them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ir2d2_core.calibration.espirit import espirit_maps
from ir2d2_core.calibration.prepare import prepare
from ir2d2_core.physics.fourier import Fourier
from ir2d2_core.physics.grids import shape_of
from ir2d2_core.physics.operators import Coils
from ir2d2_core.physics.problem import Problem
from ir2d2_core.physics.samples import Samples
from ir2d2_core.physics.toeplitz import Toeplitz, toeplitz_kernel
from ir2d2_core.simulation.flaws import flawed_scan
from ir2d2_core.simulation.groups import SimulatedGroup
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.scans import SimulatedScan, varied_scan


@dataclass(frozen=True)
class Case:
    """A problem and its answer, in virtual coils."""

    problem: Problem
    first_maps: Tensor
    """ESPIRiT's, (z, coils, y, x)."""
    images: Tensor
    """(frames, z, y, x)."""
    maps: Tensor
    """(z, coils, y, x), of root sum of squares 1."""
    lesions: Tensor | None = None
    """(z, y, x), as the scan has them. They are not stored."""

    @classmethod
    def of(cls, scan: SimulatedScan, rng: np.random.Generator, virtual_coils: int | None = None) -> "Case":
        """From a simulated scan, on the CPU."""
        shape = shape_of(scan.image)
        prepared = prepare(
            [Samples.of(scan.kspace, scan.trajectory)], shape, grid=shape, virtual_coils=virtual_coils
        )
        # On a scanner the estimate of the noise is rougher than here.
        problem = replace(prepared.problem, noise=prepared.problem.noise * float(rng.lognormal(0, 0.12)))
        images, maps = prepared.to_virtual(scan.image, scan.maps[None])
        return cls(
            problem,
            espirit_maps(problem.back_projections),
            images,
            maps,
            None if scan.lesions is None else scan.lesions[None],
        )

    @classmethod
    def of_group(cls, group: SimulatedGroup, rng: np.random.Generator, causal: bool = False) -> "Case":
        """From simulated frames, on the CPU. If they are `causal`, the first maps are the first frame's."""
        shape = shape_of(group.images)
        frames = [
            Samples.of(*each, frame=n)
            for n, each in enumerate(zip(group.kspace, group.trajectory, strict=True))
        ]
        prepared = prepare(frames, shape, grid=shape, one_scale=True)
        problem = replace(prepared.problem, noise=prepared.problem.noise * float(rng.lognormal(0, 0.12)))
        maps = espirit_maps(problem.back_projections[:1] if causal else prepared.reference)
        return cls(problem, maps, *prepared.to_virtual(group.images[:, None], group.maps[None]))

    @cached_property
    def truth(self) -> Tensor:
        """The true coil images, (frames, z, coils, y, x)."""
        return Coils(self.maps).forward(self.images)

    def to(self, device: torch.device) -> "Case":
        """The same on `device`."""
        first_maps, images, maps = (each.to(device) for each in (self.first_maps, self.images, self.maps))
        lesions = None if self.lesions is None else self.lesions.to(device)
        return Case(self.problem.to(device), first_maps, images, maps, lesions)

    def tensors(self) -> dict[str, Tensor]:
        """What `from_tensors` needs of a lone frame."""
        own = {"first_maps": self.first_maps[0], "image": self.images[0, 0], "maps": self.maps[0]}
        for prefix, problem in (("", self.problem), ("centre.", self.problem.centre)):
            if problem is not None:
                (frame,) = problem.samples
                own[f"{prefix}back_projections"] = problem.back_projections[0, 0]
                own[f"{prefix}kernel"] = toeplitz_kernel(frame.points, frame.weights, shape_of(self.images))
                own[f"{prefix}noise"] = problem.noise[0, 0, 0, 0]
        return own

    @classmethod
    def from_tensors(cls, saved: dict[str, Tensor]) -> "Case":
        """The inverse of `tensors`. Of the Fourier operator only its `gram` was stored."""

        def problem(prefix: str) -> Problem:
            gridded, kernel = (saved[prefix + name][None, None] for name in ("back_projections", "kernel"))
            form = Toeplitz.of(
                kernel.new_zeros(1, 1, 0, 2), kernel.new_zeros(1, 1, 0), shape_of(gridded), kernel
            )
            noise = saved[f"{prefix}noise"].view(1, 1, 1, 1)
            return Problem(gridded, Fourier(form), noise, torch.ones_like(noise))

        whole = replace(problem(""), centre=problem("centre.") if "centre.kernel" in saved else None)
        return cls(whole, saved["first_maps"][None], saved["image"][None, None], saved["maps"][None])


def varied_case(images: ImageSet, rng: np.random.Generator, matrices: tuple[int, ...]) -> Case:
    """From a random image, with all the variety of `varied_scan`."""
    return Case.of(varied_scan(images[int(rng.integers(len(images)))], rng, matrices), rng)


def flawed_case(images: ImageSet, rng: np.random.Generator, matrices: tuple[int, ...]) -> Case:
    """The same for `flawed_scan`. Some scanners keep only a few virtual coils."""
    scan = flawed_scan(images[int(rng.integers(len(images)))], rng, matrices)
    return Case.of(scan, rng, int(rng.integers(2, 6)) if rng.random() < 0.35 else None)
