"""A reconstruction as ISMRMRD images."""

import ismrmrd
import numpy as np

from gadget.mrd.findings import Findings
from gadget.mrd.frames.groups import Frame, Group
from gadget.mrd.header import Header
from gadget.mrd.scanner import ScannerStyle
from gadget.provenance import title_of

FORMAT_VERSION = 1
MAGNITUDE_SERIES, MAPS_SERIES, COMPLEX_SERIES, UNCERTAINTY_SERIES = 1, 2, 3, 5
SERIES_STRIDE = 10

_KINDS = {
    MAGNITUDE_SERIES: (ismrmrd.IMTYPE_MAGNITUDE, ""),
    MAPS_SERIES: (ismrmrd.IMTYPE_COMPLEX, "_MAPS"),
    COMPLEX_SERIES: (ismrmrd.IMTYPE_COMPLEX, "_COMPLEX"),
    UNCERTAINTY_SERIES: (ismrmrd.IMTYPE_MAGNITUDE, "_UNCERTAINTY"),
}


def make_image(
    pixels: np.ndarray, series: int, frame: Frame, group: Group, findings: Findings
) -> ismrmrd.Image:
    """`pixels` (channels, y, x) as an image of `series`, with the frame's geometry and counters."""
    image_type, suffix = _KINDS[series]
    key, grid = frame.key, group.grid
    head = ismrmrd.ImageHeader.from_acquisition(
        frame.head,
        version=1,
        field_of_view=(grid.fov_x, grid.fov_y, group.thickness),
        average=0,
        slice=key.slice,
        contrast=key.contrast,
        phase=key.phase,
        repetition=key.repetition,
        set=key.set,
        image_type=image_type,
        image_index=frame.number,
        image_series_index=series,
    )
    meta = ismrmrd.Meta(
        DataRole="Image",
        ImageProcessingHistory=["IR2D2"],
        SeriesDescriptionAdditional=title_of(findings.facts["method"].value).upper() + suffix,
        ImageRowDir=[f"{value:.8f}" for value in head.read_dir],
        ImageColumnDir=[f"{value:.8f}" for value in head.phase_dir],
        ir2d2_format=str(FORMAT_VERSION),
    )
    meta.update({f"ir2d2_{name}": list(fact) for name, fact in findings.facts.items()})
    if findings.warnings:
        meta["ir2d2_warnings"] = list(dict.fromkeys(findings.warnings))
        meta["ImageComments"] = " ".join(meta["ir2d2_warnings"])  # A console shows this on the image.
    return ismrmrd.Image(head, meta=meta, data=np.ascontiguousarray(pixels[:, None]))


class SeriesLayout:
    """Gives one scan's frames, in order, their final style and series.

    A series holds one shape, so frames of a second shape go to the series 11, 12 and so on.
    """

    def __init__(self, header: Header, for_scanner: bool) -> None:
        self._header, self._for_scanner = header, for_scanner
        self._by_shape: dict[tuple[int, ...], tuple[int, ScannerStyle]] = {}

    def arrange(self, images: list[ismrmrd.Image]) -> list[ismrmrd.Image]:
        shape = max(image.data.shape for image in images)
        if shape not in self._by_shape:
            self._by_shape[shape] = SERIES_STRIDE * len(self._by_shape), ScannerStyle(self._header)
        offset, style = self._by_shape[shape]
        arranged = style.convert(images) if self._for_scanner else images
        for image in arranged:
            image.image_series_index += offset
        return arranged
