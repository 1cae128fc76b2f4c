"""Every setting, with its range and meaning. `None` is written `auto` and means: decide from the data."""

import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from gadget.limits import MAX_COILS
from ir2d2_core.catalogue import METHODS

FORMAT_VERSION = 1

Units = Literal[
    "cycles/pixel",
    "kmax",
    "rad/pixel",
    "cycles/fov",
    "cycles/encoded-fov",
    "1/m",
    "rad/m",
    "1/mm",
    "rad/mm",
]
SpokeIndex = Literal["line", "frame", "series", "slice", "scan", "acquisition"]
_Delay = Annotated[float, Field(ge=-16, le=16)]
_NAMED_ANGLE = re.compile(r"golden|tiny-golden-[1-9]\d?|even-(180|360)")


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class TrajectorySettings(_Section):
    units: Units | None = Field(default=None, description="Unit of the stored coordinates.")
    angle: float | str | None = Field(
        default=None,
        description="Step between spokes: degrees, golden, tiny-golden-N, even-180 or even-360. "
        "Replaces stored coordinates.",
    )
    start_angle: float = Field(
        default=0.0,
        ge=-360,
        le=360,
        description="Degrees from +kx towards +ky of spoke 0, with no coordinates.",
    )
    index: SpokeIndex | None = Field(
        default=None, description="What numbers the spokes, with no coordinates."
    )
    fold: bool | None = Field(
        default=None, description="Whether angles are taken modulo 180°, with no coordinates."
    )
    oversampling: float | None = Field(
        default=None, ge=0.25, le=16, description="Readout oversampling factor, with no coordinates."
    )
    conjugate: bool | None = Field(
        default=None,
        description="Conjugate the data, which turns the image by 180°. Auto: Siemens, no coordinates.",
    )
    delays: tuple[_Delay, _Delay, _Delay] | None = Field(
        default=None, description="Gradient delays xx, yy, xy in samples, or off."
    )

    @field_validator("angle", mode="before")
    @classmethod
    def _read_angle(cls, value: Any) -> Any:
        if value is None:
            return None
        text = str(value).strip().lower().replace("_", "-") if isinstance(value, str | int | float) else ""
        if _NAMED_ANGLE.fullmatch(text):
            return text
        try:
            degrees = float(text.removesuffix("°").replace("−", "-"))
        except ValueError:
            raise ValueError("give degrees, golden, tiny-golden-N, even-180, even-360 or auto") from None
        if not 0 < abs(degrees) < 360:
            raise ValueError("a step lies between -360 and 360 degrees and is not 0")
        return degrees

    @field_validator("delays", mode="before")
    @classmethod
    def _read_delays(cls, value: Any) -> Any:
        if value in (False, 0) or (isinstance(value, str) and value.lower() in ("off", "false", "no", "0")):
            return (0.0, 0.0, 0.0)
        if isinstance(value, str):
            value = re.split(r"[\s,;]+", value.strip("[]() "))
        if value is not None and not (isinstance(value, list | tuple) and len(value) == 3):
            raise ValueError("give three numbers (xx, yy, xy), off or auto")
        return value


class OutputSettings(_Section):
    maps: bool = Field(default=True, description="Write the sensitivity maps as series 2.")
    complex: bool = Field(default=False, description="Write the complex image as series 3.")
    style: Literal["research", "scanner"] = Field(
        default="research", description="Floating-point images, or integer images that a scanner can display."
    )


class Settings(_Section):
    version: int = Field(default=FORMAT_VERSION, description="Version of the settings format.")
    method: str = Field(default="ir2d2", description="The reconstruction method.")
    weights: str | None = Field(default=None, description="Name of installed weights, or a path.")
    device: str = Field(default="auto", description="Where to compute: auto, cpu, cuda or cuda:N.")
    iterations: int | None = Field(default=None, ge=1, le=200, description="Iterations of the method.")
    virtual_coils: int | None = Field(
        default=None, ge=1, le=MAX_COILS, description="Channels left after coil compression."
    )
    extent: float | None = Field(
        default=None, ge=1, le=4, description="Width of the solved grid, in fields of view."
    )
    initial_maps: Literal["espirit", "sigpy"] = Field(
        default="espirit", description="Our ESPIRiT or SigPy's, which is much slower, for the first maps."
    )
    whiten: bool = Field(
        default=True, description="Decorrelate the channels when there is a noise measurement."
    )
    spokes_per_frame: int | None = Field(
        default=None, ge=2, le=65535, description="Cut a continuous scan into frames of this many spokes."
    )
    warm_start: bool = Field(default=False, description="Start each frame of a movie from the frame before.")
    trajectory: TrajectorySettings = Field(
        default_factory=TrajectorySettings, description="Where the samples lie."
    )
    output: OutputSettings = Field(default_factory=OutputSettings, description="What is written.")

    @field_validator("version")
    @classmethod
    def _known_version(cls, value: int) -> int:
        if value != FORMAT_VERSION:
            raise ValueError(f"this ir2d2 reads version {FORMAT_VERSION}; upgrade it for later ones")
        return value

    @field_validator("method")
    @classmethod
    def _known_method(cls, value: str) -> str:
        name = value.lower().replace("_", "-")
        if name not in METHODS:
            raise ValueError(f"choose from {', '.join(METHODS)}")
        return name

    @field_validator("device")
    @classmethod
    def _known_device(cls, value: str) -> str:
        if not re.fullmatch(r"auto|cpu|cuda(:\d{1,2})?", value.lower()):
            raise ValueError("choose from auto, cpu, cuda, cuda:N")
        return value.lower()
