"""What a reconstruction returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ir2d2_core.methods.series import Iteration
from ir2d2_core.physics.grids import Shape


class Carried(NamedTuple):
    """What a frame hands on to the next in a causal series, besides its image and maps."""

    age: int = 0
    """How many frames came before it."""
    memory: Tensor | None = None
    doubt: Tensor | None = None


@dataclass(frozen=True)
class Reconstruction:
    """One frame. Tensors are on the device that did the work."""

    image: Tensor
    """(y, x), complex64, in the units of the data."""
    maps: Tensor
    """(coils, y, x), complex64, for the channels as given, with root sum of squares 1."""
    history: tuple[Iteration, ...]
    method: str
    """The method that made the image: `jsense` after a fallback."""
    fallback: str | None
    """Why the networks failed, if they did."""
    grid: Shape
    """The (y, x) that was solved on before cropping to the matrix."""
    virtual_coils: int
    noise_level: float
    """The standard deviation of the noise in a sample, in the units of the data."""
    misfit: float
    """The density-weighted norm of what the result leaves unexplained of the data, over that of the noise."""
    warning: str | None
    """Why not to trust the image: the misfit is more than noise can explain, or the data are only noise."""
    timings: dict[str, float]
    """Seconds by stage; in a group, the frame's share of them."""
    iterates: Tensor | None
    """(iterations, y, x), the image after each entry of the history, if `keep_iterates` asked for it."""
    _uncropped: tuple[Tensor, Tensor] = field(repr=False)
    weights: str | None = None
    """The name and the SHA-256 digest of the weights that made the image, if any did."""
    group_size: int = 1
    """How many frames were solved with these maps."""
    joint: str = "off"
    """What the image saw of other frames: `auto` for all, `causal` for the earlier ones, `maps` or `off`."""
    _carried: Carried = field(default=Carried(), repr=False)
    _better_joint: str | None = field(default=None, repr=False)
    """What to solve this frame again with, if it had too little to gain from the others."""
    uncertainty: Tensor | None = None
    """(y, x), float32, the expected error of the magnitude, if it was asked for and the networks ran."""
    runs: int = 1
    """Of the series, whose mean the image is: more than one with `mirror_average`."""


@dataclass(frozen=True)
class GroupReconstruction:
    """The result of `reconstruct_frames`."""

    frames: tuple[Reconstruction, ...]
    """Each frame, with its history, misfit and warning."""

    @cached_property
    def images(self) -> Tensor:
        """(frames, y, x), complex64, in the units of the data."""
        return torch.stack([frame.image for frame in self.frames])

    @cached_property
    def maps(self) -> Tensor:
        """(frames, coils, y, x), complex64. While all frames have the same maps, they share their memory."""
        first = self.frames[0].maps
        if all(frame.maps is first for frame in self.frames):
            return first.expand(len(self.frames), *first.shape)
        return torch.stack([frame.maps for frame in self.frames])
