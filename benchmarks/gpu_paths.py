"""The paths that `benchmarks.gpu` runs, on simulated scans. A new way through the core adds its own here."""

import importlib
import importlib.util
import json
import math
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ir2d2_core import reconstruct, reconstruct_frames
from ir2d2_core.catalogue import REGISTRY, WEIGHTS_SUFFIX, weights_folder
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.networks.design import Backbone, Design
from ir2d2_core.networks.paper_networks import PaperNetworks
from ir2d2_core.networks.series_networks import FAMILIES, Architecture, SeriesNetworks
from ir2d2_core.networks.weight_files import save_networks
from ir2d2_core.simulation.groups import SimulatedGroup, beating_cycle, protocol_group, protocol_movie
from ir2d2_core.simulation.images import drawn
from ir2d2_core.simulation.multiband import multiband_scan
from ir2d2_core.simulation.volumes import protocol_volume, volume_from
from ir2d2_core.training.default.recipe import Recipe
from ir2d2_core.training.paper.recipe import PaperRecipe
from ir2d2_core.training.run import train

MOST_DB, MOST_DISTANCE, MOST_OF_UNCERTAINTY = 0.05, 0.02, 0.1
MOST_OF_LOSS = 0.05  # A GPU trains in bfloat16.


class Way(NamedTuple):
    run: Callable
    """From a device to a result on the host."""
    compare: Callable
    """From that and the CPU's to their differences by name. It raises if one is too large."""
    aim: float | None = None
    """Seconds on a large GPU."""


def paths(folder, quick):
    """The paths by name, and the files of weights for which random ones stand in."""
    weights, absent = _weights(folder)
    rng, (size, movie_size, frames) = np.random.default_rng(0), (48, 32, 6) if quick else (192, 128, 20)
    shapes = drawn(256, rng)
    still, other = (
        protocol_movie("cine", each[None], rng, size, 1).images for each in (shapes, drawn(256, rng))
    )
    lone, dense = (protocol_group(still, rng, spokes=n, coils=16) for n in (24, 2 * size))
    movie = protocol_movie("cine", beating_cycle(shapes, rng), rng, movie_size, frames).images
    cine, slab = protocol_group(movie, rng, spokes=8), torch.stack([still, other], dim=1)
    mixed, patterns = multiband_scan(slab, rng, spokes=32)
    unrelated = protocol_group(torch.cat([still, other, still.mT]), rng, spokes=24, coils=4)
    moving = protocol_group(still[..., ::2, ::2], rng, spokes=48, coils=4)
    side = 16 if quick else 48
    solid = protocol_volume(volume_from(None, side, rng), rng, matrix=side, spokes=side**2 // 4, coils=4)

    def volumes(frames):
        parts = (
            each.unflatten(axis, (frames, -1)).movedim(axis, 0)
            for axis, each in ((1, solid.kspace), (0, solid.trajectory))
        )
        return SimulatedGroup(*parts, solid.image.expand(frames, *solid.image.shape), solid.maps)

    def solved(scan, device, method="ir2d2", **options):
        options |= {"method": method, "weights": weights.get(method), "device": device}
        matrix = tuple(scan.images.shape[1:])
        if len(scan.images) == 1:
            results = [reconstruct(scan.kspace[0], scan.trajectory[0], matrix, **options)]
        else:
            results = reconstruct_frames(scan.kspace, scan.trajectory, matrix, **options).frames
        if lost := [text for each in results for text in each.shortfalls]:
            raise RuntimeError(lost[0])
        errors = [each.uncertainty for each in results if each.uncertainty is not None]
        return torch.stack([each.image for each in results]).cpu(), torch.stack(
            errors
        ).cpu() if errors else None

    def way(scan, aim=None, **options):
        return Way(
            partial(solved, scan, **options), partial(_same_images, scan.images), None if quick else aim
        )

    def twice(device):
        with ThreadPoolExecutor(2) as threads:
            return list(threads.map(partial(solved, device=device), (lone, cine)))

    def both_the_same(results, expected):
        return [
            _same_images(scan.images, *pair)
            for scan, *pair in zip((lone, cine), results, expected, strict=True)
        ]

    chosen = {
        "lone frame": way(lone, 0.05),
        "many spokes, wide grid": way(dense, extent=1.25, denoise=0.5),
        "group": way(cine, 0.15),
        "live": way(cine, frames / 100, joint="causal", cpu_fallback=True),
        "unrelated frames": way(unrelated),
        "slices as one batch": way(unrelated, joint="off"),
        "best": way(lone, iterations=13, mirror_average=True),
        "uncertainty": way(lone, uncertainty=True),
        "multiband": way(mixed, patterns=patterns),
        "motion": way(moving, motion="rigid"),
        "volume": way(volumes(1)),
        "volumes that help each other": way(volumes(2)),
        "two threads": Way(twice, both_the_same),
    }
    small = protocol_group(
        protocol_movie("cine", shapes[None], rng, size // 2, 1).images, rng, spokes=24, coils=6
    )
    for method in (name for name in REGISTRY if name != "ir2d2"):
        chosen[method] = way(small, method=method, iterations=5 if method == "dds" else None)
    images = _image_folder(folder / "images", rng)
    for name, recipe in _recipes(weights["ir2d2"], quick).items():
        chosen[f"training: {name}"] = Way(partial(_losses, recipe, images), _same_losses)
    return chosen, absent


def _same_images(truth, result, expected):
    def distance(ours, theirs):
        return float((ours - theirs).norm() / theirs.norm())

    found = {
        "dB": psnr(result[0], truth) - psnr(expected[0], truth),
        "distance": distance(result[0], expected[0]),
    }
    if expected[1] is not None:
        found["uncertainty"] = distance(result[1], expected[1])
    if not all(
        abs(each) <= most
        for each, most in zip(found.values(), (MOST_DB, MOST_DISTANCE, MOST_OF_UNCERTAINTY), strict=False)
    ):
        raise AssertionError(f"The result differs from the CPU's: {found}")
    return found


def _losses(recipe, images, device):
    """Of every step of a short run. The second of a network shows whether the first has changed it aright."""
    with tempfile.TemporaryDirectory() as name:
        events = train(recipe, images, Path(name, "w.safetensors"), Path(name, "work"), device)
        return [event.loss for event in events if getattr(event, "loss", None) is not None]


def _same_losses(result, expected):
    if not all(math.isclose(*pair, rel_tol=MOST_OF_LOSS) for pair in zip(result, expected, strict=True)):
        raise AssertionError(f"The losses are {result}, and on the CPU {expected}")
    return {"loss": max(abs(ours - theirs) for ours, theirs in zip(result, expected, strict=True))}


def _recipes(start, quick):
    common = {"problems": 2, "validation_problems": 1, "bfloat16": True}
    steps, none = {"steps": 1 if quick else 2, "batch": 2 if quick else 4}, {"steps": 0}
    movies, tuning = (
        {"sizes": [(32, 3) if quick else (48, 6)], **steps},
        {"start": str(start), "at_once": True},
    )
    sequential = {"iterations": 2, "first_image_steps": 2, "image_steps": 2, "map_steps": 2, "batch": 2}
    recipes = {
        "iterations": Recipe(**common, **sequential, matrices=[48], crop=32, joint=none),
        "joint": Recipe(
            **common,
            **tuning,
            matrices=[48],
            crop=32,
            joint={**steps, "matrices": [48 if quick else 96], "guided": True, "ending": 2},
        ),
        "group": Recipe(**common, **tuning, joint=none, group={**movies, "iterations": 2, "distil": 0.5}),
        "causal": Recipe(**common, **tuning, joint=none, causal=movies),
        "volume": Recipe(
            **common,
            **tuning,
            joint=none,
            volume={"steps": steps["steps"], "sizes": [(16, 16, 16) if quick else (32, 32, 32)]},
        ),
    }
    scans = {"matrix": 48, "coils": (2, 4), "spokes": (10, 20)}
    for method in ("ir2d2-paper", "r2d2-net", "nc-pdnet", "dds"):
        design = dict(_design(method))
        recipes[method] = PaperRecipe(
            **common, **design, steps=2, batch=2, simulation=scans, iterations=1 if method == "dds" else 2
        )
    return recipes


def _image_folder(folder, rng):
    folder.mkdir()
    np.savez(folder / "drawn.npz", slices=[drawn(128, rng) for _ in range(4)])
    entries = [{"file": "drawn.npz", "split": split} for split in ("train", "validation")]
    (folder / "manifest.json").write_text(json.dumps(entries))
    return folder


def _design(method):
    small = {"width": 8, "levels": 2, "blocks": 1, "body_width": 8}
    return Design(
        method=method,
        image=Backbone(kind=REGISTRY[method].backbones[-1], **small),
        maps=Backbone(kind="unet", **small),
    )


def _weights(folder):
    """Each method's file, in `folder`: a link to the shipped one if it is there, and else random weights."""
    if "ir2d2_weights" not in sys.modules and not importlib.util.find_spec("ir2d2_weights"):  # not installed
        sys.modules["ir2d2_weights"] = importlib.import_module("weights")
    files = {
        method: folder / f"{method}{WEIGHTS_SUFFIX}" for method, record in REGISTRY.items() if record.networks
    }
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        for method, path in files.items():
            if method == "ir2d2":
                shape = Architecture(
                    joint=True,
                    guided=True,
                    cg_steps=2,
                    ending=8,
                    group_iterations=5,
                    causal=True,
                    volume_iterations=6,
                )
                networks, families = SeriesNetworks(shape, 6), list(FAMILIES)
            else:
                networks, families = (
                    PaperNetworks(_design(method), 1 if REGISTRY[method].form == "single" else 2),
                    [],
                )
            for name, weight in networks.named_parameters():
                if name.endswith("tail.weight"):  # Small, or the series would reject every update.
                    weight.normal_(std=1e-4)
            save_networks(networks, path, "{}", families=families)
    absent = {path.name for path in folder.iterdir() if not (weights_folder() / path.name).exists()}
    together = {f"ir2d2{WEIGHTS_SUFFIX}", f"ir2d2.ending{WEIGHTS_SUFFIX}"}  # An ending fits one series only.
    absent |= together if absent & together else set()
    for path in [each for each in folder.iterdir() if each.name not in absent]:
        path.unlink()
        path.symlink_to(weights_folder() / path.name)
    return files, sorted(absent)
