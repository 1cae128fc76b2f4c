import ismrmrd
import numpy as np
import pytest

from gadget.mrd.header import parse_header
from gadget.mrd.scanner import ScannerStyle

RAMP = np.linspace(0, 1, 24, dtype=np.float32).reshape(1, 1, 4, 6)
MAPS = np.stack([np.full((1, 4, 6), 0.6), np.full((1, 4, 6), 0.8j)]).astype(np.complex64)


def style(bits=None):
    parameter = f"<userParameterLong><name>BitsStored</name><value>{bits}</value></userParameterLong>"
    xml = f"<ismrmrdHeader><userParameters>{parameter if bits else ''}</userParameters></ismrmrdHeader>"
    return ScannerStyle(parse_header(xml))


def frame(index=1, brightness=1.0):
    arrays = {1: RAMP * np.float32(brightness), 2: MAPS, 3: (-1j * (RAMP + 1)).astype(np.complex64)}
    geometry = {"read_dir": (0, 1, 0), "phase_dir": (0, 0, -1), "position": (1, 2, 3), "slice": 4}
    return [
        ismrmrd.Image.from_array(
            array, transpose=False, image_series_index=series, image_index=index, **geometry
        )
        for series, array in arrays.items()
    ]


def series(images, number):
    return [image for image in images if image.image_series_index == number]


def test_every_image_is_one_channel_of_uint16_with_its_geometry_and_attributes():
    source = frame()
    source[0].meta = {"ImageComments": "fallback"}
    images = style().convert(source)
    assert [image.image_series_index for image in images] == [1, 3, 2, 2, 4, 4]
    for image in images:
        assert (image.data.shape, image.data.dtype) == ((1, 1, 4, 6), np.uint16)
        assert (list(image.position), image.slice) == ([1, 2, 3], 4)
        assert [float(value) for value in image.meta["ImageRowDir"]] == [0, 1, 0]
        assert [float(value) for value in image.meta["ImageColumnDir"]] == [0, 0, -1]
        assert 0 < int(image.meta["WindowCenter"]) < int(image.meta["WindowWidth"]) <= 4096
    assert len({image.meta["SequenceDescriptionAdditional"] for image in images}) == 4
    assert images[0].meta["ImageComments"] == "fallback"


def test_maps_and_phase_use_fixed_scales():
    images = style().convert(frame())
    assert [image.data.max() for image in series(images, 2)] == [2457, 3276]
    assert [image.data.max() for image in series(images, 4)] == [2048, 3072]
    assert (series(images, 3)[0].data == 1024).all()
    assert series(images, 3)[0].image_type == ismrmrd.IMTYPE_PHASE


@pytest.mark.parametrize("ratio", [1e-4, 0.5, 1.9, 3, 1e4])
def test_brightness_is_comparable_between_frames_and_nothing_clips(ratio):
    converter = style()
    first, later = (converter.convert(frame(n, 1e-9 * level))[0] for n, level in [(1, 1), (2, ratio)])
    unit = first.data.max() * float(first.meta["RescaleSlope"])
    assert 255 <= later.data.max() <= 4095
    assert np.allclose(later.data * float(later.meta["RescaleSlope"]) / unit / ratio, RAMP, atol=2e-3)


def test_an_empty_first_frame_does_not_fix_the_scale():
    converter = style()
    assert not converter.convert(frame(1, 0))[0].data.any()
    assert converter.convert(frame(2))[0].data.max() == 2048


@pytest.mark.parametrize(("bits", "peak"), [(16, 32768), (10, 512), (99, 2048), ("many", 2048)])
def test_bits_stored_sets_the_range(bits, peak):
    assert style(bits).convert(frame())[0].data.max() == peak


def test_maps_are_numbered_through_and_a_remade_frame_gets_its_numbers_back():
    converter = style()
    indices = [[image.image_index for image in series(converter.convert(frame(n)), 2)] for n in (1, 2, 1, 3)]
    assert indices == [[1, 2], [3, 4], [1, 2], [5, 6]]
