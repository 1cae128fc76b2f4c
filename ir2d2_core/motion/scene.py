"""A frame on a coarse grid, under the model samples = Fourier · Coils · Motion · image.

The readouts of a subject who has turned and moved are those of a still one, along turned lines and with a
ramp of phase. The coils stay put, so from the subject's view it is they that have moved.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.map_step import MapStep
from ir2d2_core.motion.poses import anchors, generators, parts
from ir2d2_core.physics.density import density_weights
from ir2d2_core.physics.fourier import Fourier
from ir2d2_core.physics.grids import Size, crop
from ir2d2_core.physics.operators import Coils
from ir2d2_core.physics.pixelwise import normalise
from ir2d2_core.physics.problem import Problem
from ir2d2_core.physics.samples import Samples
from ir2d2_core.physics.trajectory import in_band

_BAND = 0.8  # of the grid's. Near its edge, the product of a coarse image and its maps is not exact.
_CG_STEPS, _DAMPING = 3, 0.01


@dataclass(frozen=True)
class Scene:
    """The samples are in cycles per `fov`. Poses are (readouts, parameters), in the unit of `fov`."""

    samples: Samples
    image: Tensor
    """(z, y, x), in which z is 1 for a slice."""
    maps: Tensor
    """(z, coils, y, x)."""
    fov: Tensor
    """(axes,), with x first."""

    @property
    def size(self) -> Size:
        return tuple(self.image.shape[-len(self.fov) :])

    @classmethod
    def of(
        cls,
        samples: Samples,
        image: Tensor,
        maps: Tensor,
        grid: Size,
        fov: Tensor,
        size: Size,
        mixing: Tensor,
    ) -> "Scene":
        """From an `image` and `maps` on any device, in coils mixed by a matrix (coils, channels).

        They fill the middle of a `grid` that spans `fov`.
        """
        own, wide = tuple(image.shape[-len(size) :]), torch.zeros((1, *grid)[-3:], dtype=image.dtype)
        crop(wide, own).copy_(image)
        places = _places(size) * torch.tensor(grid[::-1]) / torch.tensor(own[::-1])
        image, few = _resized(wide, size), mixing @ _maps_at(maps.cpu(), places, own).flatten(2)
        maps, norm = normalise(few.unflatten(2, size[-2:]))
        return cls(samples, image * norm, maps, fov)

    def at(self, size: Size, frame: Samples) -> "Scene":
        """On another grid, with those of the `frame`'s samples that it can hold."""
        samples = frame.only(in_band(frame.points, tuple(round(_BAND * n) for n in size)))
        weighted = replace(samples, weights=samples.weights * density_weights(samples.points))
        return Scene(
            weighted, _resized(self.image, size), _maps_at(self.maps, _places(size), self.size), self.fov
        )

    def turned(self, poses: Tensor) -> Samples:
        """The samples as the subject saw them."""
        if not poses.any():
            return self.samples
        turns, shifts = (each[self.samples.readouts] for each in parts(poses))
        waves = self.samples.points / self.fov
        phases = torch.exp(2j * math.pi * (waves * shifts).sum(1))
        points = (waves[..., None] * turns).sum(1) * self.fov
        return replace(self.samples, values=self.samples.values * phases, points=points)

    def predicted(self, poses: Tensor, slopes: bool = False) -> tuple[Samples, Tensor]:
        """The `turned` samples, and what the image predicts of them (1, coils, samples).

        With `slopes`, there follows its change with each parameter of the pose.
        """
        turned, images = self.turned(poses), self._with_slopes if slopes else self.image[None]
        result, (few, nearest) = (
            turned.values.new_zeros(len(images), *turned.values.shape),
            anchors(poses, self.fov),
        )
        for number, (turn, shift) in enumerate(zip(*parts(few), strict=True)):
            if len(own := (nearest[turned.readouts] == number).nonzero()[:, 0]):
                places = ((_places(self.size) * self.fov) @ turn.T + shift) / self.fov
                maps = _maps_at(self.maps, places, self.size) if few[number].any() else self.maps
                result[..., own] = _sampled(images, maps, turned.points[own], self.size)
        return turned, result

    def as_if_still(self, poses: Tensor) -> Samples:
        """The `turned` samples, less what the image says that the coils' staying behind has added."""
        turned, (predicted,) = self.predicted(poses)
        still = _sampled(self.image[None], self.maps, turned.points, self.size)[0]
        return replace(turned, values=turned.values + still - predicted)

    def refined(
        self, poses: Tensor, trust: Tensor, fit_maps: bool = False, steps: int = _CG_STEPS
    ) -> "Scene":
        """With its image, and perhaps its maps, nearer to the readouts, by their `trust` (readouts,)."""
        still = self.as_if_still(poses) if poses.any() else self.samples
        problem = Problem.from_samples(
            [replace(still, weights=still.weights * trust[still.readouts])], self.size, regrid=True
        )
        estimate = Estimate(problem, self.image[None], self.maps)
        step = problem.solved(self.maps, estimate.gradient, _DAMPING, steps, torch.tensor(0.7))
        estimate = Estimate(problem, estimate.images + step, self.maps)
        estimate = MapStep()(estimate) if fit_maps else estimate
        return replace(self, image=estimate.images[0], maps=estimate.maps)

    @cached_property
    def _with_slopes(self) -> Tensor:
        """(1 + parameters, z, y, x)."""
        slopes = []
        for axis, length in enumerate(self.fov, start=1):
            n = self.image.shape[-axis]
            waves = (-2j * math.pi * n / length * torch.fft.fftfreq(n)).view(-1, *[1] * (axis - 1))
            slopes.append(torch.fft.ifft(torch.fft.fft(self.image, dim=-axis) * waves, dim=-axis))
        by_shift = torch.stack(slopes)
        ways = torch.einsum("tab,zyxb->tazyx", generators(len(self.fov)), _places(self.size) * self.fov)
        return torch.cat([self.image[None], (ways * by_shift).sum(1), by_shift])


def _maps_at(maps: Tensor, places: Tensor, size: Size) -> Tensor:
    """Maps (z, coils, y, x) of a grid of `size`, at `places` (z, y, x, axes) in FOVs from the middle."""
    sides = torch.tensor(size[::-1])
    places = 2 * places + (2 * (sides // 2) + 1) / sides - 1
    pairs = torch.view_as_real(maps).permute(1, 4, 0, 2, 3)
    pairs, grid = (pairs[:, :, 0], places) if len(size) == 2 else (pairs, places[None])
    pairs = functional.grid_sample(
        pairs, grid.expand(len(pairs), *grid.shape[1:]), padding_mode="border", align_corners=False
    )
    return torch.complex(pairs[:, 0], pairs[:, 1]).view(-1, *places.shape[:3]).transpose(0, 1).contiguous()


def _resized(image: Tensor, size: Size) -> Tensor:
    """(z, y, x) with the same samples, as far as both grids hold them."""
    axes, common = tuple(range(-len(size), 0)), tuple(map(min, size, image.shape[-len(size) :]))
    spectrum = torch.fft.fftshift(
        torch.fft.fftn(torch.fft.ifftshift(image, axes), dim=axes, norm="ortho"), axes
    )
    resized = spectrum.new_zeros((1, *size)[-3:])
    crop(resized, common).copy_(crop(spectrum, common))
    return torch.fft.fftshift(
        torch.fft.ifftn(torch.fft.ifftshift(resized, axes), dim=axes, norm="ortho"), axes
    )


def _places(size: Size) -> Tensor:
    """(z, y, x, axes), each pixel's place in FOVs from the middle, with x first."""
    grids = torch.meshgrid(*((torch.arange(n) - n // 2) / n for n in size), indexing="ij")
    return torch.stack(grids[::-1], -1).view(*(1, *size)[-3:], -1)


def _sampled(images: Tensor, maps: Tensor, points: Tensor, size: Size) -> Tensor:
    """Images (n, z, y, x) through the maps at the points: (n, coils, samples)."""
    fourier = Fourier.of(
        points[None, None], torch.ones_like(points[None, None, :, 0]), size, len(size) == 2 or None
    )
    coil_images = Coils(maps).forward(images).transpose(0, 1).flatten(1, 2)
    return fourier.forward(coil_images[None])[0, 0].unflatten(0, (len(images), -1))
