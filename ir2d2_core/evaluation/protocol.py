"""The paper's test protocol: as published, and with half the coils loops and half the phases realistic."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ir2d2_core.evaluation.metrics import map_error, psnr, ssim
from ir2d2_core.reconstruction import reconstruct
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.scans import SimulatedScan, protocol_scan

SPOKES = (12, 16, 24, 32, 48, 64)


@dataclass(frozen=True)
class Score:
    """How one reconstruction did."""

    psnr: float
    ssim: float
    map_error: float


def protocol_scans(
    images: ImageSet, count: int, matrix: int = 192, spokes: int | None = None
) -> Iterator[SimulatedScan]:
    """The same `count` scans on every call. Each 24 hold every mix of spokes, coils and phase once.

    With `spokes`, all have that many.
    """
    for number in range(count):
        kind = number // len(SPOKES) + number % len(SPOKES)
        yield protocol_scan(
            images.with_phase(evenly_through(number, count, images)),
            np.random.default_rng(number),
            matrix=matrix,
            spokes=spokes or SPOKES[number % len(SPOKES)],
            loops=kind % 2 == 1,
            hard_phase=kind % 4 >= 2,
        )


def paper_scans(images: ImageSet, count: int, matrix: int = 192) -> Iterator[SimulatedScan]:
    """As published: birdcage coils, and each image at every number of spokes."""
    for number in range(count):
        image = images.with_phase(
            evenly_through(number // len(SPOKES), math.ceil(count / len(SPOKES)), images)
        )
        yield protocol_scan(
            image, np.random.default_rng(number), matrix=matrix, spokes=SPOKES[number % len(SPOKES)]
        )


def evenly_through(number: int, count: int, images: ImageSet) -> int:
    """The index of one of `count` images that lie evenly through the set."""
    return (2 * number + 1) * len(images) // (2 * count)


def score(scan: SimulatedScan, **options: Any) -> Score:
    """Reconstruct a scan with the `options` of `reconstruct`, and compare with its truth."""
    result = reconstruct(scan.kspace, scan.trajectory, scan.image.shape, **options)
    if result.fallback:
        raise RuntimeError(f"the networks failed, so there is nothing to score: {result.fallback}")
    image, maps = result.image.cpu(), result.maps.cpu()
    return Score(psnr(image, scan.image), ssim(image, scan.image), map_error(maps, scan.maps, scan.image))
