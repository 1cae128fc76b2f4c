"""What the pipeline tells the file, the client or the Gadgetron that feeds it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import ismrmrd

    from gadget.mrd.noise import NoiseScan


@dataclass(frozen=True)
class FrameImages:
    """The images of one frame."""

    number: int  # Counted from 1; also the `image_index` of the images.
    images: list[ismrmrd.Image]
    replaces: bool  # The frame was delivered before, from fewer spokes.
    summary: str  # One line for the log, with no patient field.


@dataclass(frozen=True)
class Notice:
    """Plain text for the user. An error means that an image is missing; the scan goes on."""

    level: Literal["info", "warning", "error"]
    text: str


@dataclass(frozen=True)
class NoiseMeasured:
    """The scan had noise lines, which a later scan may name as its dependency."""

    noise: NoiseScan


Event = FrameImages | Notice | NoiseMeasured
