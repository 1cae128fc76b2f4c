"""Images as a scanner takes them: one channel, uint16, with window, orientation and series attributes."""

import math

import ismrmrd
import numpy as np

from gadget.mrd.header import Header
from gadget.provenance import stored, title_of

MAGNITUDE, MAP_MAGNITUDE, PHASE, MAP_PHASE, UNCERTAINTY = 1, 2, 3, 4, 5
_SUFFIXES = {
    MAGNITUDE: "",
    MAP_MAGNITUDE: "_maps",
    PHASE: "_phase",
    MAP_PHASE: "_maps_phase",
    UNCERTAINTY: "_uncertainty",
}
_DEFAULT_BITS = 12
_UNCERTAINTY_GAIN = 8
_LAST_INDEX = 0xFFFF


class ScannerStyle:
    """Converts the frames of one scan, in order: make one a scan and call `convert` on each frame.

    The first frame fixes the unit of the magnitude series, so that pixel × RescaleSlope is comparable
    between all frames. The slope stays 1 unless a frame would clip or lose most of its grey levels.
    """

    def __init__(self, header: Header) -> None:
        bits = header.user_parameters.get("BitsStored", "")
        self._levels = 2 ** (int(bits) if bits in map(str, range(8, 17)) else _DEFAULT_BITS)
        self._gain = 0.0
        self._window = 1
        self._first_map_index: dict[tuple[int, int], int] = {}
        self._next_map_index = 1

    def convert(self, images: list[ismrmrd.Image]) -> list[ismrmrd.Image]:
        """Turn one frame's magnitude, maps and optional complex image (series 1, 2, 3) into scanner series.

        Out come the magnitude (1), a magnitude (2) and a phase (4) image for each coil's map, and the
        phase of the complex image (3) and the uncertainty (5) if they are there; each is (1, 1, y, x).
        """
        series = {image.image_series_index: image for image in images}
        converted = [self._magnitude(series[MAGNITUDE])]
        if PHASE in series:
            converted.append(self._phase(series[PHASE], series[PHASE].data, PHASE))
        if MAP_MAGNITUDE in series:
            converted += self._maps(series[MAP_MAGNITUDE])
        if UNCERTAINTY in series:
            pixels = series[UNCERTAINTY].data * (self._gain * _UNCERTAINTY_GAIN)
            converted.append(self._image(series[UNCERTAINTY], pixels, UNCERTAINTY, self._window))
            converted[-1].meta.update(RescaleSlope=str(1 / _UNCERTAINTY_GAIN), RescaleIntercept="0")
        return converted

    def _magnitude(self, source: ismrmrd.Image) -> ismrmrd.Image:
        top = self._levels - 1
        pixels = source.data.astype(np.float64)
        if not self._gain and pixels.max() > 0:
            self._gain = top / 2 / pixels.max()
        pixels *= self._gain
        fill = pixels.max() / top
        slope = 1.0 if fill == 0 or 1 / 16 <= fill <= 1 else 2.0 ** math.ceil(math.log2(fill))
        # The window only widens, so a dim slice after a bright one looks dim.
        self._window = max(self._window, math.ceil(np.percentile(pixels, 99.9)))
        image = self._image(source, pixels / slope, MAGNITUDE, self._window)
        image.meta.update(RescaleSlope=f"{slope:.9g}", RescaleIntercept="0")
        return image

    def _phase(self, source: ismrmrd.Image, values: np.ndarray, series: int) -> ismrmrd.Image:
        steps = np.rint((np.angle(values) + np.pi) / (2 * np.pi) * self._levels) % self._levels
        image = self._image(source, steps, series, self._levels)
        image.image_type = ismrmrd.IMTYPE_PHASE
        return image

    def _maps(self, source: ismrmrd.Image) -> list[ismrmrd.Image]:
        coils = len(source.data)
        # A frame that is made again gets the indices it had, so that it replaces the first version.
        first = self._first_map_index.setdefault((source.image_index, coils), self._next_map_index)
        self._next_map_index = max(self._next_map_index, first + coils)
        if first + coils - 1 > _LAST_INDEX:
            return []
        magnitudes, phases = [], []
        for coil, values in enumerate(source.data[:, np.newaxis]):
            magnitude = self._image(source, np.abs(values) * (self._levels - 1), MAP_MAGNITUDE, self._levels)
            phase = self._phase(source, values, MAP_PHASE)
            for image in (magnitude, phase):
                image.image_index = first + coil
                image.meta["ImageComments"] = f"coil {coil + 1} {image.meta.get('ImageComments', '')}".strip()
            magnitudes.append(magnitude)
            phases.append(phase)
        return magnitudes + phases

    def _image(self, source: ismrmrd.Image, pixels: np.ndarray, series: int, window: int) -> ismrmrd.Image:
        """`pixels`, (1, 1, y, x) in grey levels, with the geometry, counters and attributes of `source`."""
        head = source.getHead()
        head.data_type, head.channels = ismrmrd.DATATYPE_USHORT, 1
        head.image_type, head.image_series_index = ismrmrd.IMTYPE_MAGNITUDE, series
        image = ismrmrd.Image(head)
        image.data[:] = np.rint(pixels).clip(0, self._levels - 1)
        name = title_of(stored(source.meta, "method")) + _SUFFIXES[series]
        image.meta = {
            "ImageProcessingHistory": ["IR2D2"],
            **source.meta,
            # "Quantitative" keeps the scanner from normalising each image on its own.
            "DataRole": ["Image", "Quantitative"],
            "WindowCenter": str(window // 2),
            "WindowWidth": str(window),
            "ImageRowDir": [f"{value:.9f}" for value in head.read_dir],
            "ImageColumnDir": [f"{value:.9f}" for value in head.phase_dir],
            "Keep_image_geometry": "1",
            # The standard and FIRE's reference server spell this key differently.
            "SeriesDescriptionAdditional": name,
            "SequenceDescriptionAdditional": name,
        }
        return image
