"""What a caller has asked for."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from ir2d2_core import arguments
from ir2d2_core.calibration.espirit import SOLVERS
from ir2d2_core.calibration.prepare import Measured
from ir2d2_core.catalogue import DEFAULT_METHOD, JOINT_MODES, REGISTRY
from ir2d2_core.errors import InputError
from ir2d2_core.physics.samples import HOST
from ir2d2_core.results import Carried, Reconstruction

_WIDEST_EXTENT = 4
_SETTLING_FRAMES, _RENEWAL_FRAMES = 4, 8


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The arguments of `reconstruct`, but for the data. Its arrays are on the host."""

    method: str = DEFAULT_METHOD
    weights: str | Path | None = None
    iterations: int | None = None
    virtual_coils: int | None = None
    extent: float | None = None
    initial_maps: str = "espirit"
    update_conditions: bool = True
    keep_iterates: bool = False
    noise_covariance: Tensor | None = None
    calibration: Measured | None = None
    maps: Tensor | None = None
    previous: Reconstruction | None = None
    joint: str = "maps"
    cyclic: bool = False
    denoise: float = 1.0
    uncertainty: bool = False
    mirror_average: bool = False
    device: torch.device = HOST

    def __post_init__(self) -> None:
        arguments.check_choice("method", self.method, REGISTRY)
        arguments.check_choice("joint", self.joint, JOINT_MODES)
        arguments.check_choice("initial_maps", self.initial_maps, SOLVERS)
        arguments.check_count("iterations", self.iterations)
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

    @property
    def _can_be_mirrored(self) -> bool:
        return self.method == DEFAULT_METHOD and self.joint != "causal" and self.previous is None

    @property
    def averages(self) -> bool:
        """Whether the images are the mean of runs on mirror images."""
        return self.mirror_average and self._can_be_mirrored

    @property
    def carried(self) -> Carried | None:
        """From the frame before, in a causal series."""
        return self.previous._carried if self.previous and self.joint == "causal" else None

    @property
    def fits_maps(self) -> bool:
        """Once the maps of a causal series have settled, every fourth frame is enough to follow the coils."""
        return self.carried is None or self.carried.age < _SETTLING_FRAMES or self.carried.age % 4 == 3

    def is_due(self, turn: int) -> bool:
        """Whether to measure anew what changes slowly. A causal series does so in every few frames only."""
        return self.carried is None or self.carried.age % _RENEWAL_FRAMES == turn
