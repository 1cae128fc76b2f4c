"""Everything that decides what a training run produces."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator


class Joint(BaseModel):
    """The last stage, which trains all image networks at once, through the whole series."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    steps: NonNegativeInt = Field(1250, description="Optimiser steps; 0 leaves the stage out.")
    batch: PositiveInt = Field(2, description="Scans a step, each simulated anew.")
    matrices: tuple[PositiveInt, ...] = Field(
        (64, 96, 96, *[128] * 5, *[160] * 6, *[192] * 7, 224, 256, 384),
        min_length=1,
        description="Each step draws its size from these.",
    )
    cg_steps: PositiveInt = Field(2, description="Before each image network from now on.")
    learning_rate: PositiveFloat = Field(8e-4, description="At its peak; it falls to zero.")


class Recipe(BaseModel):
    """The defaults are the recipe of the shipped weights."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    version: Literal[1] = Field(1, description="The format of this file.")
    seed: int = Field(0, ge=0, description="Of the simulation, the initial weights and the batches.")
    iterations: PositiveInt = Field(6, description="Pairs of networks in the series.")
    problems: PositiveInt = Field(1200, description="Scans simulated from the train split.")
    validation_problems: PositiveInt = Field(40, description="Scans simulated from the validation split.")
    matrices: tuple[PositiveInt, ...] = Field(
        (96, 128, 128, 160, 160, 192, 192), min_length=1, description="Each scan draws its size from these."
    )
    image_widths: tuple[PositiveInt, ...] = Field((32, 64, 96), min_length=1, description="Channels a level.")
    image_blocks: tuple[PositiveInt, ...] = Field((1, 1, 2), description="Residual blocks a level.")
    map_widths: tuple[PositiveInt, ...] = Field((16, 32), min_length=1, description="Channels a level.")
    map_blocks: tuple[PositiveInt, ...] = Field((1, 1), description="Residual blocks a level.")
    first_image_steps: PositiveInt = Field(3500, description="Optimiser steps for the first image network.")
    image_steps: PositiveInt = Field(
        3000, description="For each later one, which starts from the one before."
    )
    map_steps: PositiveInt = Field(700, description="For each map network.")
    batch: PositiveInt = Field(8, description="Image crops a step. A map step takes the coils of two scans.")
    crop: PositiveInt = Field(96, description="The side of a crop, in pixels.")
    learning_rate: PositiveFloat = Field(3e-3, description="At its peak; it falls to zero for each network.")
    bfloat16: bool = Field(True, description="Mixed precision, on devices that have bfloat16 instructions.")
    joint: Joint = Joint()

    @model_validator(mode="after")
    def _consistent(self) -> "Recipe":
        if len(self.image_widths) != len(self.image_blocks) or len(self.map_widths) != len(self.map_blocks):
            raise ValueError("give a number of blocks for each width")
        if min(self.matrices) < max(self.crop, 48) or min(self.joint.matrices) < 48:
            raise ValueError("every matrix must be at least 48 and at least the crop")
        return self

    def fingerprint(self, joint: bool = False) -> str:
        """JSON that is equal if one run can continue the other, in the `joint` stage or before it."""
        return self.model_dump_json(exclude=None if joint else {"iterations", "joint"})
