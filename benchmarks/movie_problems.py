"""The groups on which the movie benchmarks judge: 128², 12 loops, and a tiny golden angle that runs on."""

import argparse
from pathlib import Path

import numpy as np
import torch

from gadget.mrd.synthetic import write_group
from ir2d2_core.simulation.groups import FROM_MOVIES, KINDS, protocol_group, protocol_movie, source_for
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.images import fitted


def parser(description):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--images", type=Path, required=True, help="a folder of slices")
    result.add_argument("--movies", type=Path, required=True, help="a folder of movies")
    result.add_argument("--split", default="test")
    result.add_argument(
        "--measured", type=Path, help="a folder with the measured echoes and perfusion frames"
    )
    result.add_argument("--weights", help="in place of the shipped ones")
    result.add_argument("--device", default="cpu", help="for ir2d2: cpu, cuda or cuda:N")
    return result


def movie_of(options, kind, matrix=128, frames=None):
    """The truth of a kind, and a generator for its scan. Both are the same on every call."""
    rng = np.random.default_rng(KINDS.index(kind))
    images = ImageSet(options.movies if kind in FROM_MOVIES else options.images, options.split)
    return protocol_movie(kind, source_for(kind, images, rng), rng, matrix, frames), rng


def problems(options):
    """Each one's name and group. The cine has 8 spokes a frame, and the others 13."""
    for kind in KINDS:
        movie, rng = movie_of(options, kind)
        yield kind, protocol_group(movie.images, rng, spokes=8 if kind == "cine" else 13)
    if options.measured:
        echoes = fitted(np.load(options.measured / "echoes_heart_8te.npz")["images"], 128)
        yield "measured echoes", protocol_group(torch.from_numpy(echoes), np.random.default_rng(len(KINDS)))


def timed_cine(movies, variant=0):
    """20 frames of 8 spokes: the test split's cine, or drawn shapes. Each `variant` has its own coils."""
    rng = np.random.default_rng(KINDS.index("cine"))
    movie = protocol_movie("cine", source_for("cine", movies and ImageSet(movies, "test"), rng), rng)
    return protocol_group(movie.images, np.random.default_rng(variant) if variant else rng, spokes=8)


def write(path, group, frames=None):
    """A raw-data file of the group, which starts over until there are so many `frames`."""
    again = np.arange(frames or len(group.images)) % len(group.images)
    kspace, trajectory = group.kspace.numpy()[None, again], group.trajectory.numpy()[again]
    write_group(path, kspace, trajectory, group.images.shape[-1], "repetition", force=True)
    return path
