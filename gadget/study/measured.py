"""The groups of a study's scans, as `adapt` learns from them."""

import random
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from gadget.events import Notice
from gadget.mrd.frames.groups import Group, groups
from gadget.offline import FileScan
from gadget.quantify import Quantifier
from gadget.settings import Settings
from gadget.study.coordinates import coordinates_beside
from ir2d2_core.errors import InputError
from ir2d2_core.training import MeasuredGroup

MOST_BYTES = 2 << 30
"""Of all scans' samples together, since they stay in memory."""


def measured_groups(
    path: Path,
    settings: Settings,
    most_bytes: int,
    warn: Callable[[str], None],
    *,
    noise: Path | None,
    trajectory: Path | None,
    matrix: int | None,
) -> list[MeasuredGroup]:
    """A scan's groups, or an even sample of them that fits into `most_bytes`.

    Raises:
        Ir2d2Error: the scan cannot be read, or none of its groups has anything to teach.
    """
    kept: list[MeasuredGroup] = []
    rng, count, reason = random.Random(0), 0, "It holds no frame."
    coordinates = trajectory or coordinates_beside(path)
    with FileScan(path, settings, noise=noise, trajectory=coordinates, matrix=matrix) as scan:
        for text in scan.warnings:
            warn(text)
        for group in _groups(scan, warn):
            try:
                measured = _measured(group, scan.settings)
            except InputError as error:
                reason = str(error)
                continue
            count += 1
            if not kept or sum(each.nbytes for each in (*kept, measured)) <= most_bytes:
                kept.append(measured)
            elif (place := rng.randrange(count)) < len(kept):
                kept[place] = measured
    if not kept:
        raise InputError(reason)
    return kept


def _groups(scan: FileScan, warn: Callable[[str], None]) -> Iterator[Group]:
    cutter = Quantifier(scan.header, scan.settings)
    lines = cutter.lines(scan.reader.acquisitions())
    with closing(groups(cutter.header, lines, cutter.settings, scan.noise, scan.reader.waveforms)) as items:
        for item in items:
            if isinstance(item, Group):
                yield item
            elif isinstance(item, Notice) and item.level != "info":
                warn(item.text)


def _measured(group: Group, settings: Settings) -> MeasuredGroup:
    names = "joint", "extent", "virtual_coils", "initial_maps", "update_conditions"
    options: dict[str, Any] = {name: getattr(settings, name) for name in names}
    return MeasuredGroup.of(
        [each.kspace for each in group.frames],
        [each.trajectory for each in group.frames],
        group.matrix,
        patterns=None if group.frames[0].patterns is None else [each.patterns for each in group.frames],
        noise_covariance=group.noise_covariance,
        calibration=group.calibration,
        device=settings.device,
        **options,
    )
