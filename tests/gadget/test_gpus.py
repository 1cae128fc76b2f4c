"""The way a scan takes through GPUs, on stand-ins for them."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from gadget import devices, limits, pipeline, solver
from gadget.events import FrameImages, Notice
from gadget.mrd.synthetic import write_group, write_scan
from gadget.offline import FileScan
from gadget.settings import load_settings
from ir2d2_core import reconstruct, reconstruct_frames, stopwatch
from ir2d2_core.devices import choose_device
from ir2d2_core.group import side_by_side
from ir2d2_core.group.fallback import GPU_BYTES_A_PIXEL
from ir2d2_core.simulation.groups import protocol_group, protocol_movie, source_for
from tests.support.gpu import StandIns
from tests.support.serving import run_cli
from tests.support.tensors import distance

SIZE, FRAMES = 32, 12
FRAME_BYTES = GPU_BYTES_A_PIXEL * SIZE**2


@pytest.fixture(scope="module")
def cine():
    rng = np.random.default_rng(0)
    movie = protocol_movie("cine", source_for("cine", None, rng), rng, SIZE, FRAMES)
    return protocol_group(movie.images, rng, spokes=6, coils=8)


@pytest.fixture(autouse=True)
def fresh_devices(monkeypatch):
    fresh = devices.Devices()
    for module in (solver, pipeline):
        monkeypatch.setattr(module, "DEVICES", fresh)
    return fresh


def solved(cine, device, **options):
    return reconstruct_frames(cine.kspace, cine.trajectory, SIZE, device=device, **options)


def test_the_stand_in_counts_and_refuses_as_a_gpu_would():
    with StandIns(1000) as gpu:
        values = torch.ones(4, device="cuda")
        assert float((values[:2] * 3).sum()) == 6
        assert (gpu.operations.total(), gpu.waits.total()) == (4, 1)
        with pytest.raises(RuntimeError, match="same device"):
            values + torch.ones(4)
        with pytest.raises(torch.OutOfMemoryError):
            values.repeat(100)


@pytest.mark.parametrize(
    "options",
    [{"denoise": 0.5}, {"joint": "causal"}, {"joint": "maps", "method": "ir2d2-paper", "iterations": 2}],
    ids=str,
)
def test_a_gpu_gives_the_images_and_the_history_of_the_cpu(cine, options):
    expected = solved(cine, "cpu", **options)
    with StandIns():
        result = solved(cine, "cuda", **options)
        assert result.images.is_cuda and result.frames[0].fallback is None
        assert distance(result.images.cpu(), expected.images) < 0.01
    ours, theirs = ([step.image_accepted for step in each.frames[1].history] for each in (result, expected))
    assert ours == theirs


def test_a_gpu_rejects_an_update_without_asking_the_host(cine, monkeypatch):
    from ir2d2_core.methods.map_step import MapProposal

    monkeypatch.setattr(MapProposal, "corrected", lambda proposal, network: proposal.maps.roll(1, 1))
    data = cine.kspace[0], cine.trajectory[0], SIZE
    expected = reconstruct(*data)
    with StandIns():
        result = reconstruct(*data, device="cuda")
        assert distance(result.image.cpu(), expected.image) < 0.01
    assert not any(step.maps_accepted for step in result.history)


def test_a_frame_takes_few_operations_and_round_trips_and_a_group_hardly_more(cine):
    counts, lone = [], protocol_group(cine.images[:1], np.random.default_rng(0), spokes=24, coils=8)
    with StandIns() as gpu:
        for group in (lone, cine):
            for _ in range(2):  # The first time loads the weights.
                gpu.reset()
                solved(group, "cuda", virtual_coils=6)
            counts.append(gpu.operations.total())
            assert gpu.waits.total() <= 10
    assert counts[0] <= 2500 and counts[1] <= 2 * counts[0]


@pytest.fixture(scope="module")
def slices(cine):
    """Each has coils and a brightness of its own, and the last has dead channels too."""
    scans = [
        protocol_group(cine.images[n : n + 1], np.random.default_rng(n), spokes=12, coils=12)
        for n in range(4)
    ]
    kspace = torch.cat([each.kspace * 10.0**n for n, each in enumerate(scans)])
    kspace[-1, :8] = 0
    return SimpleNamespace(kspace=kspace, trajectory=torch.cat([each.trajectory for each in scans]))


def test_slices_in_one_batch_come_out_as_they_would_alone(slices):
    options = {"joint": "off", "uncertainty": True, "keep_iterates": True, "iterations": 3}
    expected = solved(slices, "cpu", **options).frames
    with StandIns():
        results = solved(slices, "cuda", cpu_fallback=True, **options).frames
    assert len({each.virtual_coils for each in results}) > 1
    for ours, theirs in zip(results, expected, strict=True):
        for name in ("image", "maps", "iterates", "uncertainty"):
            assert distance(getattr(ours, name), getattr(theirs, name)) < 0.01, name
        assert ours.misfit == pytest.approx(theirs.misfit, rel=0.01) and ours.device == "cuda"
        assert ours.history[-1].image_residual == pytest.approx(theirs.history[-1].image_residual, rel=0.01)


@pytest.mark.parametrize("fits", [True, False], ids=["as one batch", "one by one if the batch fails"])
def test_the_slices_of_a_scan_go_through_a_gpu(slices, tmp_path, monkeypatch, fits):
    write_scan(path := tmp_path / "slices.h5", slices.kspace.numpy(), slices.trajectory.numpy(), SIZE)
    batches, series = [], side_by_side.solution_from

    def watched(start, *arguments):
        batches.append(len(start.maps))
        if not fits:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return series(start, *arguments)

    def images(device):
        with FileScan(path, load_settings(None, [f"device={device}", "iterations=2"])) as scan:
            return [each.images[0] for each in scan.events() if isinstance(each, FrameImages)]

    monkeypatch.setattr(side_by_side, "solution_from", watched)
    monkeypatch.setattr(limits, "BATCH_SECONDS", 1e6)
    with StandIns():
        made = images("cuda")
    for ours, theirs in zip(made, images("cpu"), strict=True):
        assert (
            ours.slice == theirs.slice and distance(torch.tensor(ours.data), torch.tensor(theirs.data)) < 0.01
        )
        assert ours.meta.get("ir2d2_warnings") == theirs.meta.get("ir2d2_warnings")
    assert batches == [4]


@pytest.mark.parametrize("honest", [True, False], ids=["by the free memory", "halved when it runs out"])
def test_a_small_gpu_takes_a_group_in_parts(cine, monkeypatch, honest):
    with StandIns() as gpu:
        solved(cine, "cuda")
        gpu.reset()
        resident = gpu.used[0]
        assert solved(cine, "cuda").frames[0].group_size == FRAMES
        gpu.capacities = (resident + (7 * FRAME_BYTES if honest else (gpu.peak - resident) * 3 // 4),)
        if not honest:
            monkeypatch.setattr("ir2d2_core.group.fallback.GPU_BYTES_A_PIXEL", 1)
        frames = solved(cine, "cuda").frames
    assert {(each.group_size, each.joint, each.fallback) for each in frames} == {(FRAMES // 2, "auto", None)}
    assert all(
        "shorter windows" in each.shortfalls[0] and "out of memory" in each.shortfalls[0] for each in frames
    )


def test_groups_go_to_the_working_gpu_that_has_the_fewest(fresh_devices):
    with StandIns(*[1 << 30] * 3) as gpus:
        gpus.broken = {1}
        lease = fresh_devices.for_a_group
        with lease("auto") as first, lease("auto") as second:
            with lease("auto") as third:
                pass
            with lease("cuda:2") as asked, lease("auto") as fourth:
                assert [first, second, third, asked, fourth] == [
                    "cuda:0",
                    "cuda:2",
                    "cuda:0",
                    "cuda:2",
                    "cuda:0",
                ]
    assert "cuda:1 CANNOT BE USED" in fresh_devices.known("auto")[1]


def test_a_scan_goes_on_with_the_other_gpu_when_one_is_lost(cine, tmp_path):
    write_group(
        tmp_path / "in.h5", cine.kspace.numpy()[None, :3], cine.trajectory.numpy()[:3], SIZE, "repetition"
    )

    def run(device):
        with FileScan(tmp_path / "in.h5", load_settings(None, [f"device={device}", "method=jsense"])) as scan:
            events = list(scan.events())
        images = [each.images[0].data for each in events if isinstance(each, FrameImages)]
        return np.stack(images), [
            each.text for each in events if isinstance(each, Notice) and each.level != "info"
        ]

    expected, usual = run("cpu")
    with StandIns(1 << 30, 1 << 30) as gpus:
        assert run("auto")[1] == usual
        gpus.broken = {0}
        for _ in range(2):
            gpus.reset()
            images, warnings = run("auto")
            np.testing.assert_allclose(images, expected, atol=0.01 * expected.max())
            assert any("cuda:0 CANNOT BE USED" in text for text in warnings)
        assert gpus.by_device[1] > 0


@pytest.fixture(scope="module")
def cine_file(cine, tmp_path_factory):
    path = tmp_path_factory.mktemp("cine") / "in.h5"
    write_group(path, cine.kspace.numpy()[None], cine.trajectory.numpy(), SIZE, "repetition")
    return path


def recon(path, *settings, after_a_frame=lambda: None):
    """The magnitudes, each one's comments, and the warnings and errors for the terminal."""
    images, notices = [], []
    with FileScan(path, load_settings(None, settings)) as scan:
        for event in scan.events():
            if isinstance(event, FrameImages):
                images.append(event.images[0])
                after_a_frame()
            elif isinstance(event, Notice) and event.level != "info" and "coordinates" not in event.text:
                notices.append(event.text)
    return (
        np.stack([each.data for each in images]),
        [str(each.meta.get("ImageComments")) for each in images],
        notices,
    )


@pytest.fixture(scope="module")
def whole(cine_file):
    return recon(cine_file, "device=cpu")[0]


def failing(operation, error, times=10**9):
    left = [times]

    def fault(function):
        if operation in function.__name__ and left[0] > 0:
            left[0] -= 1
            raise error

    return fault


@pytest.mark.parametrize("device", ["auto", "cuda"])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (("fft", RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")), "out of memory"),
        (
            ("mm", RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate`")),
            "out of memory",
        ),
        (
            ("convolution", RuntimeError("GET was unable to find an engine to execute this computation")),
            "out of memory",
        ),
        (("convolution", torch.OutOfMemoryError("CUDA out of memory"), 1), "out of memory"),
        (("solve", RuntimeError("CUDA error: an illegal memory access was encountered")), "illegal memory"),
        (None, "out of memory"),
    ],
    ids=["cuFFT", "cuBLAS", "cuDNN", "once", "a fault", "room for two frames"],
)
def test_a_cine_on_a_failing_gpu_is_whole_and_says_what_happened(
    cine_file, whole, fresh_devices, device, fault, cause
):
    with StandIns() as gpu:
        fresh_devices.usable(device)
        if fault:
            gpu.fault = failing(*fault)
        else:
            gpu.capacities = (gpu.used[0] + 2 * FRAME_BYTES,)
        images, comments, notices = recon(cine_file, f"device={device}")
    np.testing.assert_allclose(images, whole, atol=1e-3 * whole.max())
    (told,) = (text for text in notices if "CPU stood in for cuda" in text)
    assert cause in told and all(told in each for each in comments)


def test_a_gpu_that_was_full_or_lost_for_a_moment_is_used_again(cine_file, monkeypatch):
    with StandIns(0) as gpu:
        assert "out of memory" in recon(cine_file, "method=jsense")[2][0]
        gpu.capacities = (1 << 30,)
        assert not recon(cine_file, "method=jsense")[2] and gpu.operations.total() > 100
        gpu.broken = {0}
        recon(cine_file, "method=jsense")
        gpu.broken = set()
        assert all("CANNOT BE USED" in each for each in recon(cine_file, "method=jsense")[1])
        monkeypatch.setattr(devices, "_RETRY_SECONDS", 0)
        assert not recon(cine_file, "method=jsense")[2]


def test_a_gpu_that_dies_in_a_live_scan_loses_no_frame(cine_file):
    expected = recon(cine_file, "joint=causal", "device=cpu")[0]
    with StandIns() as gpu:
        images, _, notices = recon(cine_file, "joint=causal", after_a_frame=lambda: gpu.broken.add(0))
    assert distance(images, expected) < 0.01 and any("launch failure" in text for text in notices)


def test_a_driver_that_is_too_old_is_named(cine, cine_file, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    _, comments, (told,) = recon(cine_file, "method=gridding")
    assert "driver" in told and told in comments[0]
    with pytest.warns(UserWarning, match="driver"):
        solved(cine, "auto", method="gridding")
    assert run_cli("doctor", "--set", "method=jsense") == 1 and "Update the driver" in capsys.readouterr().out


def test_no_eigenvectors_are_taken_on_a_gpu(cine):
    with StandIns() as gpu:
        gpu.fault = failing("eigh", AssertionError())
        assert not solved(cine, "cuda", method="gridding").frames[0].shortfalls


def test_without_the_cpu_to_stand_in_frames_that_were_solved_alone_say_so(cine):
    with StandIns() as gpu:
        gpu.fault = failing("solve_ex", RuntimeError("the solver broke"))
        frames = solved(cine, "cuda").frames
    assert {each.shortfalls for each in frames} == {
        ("The frames were solved one by one, at a cost in quality: the solver broke",)
    }


def test_the_plans_of_cufft_are_bounded(monkeypatch):
    plans = {torch.device("cuda:1"): SimpleNamespace(max_size=4096)}
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.backends.cuda, "cufft_plan_cache", plans)
    with StandIns(1, 1):
        assert 16 <= plans[choose_device("cuda:1")].max_size <= 256


def test_the_stopwatch_waits_for_the_gpu_that_is_in_use(monkeypatch):
    waited = []
    with StandIns(1, 1), monkeypatch.context() as patch:
        patch.setattr(torch.cuda, "is_initialized", lambda: True)
        patch.setattr(torch.cuda, "memory_reserved", lambda device: device)
        patch.setattr(torch.cuda, "synchronize", waited.append)
        stopwatch.now()
    assert waited == [1]


def test_the_doctor_finds_a_gpu_that_computes_something_else(monkeypatch, capsys):
    with StandIns():
        assert (
            run_cli("doctor", "--set", "method=jsense") == 0 and "from the CPU's)" in capsys.readouterr().out
        )
        real = torch.fft.ifftn
        monkeypatch.setattr(
            torch.fft, "ifftn", lambda x, *a, **k: real(x, *a, **k) * (1j**0.1 if x.is_cuda else 1)
        )
        assert run_cli("doctor", "--set", "method=jsense") == 1
    assert "FAILED  cuda:0" in capsys.readouterr().out
