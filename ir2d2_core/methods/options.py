"""What a caller has asked for: the one record that goes from the public functions down to the methods."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from ir2d2_core import arguments
from ir2d2_core.calibration.espirit import SOLVERS
from ir2d2_core.catalogue import DEFAULT_METHOD, JOINT_MODES, MOTION_MODES, REGISTRY
from ir2d2_core.errors import InputError
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.mirrors import Mirror
from ir2d2_core.physics.grids import Size
from ir2d2_core.physics.samples import HOST, Samples

_WIDEST_EXTENT = 4
_SETTLING_FRAMES, _RENEWAL_FRAMES = 4, 8
_MAPS_TURN = 3


@dataclass(frozen=True)
class WarmStart:
    """A finished frame on the grid that it was solved on, in the units and the channels of the data."""

    image: Tensor
    """(z, y, x)."""
    maps: Tensor
    """(z, channels, y, x)."""
    has_signal: bool
    age: int = 0
    """How many frames came before it in a causal series. The last two fields are that series' too."""
    memory: Tensor | None = None
    doubt: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `reconstruct`, but for the data. A method ignores what it has no use for."""

    method: str = DEFAULT_METHOD
    weights: str | Path | None = None
    iterations: int | None = None
    virtual_coils: int | None = None
    extent: float | None = None
    initial_maps: str = "espirit"
    update_conditions: bool = True
    keep_iterates: bool = False
    noise_covariance: Tensor | None = None
    calibration: Samples | None = None
    maps: Tensor | None = None
    """(z, channels, y, x), on the host."""
    previous: WarmStart | None = None
    joint: str = "maps"
    cyclic: bool = False
    bins: int = 1
    denoise: float = 1.0
    uncertainty: bool = False
    mirror_average: bool = False
    device: torch.device = HOST
    cpu_fallback: bool = False
    motion: str = "auto"
    pixel_size: tuple[float, ...] | None = None
    progress: Callable[[str], None] | None = None

    grid: Size | None = None
    """To solve on, where that is settled already."""
    observe: Callable[[Estimate], None] | None = None
    """Is given the estimate after each iteration. This and the next two are for one run of a method."""
    fit_maps: bool = True
    """Whether a series refits the maps, which that for groups always does. If not, `previous` gives them."""
    mirror: Mirror = ()
    """For the default method's image networks."""

    def __post_init__(self) -> None:
        arguments.check_choice("method", self.method, REGISTRY)
        arguments.check_choice("joint", self.joint, JOINT_MODES)
        arguments.check_choice("initial_maps", self.initial_maps, SOLVERS)
        arguments.check_choice("motion", self.motion, MOTION_MODES)
        arguments.check_count("iterations", self.iterations)
        arguments.check_count("bins", self.bins)
        arguments.check_count("virtual_coils", self.virtual_coils)
        if not 0 <= self.denoise <= 1:
            raise InputError(f"denoise is {self.denoise!r}. Give a number from 0 to 1.")
        if self.uncertainty and not self._can_be_mirrored:
            raise InputError(
                f"The uncertainty is known only for the method {DEFAULT_METHOD}, and not for frames that "
                "start from earlier ones. Leave it off, or change the method, joint or previous."
            )
        if self.extent is not None and not 1 <= self.extent <= _WIDEST_EXTENT:
            raise InputError(
                f"extent is {self.extent!r}. Give 1 to {_WIDEST_EXTENT} FOVs, or leave it unset."
            )

    def depth(self, trained: int, usual: int | None = None) -> int:
        """How many iterations to run of a series that has `trained` of them, and runs `usual` unasked."""
        if (self.iterations or 0) > trained:
            raise InputError(
                f"iterations is {self.iterations}, but these weights were trained for {trained}, and "
                "repeating a network harms the image. Ask for fewer, or leave iterations unset."
            )
        return self.iterations or usual or trained

    @property
    def _can_be_mirrored(self) -> bool:
        return (
            self.method == DEFAULT_METHOD and self.joint != "causal" and not (self.previous and self.fit_maps)
        )

    @property
    def averages(self) -> bool:
        """Whether the images are the mean of runs on mirror images."""
        return self.mirror_average and self._can_be_mirrored

    @property
    def home(self) -> torch.device:
        """Where the results go."""
        return HOST if self.cpu_fallback else self.device

    @property
    def age(self) -> int | None:
        """That of the frame before, if this one goes on with a causal series."""
        return self.previous.age if self.previous and self.joint == "causal" else None

    @property
    def maps_are_due(self) -> bool:
        """Once the maps of a causal series have settled, every eighth frame is enough to follow the coils."""
        return self.age is None or self.age < _SETTLING_FRAMES or self.is_due(_MAPS_TURN)

    def is_due(self, turn: int) -> bool:
        """Whether to measure anew what changes slowly. A causal series does so in every few frames only."""
        return self.age is None or self.age % _RENEWAL_FRAMES == turn
