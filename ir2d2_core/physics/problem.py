"""One inverse problem y_l = F(s_l · x) + noise, reduced to what the methods need of it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ir2d2_core.physics.grids import Shape, resample, shape_of
from ir2d2_core.physics.nufft import nufft_adjoint
from ir2d2_core.physics.pixelwise import TINY, combine, power
from ir2d2_core.physics.toeplitz import Toeplitz

MAP_GRID = 48
"""Maps are fitted on this many pixels a side. Its band, ±24 cycles per FOV, is the paper's mask M."""


@dataclass(frozen=True)
class Problem:
    """The back-projected data and the normal operator. Images are (y, x), maps (coils, y, x)."""

    back_projections: Tensor
    """Fᴴ D y_l, (coils, y, x)."""
    normal: Toeplitz
    """Fᴴ D F."""
    noise: Tensor
    """The standard deviation of the noise in a pixel of a back-projection, a scalar."""
    samples: tuple[Tensor, Tensor, Tensor] | None = None
    """The samples, points and weights that it was made from, if they are still at hand."""
    centre: "Problem | None" = None
    """The same with D M for D, for the paper's own map residual."""

    @classmethod
    def from_samples(
        cls, samples: Tensor, points: Tensor, weights: Tensor, shape: Shape, sample_noise: Tensor
    ) -> "Problem":
        """Build the problem for an image of `shape`.

        Args:
            samples: (coils, samples).
            points: (samples, 2) as (kx, ky) in cycles per FOV.
            weights: (samples,), the density weights.
            sample_noise: the standard deviation of the noise in a sample, a scalar.
        """
        return cls(
            nufft_adjoint(samples * weights, points, shape),
            Toeplitz.of(points, weights, shape),
            sample_noise * (weights.square().sum() / (shape[0] * shape[1])).sqrt(),
            (samples, points, weights),
        )

    def with_centre(self, radius: float) -> "Problem":
        """This problem with its `centre`. M keeps a disc of `radius`, where 1 is the edge of the band."""
        if self.samples is None:
            raise ValueError("the problem's samples are gone")
        (samples, points, weights), (rows, columns) = self.samples, shape_of(self.back_projections)
        kept = (points / points.new_tensor([columns / 2, rows / 2])).square().sum(1) <= radius**2
        parts = samples[:, kept], points[kept], weights[kept]
        return replace(self, centre=Problem.from_samples(*parts, (rows, columns), 0 * self.noise))

    def to(self, device: torch.device) -> "Problem":
        """The same problem on `device`, without its samples."""
        normal, centre = Toeplitz(self.normal.kernel.to(device)), self.centre and self.centre.to(device)
        return Problem(self.back_projections.to(device), normal, self.noise.to(device), centre=centre)

    @property
    def coverage(self) -> Tensor:
        """The peak of the point spread, 1/κ: about the share of k-space that was measured."""
        return self.normal.kernel.real.sum()

    def coil_residuals(self, image: Tensor, maps: Tensor) -> Tensor:
        """Fᴴ D (y_l − F(s_l x)), (coils, y, x). Both of the paper's residuals follow from it."""
        return self.back_projections - self.normal(maps * image)

    def image_residual(self, coil_residuals: Tensor, maps: Tensor) -> Tensor:
        """r = κ Σ conj(s_l) Fᴴ D (y_l − F(s_l x)), (y, x). With unit-norm maps κ is a constant."""
        return combine(maps, coil_residuals) / self.coverage

    def sense(self, image: Tensor, maps: Tensor) -> Tensor:
        """Σ conj(s_l) Fᴴ D F (s_l x), (y, x): the normal operator of the image."""
        return combine(maps, self.normal(maps * image))


def coarse(images: Tensor) -> Tensor:
    """Images (..., y, x) on the maps' grid, which keeps the centre of k-space."""
    rows, columns = shape_of(images)
    return resample(images, (min(rows, MAP_GRID), min(columns, MAP_GRID)))


def map_residual(central_residuals: Tensor, image: Tensor) -> Tensor:
    """r̄_l = κ̄ conj(x) Fᴴ D M (y_l − F(s_l x)), (coils, y, x).

    The paper takes κ̄ from the centre pixel, so it explodes where that is dark. The mean does not.

    Args:
        central_residuals: Fᴴ D M (y_l − F(s_l x)), (coils, y, x).
        image: (y, x), on the same grid.
    """
    return torch.conj_physical(image) * central_residuals / (power(image).mean() + TINY)
