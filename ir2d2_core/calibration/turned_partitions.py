"""A stack of stars whose spokes differ between partitions, so that no transform along kz gives its slices.

The whole slab is solved by SENSE with that transform inside the operator. The solution then says how each
partition's samples would change if its spokes lay where those of one chosen partition do.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ir2d2_core.calibration.espirit import espirit_maps
from ir2d2_core.calibration.extent import solve_grid
from ir2d2_core.physics.conjugate_gradient import conjugate_gradient
from ir2d2_core.physics.density import density_weights
from ir2d2_core.physics.grids import Shape
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.samples import Samples
from ir2d2_core.physics.toeplitz import Toeplitz, toeplitz_kernel

_MAX_COILS = 12
_STEPS, _DAMPING = 20, 1e-3


def on_common_spokes(
    partitions: Sequence[tuple[Tensor, Tensor]], target: int, matrix: Shape, to_slices: Tensor
) -> Tensor:
    """All partitions' samples (partitions, coils, spokes, samples) on the spokes of partition `target`.

    Args:
        partitions: each one's kspace (coils, spokes, samples) and trajectory (spokes, samples, 2), in cycles
            per FOV.
        to_slices: (slices, partitions), the transform along kz.
    """
    from scipy.spatial import KDTree  # Slow to import.

    kspace, trajectory = partitions[target]
    grid, peak = solve_grid(kspace, trajectory, matrix), kspace.abs().amax().clamp_min(1e-30)
    flat = kspace.flatten(1) / peak
    basis = torch.linalg.eigh(flat @ flat.mH)[1][:, -_MAX_COILS:]  # (coils, virtual coils)
    stretch = trajectory.new_tensor([grid[1] / matrix[1], grid[0] / matrix[0]])
    places = [points.flatten(0, 1) * stretch for _, points in partitions]
    samples = [
        Samples(basis.mH @ (data.flatten(1) / peak), points, density_weights(points))
        for (data, _), points in zip(partitions, places, strict=True)
    ]
    images, maps = _sense(samples, grid, to_slices)

    moved = []
    for (data, _), points, row in zip(partitions, places, to_slices.mH, strict=True):
        model = torch.stack([torch.tensordot(row, coil * images, dims=1) for coil in maps.unbind(1)])
        # Each sample is moved from its nearest neighbour, which keeps the noise and all that the model lacks.
        nearest = torch.from_numpy(KDTree(points.numpy()).query(places[target].numpy())[1])
        change = nufft(model, places[target]) - nufft(model, points[nearest])
        moved.append((data.flatten(1)[:, nearest] + peak * (basis @ change)).view_as(kspace))
    moved[target] = kspace
    return torch.stack(moved)


def _sense(partitions: Sequence[Samples], grid: Shape, to_slices: Tensor) -> tuple[Tensor, Tensor]:
    """The slab's images (slices, y, x) and maps (slices, coils, y, x)."""
    # Every partition samples the centre of k-space fully, so the gridded slices are good enough for maps.
    gridded = torch.tensordot(to_slices, torch.stack([each.gridded(grid) for each in partitions]), dims=1)
    maps, target = gridded, torch.zeros_like(gridded[:, 0])
    for number, coil_images in enumerate(gridded):
        own = espirit_maps(coil_images[None])
        target[number] = (own.conj() * coil_images).sum(0)
        maps[number] = own  # In place, since the slab is large.
    normal = Toeplitz(torch.stack([toeplitz_kernel(each.points, each.weights, grid) for each in partitions]))

    def operator(tall: Tensor) -> Tensor:
        result = torch.zeros_like(target)
        for coil in maps.unbind(1):
            encoded = torch.tensordot(to_slices.mH, coil * tall.view_as(target), dims=1)
            result += coil.conj() * torch.tensordot(to_slices, normal(encoded[:, None])[:, 0], dims=1)
        return result.view_as(tall)

    # The slices are one system, so they go in as one tall image.
    solution = conjugate_gradient(operator, target.flatten(0, 1)[None], _DAMPING, _STEPS)
    return solution.view_as(target), maps
