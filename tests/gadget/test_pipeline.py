import gc
import itertools
import threading
import time

import numpy as np
import pytest

import ir2d2_core
from gadget import limits, pipeline, workers
from gadget.events import FrameImages, NoiseMeasured
from gadget.settings import load_settings
from ir2d2_core.errors import WeightsError
from tests.support import movies
from tests.support.scans import (
    Result,
    Scan,
    base_scan,
    complex_noise,
    error,
    golden,
    header_xml,
    lines,
    radial,
    run_scan,
)

QUICK = load_settings(None, ["method=gridding"])
HEADER = Scan([], header_xml((32, 32, 1), limits={"repetition": 0})).header


def small(**fields):
    return base_scan(3, 16, 32, **fields).acquisitions


def scan_of(*frames):
    return Scan([acquisition for frame in frames for acquisition in frame], HEADER.xml)


def frames_of(events):
    return (event for event in events if isinstance(event, FrameImages))


def test_maps_and_complex_image_predict_the_data():
    scan = base_scan(4, 32, 32)
    magnitude, maps, image = run_scan(scan, "method=jsense", "output.complex=true").frames[0].images
    assert [(i.image_series_index, i.data.shape, i.data.dtype) for i in (magnitude, maps, image)] == [
        (1, (1, 1, 32, 32), np.float32),
        (2, (4, 1, 32, 32), np.complex64),
        (3, (1, 1, 32, 32), np.complex64),
    ]
    np.testing.assert_allclose(np.linalg.norm(maps.data, axis=0), 1, atol=1e-4)
    along_x, along_y = np.exp(
        -2j * np.pi * np.multiply.outer(radial(golden(32), 64).T, np.arange(-16, 16) / 32)
    )
    predicted = np.einsum("cyx,nsx,nsy->csn", (maps.data * image.data)[:, 0], along_x, along_y) / 32
    assert error(predicted, np.stack([a.data for a in scan.acquisitions], axis=1)) < 0.03


def test_a_wrong_angle_is_said_in_the_log_and_on_the_image():
    result = run_scan(base_scan(4, 32, 32), "trajectory.angle=100", "trajectory.delays=off")
    meta = result.frames[0].images[0].meta
    assert float(meta["ir2d2_misfit"][0]) > 4
    assert all(
        "unexplained" in str(said)
        for said in (result.notices("warning"), meta["ir2d2_warnings"], meta["ImageComments"])
    )


def test_geometry_and_counters_are_carried_over():
    geometry = {
        "position": (1, 2, 3),
        "read_dir": (0, -1, 0),
        "phase_dir": (0, 0, 1),
        "slice_dir": (-1, 0, 0),
    }
    counters = {"slice": 4, "contrast": 3, "phase": 2, "set": 1, "repetition": 7, "measurement_uid": 99}
    for image in run_scan(scan_of(small(**geometry, **counters)), "method=gridding").frames[0].images:
        assert {name: tuple(getattr(image, name)) for name in geometry} == geometry
        assert {name: getattr(image, name) for name in counters} == counters
        assert [float(value) for value in image.meta["ImageRowDir"]] == [0, -1, 0]


def test_images_come_while_data_still_arrive():
    seen = threading.Event()

    def source():
        yield from small()
        assert seen.wait(60)
        yield from small(slice=1)

    numbers = []
    for frame in frames_of(pipeline.run(HEADER, source(), QUICK)):
        numbers.append(frame.number)
        seen.set()
    assert numbers == [1, 2]


def test_a_slow_reader_holds_back_the_source_and_closing_ends_the_thread():
    started, threads = [], []

    def endless():
        threads.append(threading.current_thread())
        for number in itertools.count():
            started.append(number)
            yield from small(slice=number)

    events = pipeline.run(HEADER, endless(), QUICK)
    next(frames_of(events))
    time.sleep(0.5)
    assert len(started) <= limits.GROUPS_IN_HAND + 1
    events.close()
    threads[0].join(60)
    assert not threads[0].is_alive()


def test_frames_in_hand_are_delivered_before_the_source_s_error():
    def source():
        yield from small() + small(slice=1, last=False) + small(slice=2)[:2]
        raise ConnectionResetError

    result = Result([])
    with pytest.raises(ConnectionResetError):
        for event in pipeline.run(HEADER, source(), QUICK):
            result.events.append(event)
    assert [image.slice for image in result.images] == [0, 1]
    assert "broke off" in result.notices("warning")[0]


def test_a_frame_made_again_keeps_its_number():
    events = run_scan(scan_of(small(), small(slice=1), small()), "method=gridding").events
    assert [frame.number for frame in frames_of(events)] == [1, 2, 1]


def test_a_failure_in_the_core_costs_one_frame(monkeypatch):
    real, calls = ir2d2_core.reconstruct_frames, itertools.count()
    monkeypatch.setattr(
        ir2d2_core, "reconstruct_frames", lambda *a, **k: real(*a, **k) if next(calls) else 1 / 0
    )
    result = run_scan(scan_of(small(), small(slice=1)), "method=gridding")
    assert len(result.images) == len(result.notices("error")) == 1


def test_an_empty_frame_costs_its_group_no_other():
    scan = movies.movie([movies.frame(number, 1j**number) for number in range(5)])
    for line in scan.acquisitions[32:48]:
        line.data[:] = 0
    result = run_scan(scan, "method=gridding", "output.complex=true")
    (error_text,) = result.notices("error")
    assert error_text.startswith("No image for slice 0, repetition 2. kspace is zero")
    assert (
        movies.phase_error(
            [each.images[2].data[0, 0] for each in result.frames], np.pi / 2 * np.array([0, 1, 3, 4])
        )
        < 0.1
    )


def test_missing_weights_end_the_scan(tmp_path):
    with pytest.raises(WeightsError):
        run_scan(scan_of(small()), f"weights={tmp_path / 'absent.safetensors'}")


@pytest.mark.parametrize("stride", [1, 2])
def test_a_warm_start_follows_each_slice_s_own_frames(monkeypatch, stride):
    real, links = pipeline.solve, []

    def recording(group, settings, previous, *others):
        solved = real(group, settings, previous, *others)
        links.append((previous, solved.results[0]))
        return solved

    monkeypatch.setattr(pipeline, "solve", recording)
    counters = [{"slice": n % 2, "repetition": n // 2 * stride} for n in range(8)]
    frames = [base_scan(3 + each["slice"], 16, 32, **each).acquisitions for each in counters]
    run_scan(scan_of(*frames), "method=jsense", "iterations=1", "warm_start=true")
    for coils in (3, 4):
        own = [link for link in links if len(link[1].maps) == coils]
        cold = {id(result.history) for previous, result in own if previous is None}
        assert len(own) == 4 and len(cold) == 2
        assert {id(previous.history) for previous, _ in own if previous is not None} == cold


def test_a_slice_leaves_cores_for_those_that_the_header_promises(monkeypatch):
    real, asked = workers.submit, []
    monkeypatch.setattr(workers, "submit", lambda job, count, **_: asked.append(count) or real(job))
    acquisitions = [each for number in range(3) for each in small(slice=number)]
    run_scan(Scan(acquisitions, header_xml((32, 32, 1), limits={"slice": 2})), "method=gridding")
    assert asked == [2, 2, 1]


def test_a_noise_scan_is_no_error():
    (event,) = run_scan(scan_of(lines(complex_noise((3, 40, 100), 2), flags=[19]))).events
    assert isinstance(event, NoiseMeasured) and event.noise.dwell_us == 5
    assert error(event.noise.covariance, 4 * np.eye(3)) < 0.05


def test_maps_can_be_left_out():
    assert len(run_scan(scan_of(small()), "method=gridding", "output.maps=no").frames[0].images) == 1


def test_warming_up_finds_missing_weights(tmp_path):
    with pytest.raises(WeightsError):
        pipeline.warm_up(load_settings(None, [f"weights={tmp_path / 'absent.safetensors'}"]))


@pytest.mark.parametrize(
    ("preset", "counter", "joint"),
    [(None, "slice", "auto"), (None, "slice", "off"), ("realtime", "repetition", "causal")],
)
def test_frames_that_have_gone_out_are_freed_without_the_garbage_collector(preset, counter, joint):
    acquisitions = [each for number in range(24) for each in small(**{counter: number})]
    events = pipeline.run(HEADER, acquisitions, load_settings(preset, [f"joint={joint}", "method=gridding"]))
    gc.collect()
    gc.disable()
    try:
        before = results_alive()
        assert len(list(frames_of(events))) == 24
        assert results_alive() - before <= 2 * limits.GROUPS_IN_HAND
    finally:
        gc.enable()


def results_alive():
    return sum(type(each) is ir2d2_core.Reconstruction for each in gc.get_objects())
