"""The description from which the networks of the paper's methods are built."""

from typing import TYPE_CHECKING, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveInt, model_validator

from ir2d2_core.catalogue import REGISTRY, Method

if TYPE_CHECKING:
    PaperMethod = str
else:
    PaperMethod = Literal[tuple(name for name, method in REGISTRY.items() if method.backbones)]


class Backbone(BaseModel):
    """One network. The defaults are those of the paper's U-WDSR."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    kind: Literal["unet", "uwdsr", "cnn", "diffusion"] = "uwdsr"
    width: PositiveInt = 32
    """The channels of the finest level."""
    levels: int = Field(4, ge=1, le=6)
    """How often the image is halved."""
    blocks: PositiveInt = 16
    """The residual blocks of each WDSR body, or of each level of the diffusion network."""
    body_width: PositiveInt = 32
    """The channels between the blocks of a WDSR body. There are four times as many within."""


class Design(BaseModel):
    """The networks of a method, and the choices that the paper leaves open."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: PaperMethod
    image: Backbone = Backbone()
    maps: Backbone = Backbone(kind="unet")
    kappa: Literal["peak", "gain"] = "peak"
    """Whether residuals are scaled to give an impulse a peak of 1, or a smooth image a gain of 1."""
    centre: float = Field(0.2, gt=0, le=1)
    """The share of k-space that the map residual keeps..."""
    centre_by: Literal["radius", "area"] = "radius"
    """...measured in this way."""
    coarse_maps: bool = False
    """Whether the map networks of a series work on the maps' grid, and learn only inside the object."""
    damping: NonNegativeFloat = 10.0
    """How closely DDS keeps to its prior, as a factor on the variance of the noise."""

    @model_validator(mode="after")
    def _backbones_fit(self) -> "Design":
        if self.image.kind not in (kinds := self.record.backbones):
            raise ValueError(f"image.kind must be {' or '.join(kinds)} for {self.method}")
        if self.maps.kind not in ("unet", "uwdsr"):
            raise ValueError("maps.kind must be unet or uwdsr")
        return self

    @property
    def record(self) -> Method:
        """The method's entry in the registry."""
        return REGISTRY[self.method]

    @property
    def centre_radius(self) -> float:
        """Of the paper's mask M, as a share of the largest radius."""
        return self.centre if self.centre_by == "radius" else self.centre**0.5
