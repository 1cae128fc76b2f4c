"""A recipe for the default method. The defaults train a series for lone frames from nothing."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from ir2d2_core.training.recipe import BaseRecipe


class Joint(BaseModel):
    """The stage that trains all image networks at once, through the whole series."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    steps: NonNegativeInt = 2400
    batch: PositiveInt = 2
    matrices: tuple[PositiveInt, ...] = Field(
        (64, 96, 96, *[128] * 5, *[160] * 6, *[192] * 7, 224, 256, 384), min_length=1
    )
    cg_steps: PositiveInt = 2
    guided: bool = False
    """Whether the image networks learn to weight their CG steps. The map networks then learn along."""
    ending: NonNegativeInt = 0
    """Networks to train beside the last one. They take its place if more iterations are asked for."""
    ending_batch: PositiveInt | None = None
    """How many scans of each batch the ending learns from; by default all."""
    flawed: float = Field(0.0, ge=0, le=1)
    """The share of the scans that have the flaws of measured ones."""
    kept: float = Field(1.0, gt=0, le=1)
    """The share of their change from `start` that the weights keep at the end."""
    learning_rate: PositiveFloat = 8e-4


class Frames(BaseModel):
    """A stage for the networks that see other frames. Each step simulates `batch` groups."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    steps: NonNegativeInt = 0
    batch: PositiveInt = 1
    sizes: tuple[tuple[Annotated[int, Field(ge=32)], Annotated[int, Field(ge=2)]], ...] = Field(
        ((48, 16), (64, 8), (96, 4)), min_length=1
    )
    """Pairs of a matrix and a number of frames."""
    learning_rate: PositiveFloat = 1e-3


class Group(Frames):
    """The stage of the series for groups."""

    iterations: PositiveInt = 5
    distil: float = Field(0.0, ge=0, le=1)
    """The share of the loss that takes the images of `start`'s series for groups as the truth."""


class Causal(Frames):
    """The stage of the causal network."""

    widths: tuple[PositiveInt, ...] = ()
    blocks: tuple[PositiveInt, ...] = ()
    """Of each level, to which it is pruned first. By default it stays as it is."""


Side = Annotated[int, Field(ge=16)]


class Volume(BaseModel):
    """The stage of the series for volumes. Each step simulates `batch` volumes."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    steps: NonNegativeInt = 0
    batch: PositiveInt = 1
    iterations: int = Field(6, ge=2)
    sizes: tuple[tuple[Side, Side, Side], ...] = Field(((32, 32, 32),), min_length=1)
    """Matrices, whose axes are shuffled."""
    with_prior: float = Field(0.2, ge=0, le=1)
    """The share of the scans that are one frame of several, and start from the volume of all their spokes."""
    anew: bool = False
    """Whether to begin with the networks for lone frames, even if `start` has some for volumes."""
    learning_rate: PositiveFloat = 6e-4


class Recipe(BaseRecipe):
    """A stage is an iteration, the joint training, or that for groups, live movies or volumes."""

    method: Literal["ir2d2"] = "ir2d2"
    iterations: PositiveInt = 6
    problems: PositiveInt | None = 1200
    validation_problems: PositiveInt | None = 40
    matrices: tuple[PositiveInt, ...] = Field((96, 128, 128, 160, 160, 192, 192), min_length=1)
    image_widths: tuple[PositiveInt, ...] = Field((32, 64, 96), min_length=1)
    image_blocks: tuple[PositiveInt, ...] = (1, 1, 2)
    map_widths: tuple[PositiveInt, ...] = Field((16, 32), min_length=1)
    map_blocks: tuple[PositiveInt, ...] = (1, 1)
    first_image_steps: PositiveInt = 3500
    image_steps: PositiveInt = 3000
    map_steps: PositiveInt = 700
    batch: PositiveInt = 8
    crop: PositiveInt = 96
    learning_rate: PositiveFloat = 3e-3
    joint: Joint = Joint()
    group: Group = Group()
    causal: Causal = Causal()
    volume: Volume = Volume()
    at_once: bool | None = None
    """Whether the joint, group and causal stages take a step's scans side by side; by default on a GPU."""
    separate: bool = False
    """Whether to write only the families of networks that are trained, each to a file of its own."""

    @property
    def trains(self) -> bool:
        """Whether any stage that can follow `start` has steps."""
        return any(each.steps for each in (self.joint, self.group, self.causal, self.volume))

    @model_validator(mode="after")
    def _consistent(self) -> "Recipe":
        widths = self.image_widths, self.map_widths, self.causal.widths
        if [*map(len, widths)] != [*map(len, (self.image_blocks, self.map_blocks, self.causal.blocks))]:
            raise ValueError("give a number of blocks for each width")
        if min(self.matrices) < max(self.crop, 48) or min(self.joint.matrices) < 48:
            raise ValueError("every matrix must be at least 48 and at least the crop")
        if self.start and not (self.trains or self.separate):
            raise ValueError(
                "fine-tuning from start needs joint.steps, group.steps, causal.steps or volume.steps above 0"
            )
        if (self.group.distil or self.separate or self.joint.kept < 1) and not self.start:
            raise ValueError("group.distil, joint.kept and separate need start, the weights to begin with")
        return self
