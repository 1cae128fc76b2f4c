"""How far a reconstruction on one core is from the time that its FFTs and convolutions alone would take."""

import time
from collections import Counter
from functools import partial

import numpy as np
import torch

from benchmarks.problems.movies import timed_cine
from benchmarks.problems.slices import timed_slice
from benchmarks.table import Table, figure
from ir2d2_core import reconstruct, reconstruct_frames, stopwatch
from ir2d2_core.physics.fourier import Fourier
from ir2d2_core.physics.operators import Coils
from ir2d2_core.simulation.volumes import protocol_volume, volume_from


def _share_of_ffts(points, result):
    """In the compiled operator, which no profiler can look into. With one sample, little else is left."""
    maps = torch.ones(1, result.virtual_coils, *result.grid, dtype=torch.complex64)
    operators = [
        Fourier.of(some[None, None], torch.ones(1, 1, len(some)), result.grid) @ Coils(maps)
        for some in (points[:1], points)
    ]

    def seconds(operator):
        began = time.perf_counter()
        operator.gram(maps[:, :1])
        return time.perf_counter() - began

    return np.median([seconds(operators[0]) / seconds(operators[1]) for _ in range(30)])


def _shares(run, points):
    """Of the convolutions and of the FFTs. The profiler's own time is not counted."""
    result = run()
    with stopwatch.running() as parts, stopwatch.timed("total"):
        run()
    with stopwatch.running() as slowed, torch.profiler.profile() as profile:
        run()
    spent = Counter()
    for event in profile.profiler.kineto_results.events():
        spent[event.name()] += event.duration_ns() / 1e9
    # The machine's speed may have changed between the two runs. The networks have few operations, and tell.
    scale = parts["networks"] / slowed["networks"] / parts["total"]
    ffts = spent["aten::_fft_c2c"] * scale
    if len(result.grid) == 2:
        ffts += parts["residuals"] / parts["total"] * _share_of_ffts(points.flatten(0, 1), result)
    return parts["total"], spent["aten::_convolution"] * scale, ffts


def floor(given):
    rng, threads = np.random.default_rng(0), torch.get_num_threads()
    lone, cine = timed_slice(given), timed_cine(given)
    solid = protocol_volume(volume_from(given.images_if_any("volumes"), 64, rng), rng, spokes=320)
    work = {
        "The slice": (partial(reconstruct, lone.kspace, lone.trajectory, 192, device="cpu"), lone.trajectory),
        "The cine": (
            lambda: reconstruct_frames(cine.kspace, cine.trajectory, 128, device="cpu").frames[0],
            cine.trajectory[0],
        ),
        "The volume": (
            partial(reconstruct, solid.kspace, solid.trajectory, 64, device="cpu"),
            solid.trajectory,
        ),
    }
    table = Table(["Work", "On one core", "Convolutions", "FFTs", "The whole over those two"])
    torch.set_num_threads(1)
    for name, (run, points) in work.items():
        seconds, convolutions, ffts = _shares(run, points)
        shares = (figure("{:.0%}", each) for each in (convolutions, ffts))
        table.row(name, figure("{:.2f} s", seconds), *shares, figure("{:.1f}", 1 / (convolutions + ffts)))
    torch.set_num_threads(threads)
    return table
