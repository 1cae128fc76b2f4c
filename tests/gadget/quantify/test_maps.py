"""Scans of a disc with known values, from their lines to each output."""

import json

import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image

from gadget import pipeline, reconstruct_file
from gadget.events import FrameImages
from gadget.exports.colours import colour_table
from gadget.mrd.wire import Id, Text
from gadget.settings import load_settings
from ir2d2_core import InputError, Ir2d2Error
from tests.support import siemens
from tests.support.pages import probed
from tests.support.pulseq import golden_spokes, write_seq
from tests.support.quantities import fat_signal, maps_in, recovery, scan_of, stamps, stated
from tests.support.results import reconstructed, viewed
from tests.support.scans import golden, phantom_kspace, radial, read_images, run_scan
from tests.support.serving import ask, run_cli, serving
from tests.support.streams import by_name, stream
from tests.support.tools import needs

SIZE, T1 = 16, 900.0
MIDDLE = np.s_[..., 6:11, 6:11]
QUICK = ("method=gridding", "extent=1", "trajectory.delays=off", "output.maps=false")
DISC, VESSEL = [(1, 0, 0, 0.3, 0.3, 0)], [(1, 0, 0, 0.11, 0.11, 0)]


def disc_scan(signal, extra, vessel=0, **fields):
    """Each spoke sees the disc times its `signal`, and a spot in its middle times `vessel` more."""
    points = radial(golden(len(signal)), 2 * SIZE)
    disc, spot = (phantom_kspace(points, 3, SIZE, shape) for shape in (DISC, VESSEL))
    return scan_of(disc * signal[:, None] + spot * np.reshape(vessel, (-1, 1)), points, SIZE, extra, **fields)


def look_locker(extra=None, inversions=1, pause=0.0, is_stamped=True):
    spoke, spokes = np.arange(300 * inversions), 300
    clock = 8 * spoke + spoke // spokes * (pause + 12)
    signal = recovery(T1, 8, spokes, 8, 12, inversions, pause)
    fields = {"acquisition_time_stamp": stamps(clock) * is_stamped, "repetition": spoke // spokes}
    return disc_scan(signal, stated(TI=12) if extra is None else extra, **fields)


def echo_scan(signal, extra, counter="contrast", **fields):
    echo = np.arange(len(signal)).repeat(26)
    return disc_scan(signal[echo], extra, **{counter: echo}, **fields)


def middle(result, name):
    return [float(np.median(each.data[MIDDLE])) for each in maps_in(result, name)]


def mapped(scan, model, *more):
    return run_scan(scan, *QUICK, f"quantify.model={model}", *more)


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"inversions": 2, "pause": 600}, []),
        ({"extra": stated(TI=12, TR=2400, echo_spacing=8), "is_stamped": False}, ["spokes_per_frame=25"]),
        ({"extra": "", "is_stamped": False}, ["quantify.times=12,20"]),
    ],
)
def test_a_continuous_scan_is_cut_and_gives_t1(options, settings):
    result = mapped(look_locker(**options), "t1", *settings)
    assert middle(result, "T1") == [pytest.approx(T1, rel=0.025)] and not result.notices("warning")
    assert [each.repetition for each in result.images] == list(range(12))


def test_a_server_maps_a_scan_that_has_no_coordinates():
    scan = look_locker()
    for each in scan.acquisitions:
        each.resize(each.number_of_samples, each.active_channels, 0)
    with serving(*QUICK, "quantify.model=t1") as port:
        answer = ask(
            port, stream(by_name("ir2d2"), Text(Id.HEADER, scan.header.xml.encode()), *scan.acquisitions)
        )
    (image,) = (each for each in answer.images if each.meta.get("ir2d2_quantity") == "T1")
    assert np.median(image.data[MIDDLE]) == pytest.approx(T1, rel=0.025)


def test_a_continuous_stack_of_stars_gives_t1_in_each_slice():
    partitions = [look_locker().acquisitions for _ in range(2)]
    scan, recovered = look_locker(), recovery(T1, 8, 600, 8).reshape(300, 2).T
    for number, (own, signal) in enumerate(zip(partitions, recovered, strict=True)):
        for n, (each, ratio) in enumerate(zip(own, signal / recovery(T1, 8, 300, 8), strict=True)):
            each.data[:] *= ratio * (0.2, 1)[number]
            each.idx.kspace_encode_step_2, each.acquisition_time_stamp = (
                number,
                int(stamps(8 * (2 * n + number))),
            )
    scan.acquisitions = [each for pair in zip(*partitions, strict=True) for each in pair]
    assert middle(mapped(scan, "t1"), "T1") == pytest.approx([T1, T1], rel=0.025)


def test_a_sequence_gives_the_times_of_siemens_data(tmp_path):
    spokes = golden_spokes(300)
    kspace = phantom_kspace(radial(golden(300), 2 * SIZE), 3, SIZE, DISC) * recovery(T1, 8, 300, 5)[:, None]
    scan = siemens.write_dat(
        tmp_path / "a.dat", siemens.Measurement([siemens.Line(each.conj()) for each in kspace.swapaxes(0, 1)])
    )
    sequence = write_seq(
        tmp_path / "a.seq", spokes, definitions="FOV 0.256 0.256 0.005\nTI 0.012\nTR 0.005", matrix=SIZE
    )
    images = reconstruct_file(scan, trajectory=sequence, method="gridding", quantify_model="t1")
    (image,) = (each for each in images if each.meta.get("ir2d2_quantity") == "T1")
    assert np.median(image.data[MIDDLE]) == pytest.approx(T1, rel=0.025)


def test_stamps_that_disagree_with_the_header_are_told():
    result = mapped(look_locker(stated(TI=12, TR=4)), "t1")
    assert "ms between spokes, and the header 4 ms" in result.notices("warning")[0]


@pytest.mark.parametrize("is_one_inversion", [False, True])
def test_the_stamps_tell_whether_frames_follow_one_inversion(is_one_inversion):
    times = 12 + 8 * np.arange(10 * 26).reshape(10, 26).mean(1)
    signal = (
        recovery(T1, 8, 260, 8).reshape(10, 26).mean(1) if is_one_inversion else 1 - 1.8 * np.exp(-times / T1)
    )
    clock = stamps(np.arange(260) * (8 if is_one_inversion else 5000))
    result = mapped(echo_scan(signal, stated(TI=times), "set", acquisition_time_stamp=clock), "t1")
    assert middle(result, "T1") == [pytest.approx(T1, rel=0.025)]


def test_each_slice_of_a_stack_gets_its_map():
    times = np.array([10, 40, 70])
    scan = echo_scan(np.exp(-times / 60), stated(TE=times))
    empty = echo_scan(0.2 * np.exp(-times / 60), "", kspace_encode_step_2=np.zeros(78))
    for each in scan.acquisitions:
        each.idx.kspace_encode_step_2 = 1
    scan.acquisitions += empty.acquisitions
    result = mapped(scan, "t2")
    assert middle(result, "T2") == pytest.approx([60, 60], rel=0.02)
    assert len({each.position[2] for each in maps_in(result, "T2")}) == 2


def test_a_volume_gets_a_map_for_each_slice():
    times, echo, rng = np.array([2, 5, 8]), np.arange(3).repeat(120), np.random.default_rng(0)
    ways = np.tile(rng.normal(size=(120, 1, 3)), (3, 1, 1))
    points = ways / np.linalg.norm(ways, axis=-1, keepdims=True) * np.arange(-8, 8, 0.5)[:, None]
    ball = np.exp(-(points**2).sum(-1) / 3) * np.exp((2j * np.pi * 30 - 50) * times[echo, None] / 1000)
    result = mapped(scan_of(ball[None], points, SIZE, stated(TE=times), contrast=echo), "t2star")
    assert [each.slice for each in maps_in(result, "field")] == list(range(SIZE))
    assert (middle(result, "field")[8], middle(result, "R2star")[8]) == pytest.approx((30, 50), rel=0.02)


def test_the_sign_of_the_field_is_that_of_the_data_as_they_came():
    times = np.array([2, 5, 8])
    scan = echo_scan(np.exp(2j * np.pi * 0.04 * times), stated(TE=times))
    assert middle(mapped(scan, "t2star", "trajectory.conjugate=true"), "field") == [
        pytest.approx(40, abs=0.5)
    ]


def test_a_console_gets_the_velocity_on_the_scale_of_the_venc():
    encoding = np.arange(2).repeat(26)
    offset = np.exp(0.4j * encoding)
    scan = disc_scan(offset, stated(20), offset * (np.exp(0.25j * np.pi * encoding) - 1), set=encoding)
    (image,) = maps_in(mapped(scan, "flow", "output.style=scanner"), "velocity")
    levels, meta = image.data[0, 0], image.meta
    assert levels[7:10, 7:10].mean() * float(meta["RescaleSlope"]) + float(
        meta["RescaleIntercept"]
    ) == pytest.approx(5, abs=1)
    assert (image.set, image.image_series_index, meta["WindowWidth"], levels[0, 0]) == (1, 108, "40", 0)


def test_water_and_fat_keep_their_values_in_the_look():
    times = 1.23 * np.arange(1, 7)
    scan = echo_scan(0.7 + 0.3 * fat_signal(times, 3), stated(TE=times), tesla=3)
    result = mapped(
        scan, "water-fat", "output.interpolation=2", "output.correct_shading=true", "output.uncertainty=true"
    )
    (fraction,), (deviation,) = maps_in(result, "fat_fraction"), maps_in(result, "fat_fraction_sd")
    assert fraction.data.shape == (1, 1, 32, 32) and fraction.data[0, 0, 16, 16] == pytest.approx(30, abs=1.5)
    assert deviation.image_series_index == 207 and 0 < deviation.data[0, 0, 16, 16] < 2


@pytest.mark.parametrize(
    ("model", "extra", "words"),
    [
        ("t1", "", "no inversion times.*quantify.times"),
        ("t1", stated(TI=0.012), "another unit.*quantify.times"),
        ("t1", stated(TI=12), "neither time stamps nor a TR.*quantify.times"),
        ("t1", stated(TI=[0.1, 0.5, 2]), "another unit.*quantify.times"),
        ("t2", stated(TE=[10, 20]), "3 contrasts, but 2 times.*quantify.times"),
        ("water-fat", stated(TE=[1200, 2400, 3600]), "another unit.*quantify.times"),
        ("flow", "", "quantify.venc"),
    ],
)
def test_what_is_missing_or_wrong_is_refused_before_the_work(model, extra, words, monkeypatch):
    monkeypatch.setattr(pipeline, "solve", None)
    with pytest.raises(InputError, match=words):
        mapped(echo_scan(np.ones(3), extra, limits={"contrast": 2}), model)


def test_the_images_are_delivered_if_the_fit_fails():
    scan, events = echo_scan(np.ones(2), stated(TE=[10, 20, 30])), []
    with pytest.raises(Ir2d2Error, match=r"no map for slice 0.*quantify\.times"):
        for event in pipeline.run(
            scan.header, scan.acquisitions, load_settings(None, [*QUICK, "quantify.model=t2"])
        ):
            events.append(event)
    assert [len(each.images) for each in events if isinstance(each, FrameImages)] == [1, 1]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = reconstructed(look_locker(), tmp_path_factory.mktemp("t1") / "a.h5", "--set=quantify.model=t1")
    t1 = read_images(path, 101)[0].data[0, 0]
    assert np.median(t1[MIDDLE]) == pytest.approx(T1, rel=0.025) and np.isnan(t1).any()
    return path, t1


def test_inspect_shows_the_times_with_their_source(stored, capsys):
    assert (
        run_cli("inspect", stored[0].with_name("raw-a.h5.h5"), "--set=quantify.model=t1", "--set", QUICK[0])
        == 0
    )
    shown = " ".join(capsys.readouterr().out.split())
    assert (
        "first spoke stored 12 ms" in shown
        and "spoke interval stored 7.99" in shown
        and "time stamps" in shown
    )


def test_each_format_has_the_map_in_its_unit(stored, tmp_path):
    path, t1 = stored
    for suffix in ("dcm", "nii", "cfl", "png"):
        viewed(path, tmp_path / f"a.{suffix}")
    (image,) = map(pydicom.dcmread, (tmp_path / "a_T1.dcm").iterdir())
    np.testing.assert_allclose(image.pixel_array * image.RescaleSlope, np.nan_to_num(t1), atol=0.1)
    assert (image.RescaleType, image.ImageType[0]) == ("ms", "DERIVED")
    np.testing.assert_allclose(nibabel.load(tmp_path / "a_T1map.nii").get_fdata()[..., 0].T, t1 / 1000, 1e-6)
    assert json.loads((tmp_path / "a_T1map.json").read_text())["Units"] == "s"
    assert len(json.loads((tmp_path / "a.json").read_text())["InversionTime"]) == 12
    np.testing.assert_array_equal(np.fromfile(tmp_path / "a_T1.cfl", "c8").real, t1.ravel())
    picture = np.array(Image.open(tmp_path / "a.png"))
    assert (picture[24 + 272, 516 + 272] == colour_table("lipari")[round(t1[8, 8] / 2500 * 255)]).all()


REPORT = """
const at = (type, x, y) => {
  const box = canvas.getBoundingClientRect(), {left, top, width, height} = place();
  const where = {clientX: box.left + left + x / 16 * width, clientY: box.top + top + y / 16 * height};
  canvas.dispatchEvent(new PointerEvent(type, {...where, bubbles: true}));
};
stepFrames(3);
at("pointerdown", 8.5, 8.5); at("pointerup", 8.5, 8.5);
seen.pixel = byId("pixel").textContent;
seen.curves = [["polyline", "points"], ["path", "d"]].map(([tag, name]) =>
  byId("course").querySelector(tag).getAttribute(name).match(/[\\d.]+/g).map(Number));
outline.click(); at("pointerdown", 6, 6);
for (const [x, y] of [[11, 6], [11, 11], [6, 11]]) at("pointermove", x, y);
at("pointerup", 6, 11);
seen.region = byId("region").textContent.split(" ");
"""


@needs("chromium")
def test_the_report_gives_a_region_s_mean_and_a_pixel_s_fit(stored, tmp_path):
    path, t1 = stored
    seen = probed(tmp_path, {"t1": (viewed(path, tmp_path / "a.html").read_text("utf-8"), REPORT)})["t1"]
    assert seen["pixel"].startswith(f"Pixel x 8, y 8: {t1[8, 8]:.0f} ms")
    assert len(seen["curves"][1]) == 24 and 0 < np.abs(np.subtract(*seen["curves"])).max() < 15
    _, mean, _, deviation, unit, _, count, _ = seen["region"]
    assert (float(mean), float(deviation)) == pytest.approx(
        (t1[MIDDLE].mean(), t1[MIDDLE].std(ddof=1)), abs=0.1
    )
    assert (unit, count) == ("ms", "25")
