"""The paper's test protocol, with half the coils surface loops and half the phases realistic."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ir2d2_core.evaluation.metrics import map_error, psnr, ssim
from ir2d2_core.reconstruction import reconstruct
from ir2d2_core.simulation.images import ImageSet
from ir2d2_core.simulation.scans import Scan, protocol_scan

SPOKES = (12, 16, 24, 32, 48, 64)


@dataclass(frozen=True)
class Score:
    """How one reconstruction did."""

    psnr: float
    ssim: float
    map_error: float
    seconds: float


def protocol_scans(
    images: ImageSet, count: int, matrix: int = 192, spokes: int | None = None
) -> Iterator[Scan]:
    """The same `count` scans on every call. Each 24 hold every mix of spokes, coils and phase once.

    With `spokes`, all have that many.
    """
    for number in range(count):
        kind = number // len(SPOKES) + number % len(SPOKES)
        yield protocol_scan(
            images[(2 * number + 1) * len(images) // (2 * count)],
            np.random.default_rng(number),
            matrix=matrix,
            spokes=spokes or SPOKES[number % len(SPOKES)],
            loops=kind % 2 == 1,
            hard_phase=kind % 4 >= 2,
        )


def score(scan: Scan, **options: Any) -> Score:
    """Reconstruct a scan with the `options` of `reconstruct`, and compare with its truth."""
    begun = time.perf_counter()
    result = reconstruct(scan.kspace, scan.trajectory, scan.image.shape, **options)
    seconds = time.perf_counter() - begun
    if result.fallback:
        raise RuntimeError(f"the networks failed, so there is nothing to score: {result.fallback}")
    image, maps = result.image.cpu(), result.maps.cpu()
    return Score(
        psnr(image, scan.image), ssim(image, scan.image), map_error(maps, scan.maps, scan.image), seconds
    )
