"""Virtual coils: noise whitening and coil compression as one change of basis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ir2d2_core.physics.grids import Size
from ir2d2_core.physics.pixelwise import TINY, unit_phase
from ir2d2_core.physics.samples import Samples

_MOST_VIRTUAL_COILS, _MOST_ON_A_LARGE_GRID, _LARGE_GRID = 12, 8, 1 << 23
_FEWEST_VIRTUAL_COILS = 6  # weak coils hold little energy, but they still help to unfold
_ENERGY_LOST, _ENERGY_LOST_IF_LINKED = 2e-3, 6e-3
_DEAD_NOISE = 1e-4
_AT_ONCE = 4


@dataclass(frozen=True)
class CoilBasis:
    """A map from the channels as received to virtual coils, strongest first, and back."""

    forward: Tensor
    """(virtual coils, channels)."""
    inverse: Tensor
    """(channels, virtual coils)."""

    def then(self, other: "CoilBasis") -> "CoilBasis":
        """This change of basis followed by another."""
        return CoilBasis(other.forward @ self.forward, self.inverse @ other.inverse)


def whitening(covariance: Tensor) -> CoilBasis:
    """The basis in which noise of `covariance` (channels, channels) is white with variance 1.

    Channels without noise are dead, and combinations without noise are duplicates. Both are left out:
    scaling them up would turn rounding errors into signal.
    """
    covariance = covariance.to(torch.complex128)
    variance = covariance.diagonal().real
    alive = variance > _DEAD_NOISE * variance[variance > 0].median()
    gain = torch.where(alive, variance.rsqrt(), 0)
    values, vectors = torch.linalg.eigh(gain[:, None] * covariance * gain)
    kept = values > _DEAD_NOISE
    scale, vectors = values[kept].sqrt(), vectors[:, kept]
    forward, inverse = (vectors / scale).mH * gain, (alive * variance.sqrt())[:, None] * vectors * scale
    return CoilBasis(forward.to(torch.complex64), inverse.to(torch.complex64))


def principal_coils(frames: Sequence[Samples]) -> tuple[CoilBasis, Tensor]:
    """A group's principal coil components, largest first, and their energies (frames, coils)."""
    # The density weights make energy in k-space that of the images.
    covariances = torch.stack([each.values * each.weights @ each.values.mH for each in frames])
    totals = covariances.diagonal(dim1=1, dim2=2).real.sum(1).view(-1, 1, 1)
    vectors = torch.linalg.eigh((covariances.to(torch.complex128) / (totals + TINY)).sum(0))[1]
    vectors = vectors.flip(1).to(torch.complex64)
    # An eigenvector's phase is arbitrary. Tie it to the data, so that coil order does not matter.
    vectors = vectors * unit_phase(vectors.mH @ frames[0].values.sum(1))
    energies = (vectors.conj() * (covariances @ vectors)).sum(1).real
    return CoilBasis(vectors.mH.resolve_conj(), vectors), energies


def most_virtual_coils(grid: Size) -> int:
    """Unless more are asked for. The largest volumes get fewer, to fit into an ordinary machine."""
    return _MOST_VIRTUAL_COILS if math.prod(grid) <= _LARGE_GRID else _MOST_ON_A_LARGE_GRID


def coils_needed(
    energies: Tensor, noise_energy: Tensor, linked: bool = False, are_planes: bool = False
) -> int:
    """How many principal coils hold all but a trace of every frame's signal.

    Args:
        energies: (frames, coils), in the order of the principal coils.
        noise_energy: (frames,), the part of each coil's energy that is noise.
        linked: whether the frames fill each other's gaps, so that weak coils have less to unfold.
        are_planes: a CPU transforms their coils in fours, so one that begins a new four must hold more.
    """
    signal = (energies - noise_energy[:, None]).clamp_min(0)
    from_here_on = signal.flip(1).cumsum(1).flip(1)
    lost = _ENERGY_LOST_IF_LINKED if linked else _ENERGY_LOST
    needed, barely = (int((from_here_on > n * lost * from_here_on[:, :1]).sum(1).max()) for n in (1, 2))
    if are_planes and needed % _AT_ONCE == 1 and barely < needed:
        needed -= 1
    return min(max(needed, _FEWEST_VIRTUAL_COILS), _MOST_VIRTUAL_COILS, energies.shape[1])
