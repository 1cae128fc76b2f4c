"""Gating on continuous scans that are simulated spoke by spoke from a cine."""

import numpy as np
import torch

from benchmarks.table import Table, figure
from ir2d2_core import gate_spokes, reconstruct_frames
from ir2d2_core.evaluation.metrics import movie_psnr
from ir2d2_core.simulation.groups import protocol_movie
from tests.support.gating import at_phase, continuous, jitter

BINS, CINES = 20, 4


def score(given, scan, movie, signal, **options):
    """The PSNR where the image moves, and the gating. Bins from the data may start anywhere in the beat."""
    gating = gate_spokes(
        scan.kspace, scan.trajectory, scan.times, signal, BINS, triggers=scan.triggers, **options
    )
    kspace, points = (
        [scan.kspace[:, each] for each in gating.bins],
        [scan.trajectory[each] for each in gating.bins],
    )
    images = reconstruct_frames(kspace, points, 128, cyclic=True, **given.settings).images.cpu()
    lag = jitter(gating.triggers, scan.triggers)[1] / gating.period if signal == "heart" else 0
    return movie_psnr(images, truth_of(movie, lag))[1], gating


def truth_of(movie, lag=0.0):
    return torch.stack([at_phase(movie, (n + 0.5) / BINS + lag) for n in range(BINS)])


def cines(given):
    movies, rows = given.images("movies"), []
    table = Table(
        [
            "Slice",
            "The true movie's mean over time",
            "`ecg`",
            "`heart`",
            "Jitter of the triggers from the data",
        ]
    )
    for number in range(min(CINES, movies.movie_count)):
        movie = protocol_movie("cine", movies.movie(number), np.random.default_rng(number)).images
        scan, truth = continuous(movie, 20 * BINS, 10, coils=12, seed=number), truth_of(movie)
        still = movie_psnr(truth.abs().mean(0).expand_as(truth), truth)[1]
        (ecg, _), (own, gating) = (score(given, scan, movie, signal) for signal in ("ecg", "heart"))
        rows.append((ecg - still, ecg - own, 1000 * jitter(gating.triggers, scan.triggers)[0]))
        scores = (figure("{:.1f}", each) for each in (still, ecg, own))
        table.row(str(number + 1), *scores, figure("{:.0f} ms", rows[-1][2]))
    free = continuous(movie, 40 * BINS, 20, coils=12, breath=6)
    for name, kept in (("The last in free breathing", None), ("The same with `gating.kept=1`", 1)):
        table.row(name, "", figure("{:.1f}", score(given, free, movie, "ecg", kept=kept)[0]), "", "")
    gains, losses, jitters = np.transpose(rows)
    table.aim("ECG gating over the time average, mean", gains.mean(), least=8)
    table.aim("Self-gating behind it, at most", losses.max(), most=2)
    table.aim("Jitter of its triggers in ms, at most", jitters.max(), most=30)
    return table
