"""Small operations on complex images and coil stacks, in forms that torch runs fast."""

from functools import reduce

import torch
from torch import Tensor

from ir2d2_core.physics import compiled

TINY = 1e-30
"""Keeps a division by an energy finite. Data are scaled to order 1 before they get here."""
_LARGE = 1 << 24  # values, as in a volume's maps. Then no product of all coils is kept at once.


def power(values: Tensor) -> Tensor:
    """The squared magnitude of each complex value."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def magnitude(values: Tensor) -> Tensor:
    """|z| for a loss: it has a gradient at zero."""
    return (power(values) + 1e-8).sqrt()


def inner(first: Tensor, second: Tensor) -> Tensor:
    """The real part of the inner product of each pair of complex images (..., y, x): (..., 1, 1)."""
    if compiled.suits(first, second) and compiled.can_multiply(first, second):
        return compiled.inner_products(first, second)
    return (torch.view_as_real(first) * torch.view_as_real(second)).sum((-3, -2, -1))[..., None, None]


def energy(images: Tensor) -> Tensor:
    """The sum of squared magnitudes of each image (..., y, x): (..., 1, 1)."""
    return inner(images, images)


def length(images: Tensor) -> Tensor:
    """The Euclidean norm of each complex image (..., y, x): (...)."""
    return torch.linalg.vector_norm(torch.view_as_real(images), dim=(-3, -2, -1))


def unit_phase(values: Tensor) -> Tensor:
    """exp(i arg) of each complex value, and 1 where it is zero."""
    values = values + 1e-12
    return values * (power(values) + TINY).rsqrt()


def combine(maps: Tensor, coil_images: Tensor) -> Tensor:
    """Σ conj(map) · coil image, from two (..., coils, y, x) to (..., y, x)."""
    if _is_compiled(maps, coil_images):
        return compiled.combined(maps, coil_images)
    if maps.shape[-4:].numel() > _LARGE and not torch.is_grad_enabled():
        pairs = zip(maps.unbind(-3), coil_images.unbind(-3), strict=True)
        return reduce(Tensor.add_, (first.conj() * second for first, second in pairs))
    return torch.view_as_complex(torch.view_as_real(maps.conj() * coil_images).sum(-4))


def normalise(maps: Tensor, overwrite: bool = False) -> tuple[Tensor, Tensor]:
    """Split maps (..., coils, y, x) into maps of root sum of squares 1 and that factor (..., y, x)."""
    maps = maps.add_(1e-12) if overwrite else maps + 1e-12  # a pixel that no coil sees gets equal maps
    if maps.numel() > _LARGE and not maps.requires_grad:
        norm = reduce(Tensor.add_, map(power, maps.unbind(-3))).sqrt_()
        return maps.div_(norm.unsqueeze(-3)), norm
    if _is_compiled(maps, maps):
        norm = compiled.combined(maps, maps).real.sqrt()
        return maps.mul_(norm.reciprocal().to(maps.dtype).unsqueeze(-3)), norm
    squares = torch.view_as_real(maps).square().sum(-4)
    norm = (squares[..., 0] + squares[..., 1]).sqrt()
    return maps * norm.reciprocal().to(maps.dtype).unsqueeze(-3), norm


def _is_compiled(maps: Tensor, coil_images: Tensor) -> bool:
    return compiled.suits(maps, coil_images) and compiled.can_combine(maps, coil_images)
