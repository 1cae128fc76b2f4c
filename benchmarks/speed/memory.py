"""The peak of memory as scans grow. Linux only. The largest need 9 GB of disk, and 20 GB of memory."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import ismrmrd
import numpy as np

from benchmarks.problems.movies import timed_cine, write_movie
from benchmarks.speed.serving import messages, replay
from benchmarks.table import Table, cpu_timed, figure
from gadget.limits import MAX_WINDOW_BYTES
from gadget.mrd.synthetic import write_acquisitions
from ir2d2_core.simulation.groups import protocol_group, protocol_movie, source_for
from ir2d2_core.simulation.volumes import protocol_volume, volume_from
from tests.support.scans import header_xml, line
from tests.support.serving import IR2D2, server_process

COILS, SPOKES, SAMPLES, MATRIX = 32, 100, 512, 256
# A child inherits the peak of the process that starts it, so a small one must do that.
PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
VOLUME = """import sys, time, numpy
from gadget.allocator import keep_freed_memory, loading
with loading():
    from ir2d2_core import reconstruct
keep_freed_memory()
kspace, points = (numpy.load(f"{sys.argv[1]}/{name}.npy") for name in ("kspace", "trajectory"))
began = time.process_time()
reconstruct(kspace, points, int(sys.argv[2]), device="cpu", iterations=3)
open(f"{sys.argv[1]}/seconds", "w").write(str(time.process_time() - began))"""


def _peak(*command):
    """In GB."""
    return int(subprocess.check_output([sys.executable, "-c", PEAK, *map(str, command)])) * 1024 / 1e9


def _recon(raw, *arguments):
    """Its peak in GB, and its CPU-seconds."""
    return cpu_timed(_peak, *IR2D2, "recon", raw, "-o", raw.with_name("out.h5"), *arguments)


def long_movie(given):
    """The timed cine, and the same ten times over. Each goes to a new server."""
    group, results, table = (
        timed_cine(given),
        [],
        Table(["Frames", "Seconds a frame", "Peak memory of the server"]),
    )
    for frames in (20, 200):
        with tempfile.TemporaryDirectory() as name:
            scan = messages(write_movie(Path(name, "long.h5"), group, frames))
            with server_process(Path(name, "log"), "--set", f"device={given.device}") as (process, port):
                seconds = np.mean([replay(port, *scan)[1] for _ in range(3 if frames == 20 else 1)])
                peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        results.append((seconds / frames, int(peak[1]) * 1024 / 1e6))
        table.row(str(frames), figure("{:.2f}", results[-1][0]), figure("{:.0f} MB", results[-1][1]))
    longer, larger = np.divide(results[1], results[0])
    table.aim("Time a frame, of 200 over that of 20", longer, most=1.1)
    table.aim("Peak memory, the same", larger, most=1.3)
    return table


def _slices(slices, flags):
    """Each coil sees a blob on its own side. Without flags, the slices are interleaved spoke by spoke."""
    turns = np.exp(1j * np.radians(111.246) * np.arange(SPOKES))
    k = np.outer(turns, np.arange(-SAMPLES // 2, SAMPLES // 2) / 2)
    places = 0.2 * np.exp(2j * np.pi * np.arange(COILS) / COILS)
    phases = -2 * np.pi * np.multiply.outer(places.conj(), k).real
    data = np.exp(1j * phases) / (1 + np.abs(k) ** 2) ** 1.5
    points = np.dstack([k.real, k.imag]) / MATRIX
    order = np.ndindex(slices, SPOKES) if flags else (pair[::-1] for pair in np.ndindex(SPOKES, slices))
    for plane, spoke in order:
        acquisition = ismrmrd.Acquisition.from_array(data[:, spoke], points[spoke])
        acquisition.idx.slice = plane
        if flags and spoke == SPOKES - 1:
            acquisition.set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
        yield acquisition


def long_file(given):
    """Gridding of few coils saves time, and leaves what grows with the file."""
    table = Table(["Slices", "File", "Peak memory, slice by slice", "Interleaved, with no flags or counts"])
    peaks = []
    quick = [
        f"--set={each}" for each in ("method=gridding", "extent=1", "virtual_coils=2", "output.maps=false")
    ]
    for slices in (20, 200):
        for flags in (True, False):
            with tempfile.TemporaryDirectory() as name:
                counts = {"slice": slices - 1, "repetition": 0} if flags else {}
                header = header_xml((MATRIX, MATRIX, 1), limits=counts)
                write_acquisitions(raw := Path(name, "in.h5"), header, _slices(slices, flags))
                size = raw.stat().st_size / 1e9
                peaks.append(_recon(raw, *quick, "--set=device=cpu")[0])
        table.row(str(slices), *(figure("{:.2f} GB", each) for each in (size, *peaks[-2:])))
    table.aim("Peak memory, of 200 slices over that of 20", peaks[2] / peaks[0], most=1.3)
    table.aim("Its growth in GB with no flags or counts", peaks[3] - peaks[1], most=MAX_WINDOW_BYTES / 1e9)
    return table


def _write_stack(path, partitions, matrix):
    """600 spokes in 16 coils, all partitions of an angle in turn. A bolus passes through the slab."""
    rng = np.random.default_rng(0)
    movie = protocol_movie("bolus", source_for("bolus", None, rng), rng, matrix, 30)
    group = protocol_group(movie.images, rng, spokes=20, coils=16)
    along_z = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(rng.uniform(0.5, 1, partitions)), norm="ortho"))
    lines = (
        line(data * factor, points / matrix, (), kspace_encode_step_1=number, kspace_encode_step_2=place)
        for number, (data, points) in enumerate(
            zip(
                group.kspace.transpose(1, 2).flatten(0, 1).numpy(),
                group.trajectory.flatten(0, 1).numpy(),
                strict=True,
            )
        )
        for place, factor in enumerate(along_z.astype(np.complex64))
    )
    limits = {"kspace_encoding_step_2": partitions - 1}
    write_acquisitions(
        path, header_xml((matrix, matrix, partitions), (256, 256, 5 * partitions), limits=limits), lines
    )


def long_stack(given):
    """Two iterations reach the peak."""
    table = Table(["Partitions", "CPU-seconds for each", "Peak memory"])
    with tempfile.TemporaryDirectory() as name:
        _write_stack(raw := Path(name, "in.h5"), 32, 256)
        peak, seconds = _recon(raw, "--config=grasp", "--set=iterations=2", "--set=device=cpu")
    table.row("32", figure("{:.0f}", seconds / 32), figure("{:.1f} GB", peak))
    table.aim("Peak memory in GB", peak, most=4)
    return table


def large_volumes(given):
    """Three iterations reach the peak."""
    table, times = Table(["Matrix, coils and spokes", "CPU-seconds", "Peak memory"]), {}
    images = given.images_if_any("volumes")
    for matrix, coils, spokes, most in ((64, 12, 320, 2), (192, 12, 2880, 8), (256, 32, 20000, 20)):
        with tempfile.TemporaryDirectory() as name:
            _save_volume(name, images, matrix=matrix, coils=coils, spokes=spokes)
            peak = _peak(sys.executable, "-c", VOLUME, name, matrix)
            times[matrix] = float(Path(name, "seconds").read_text())
        table.row(
            f"{matrix}³, {coils} and {spokes:,}", figure("{:,.0f}", times[matrix]), figure("{:.1f} GB", peak)
        )
        table.aim(f"Peak memory at {matrix}³ in GB", peak, most=most)
    table.aim("Time of 192³ over that of 64³", times[192] / times[64], most=40)
    return table


def _save_volume(folder, images, **options):
    rng = np.random.default_rng(0)
    scan = protocol_volume(images.volume(0) if images else volume_from(None, 64, rng), rng, **options)
    for name in ("kspace", "trajectory"):
        np.save(Path(folder, name), getattr(scan, name).numpy())
