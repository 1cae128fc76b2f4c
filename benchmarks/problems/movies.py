"""The groups on which the movie benchmarks judge: 128², 12 loops, and a tiny golden angle that runs on."""

import numpy as np
import torch

from gadget.mrd.synthetic import write_group
from ir2d2_core import reconstruct_frames
from ir2d2_core.simulation.groups import FROM_MOVIES, KINDS, protocol_group, protocol_movie, source_for
from ir2d2_core.simulation.images import fitted

LIVE_FRAMES, LIVE_SPOKES = 100, 13


def movie_of(given, kind, matrix=128, frames=None):
    """The truth of a kind, and a generator for its scan. Both are the same on every call."""
    rng = np.random.default_rng(KINDS.index(kind))
    images = given.images_if_any("movies" if kind in FROM_MOVIES else "images")
    return protocol_movie(kind, source_for(kind, images, rng), rng, matrix, frames), rng


def problems(given):
    """Each one's name and group. The cine has 8 spokes a frame, and the others 13."""
    for kind in KINDS:
        movie, rng = movie_of(given, kind)
        yield kind, protocol_group(movie.images, rng, spokes=8 if kind == "cine" else 13)
    echoes = fitted(np.load(given.folder("real") / "echoes_heart_8te.npz")["images"], 128)
    yield "measured echoes", protocol_group(torch.from_numpy(echoes), np.random.default_rng(len(KINDS)))


def timed_cine(given):
    """20 frames of 8 spokes."""
    movie, rng = movie_of(given, "cine")
    return protocol_group(movie.images, rng, spokes=8)


def live_movie(given):
    """The free-breathing problem, but longer."""
    movie, rng = movie_of(given, "breathing", frames=LIVE_FRAMES)
    return protocol_group(movie.images, rng, spokes=LIVE_SPOKES)


def images_of(group, given, **changes):
    options = given.settings | changes
    return reconstruct_frames(group.kspace, group.trajectory, group.images.shape[1:], **options).images.cpu()


def write_movie(path, group, frames=None):
    """A raw-data file of the group, which starts over until there are so many `frames`."""
    again = np.arange(frames or len(group.images)) % len(group.images)
    kspace, trajectory = group.kspace.numpy()[None, again], group.trajectory.numpy()[again]
    write_group(path, kspace, trajectory, group.images.shape[-1], "repetition", force=True)
    return path
