"""One problem through the core, and its result as images."""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import ir2d2_core
from gadget.events import Event, FrameImages, Notice, Workings
from gadget.mrd.findings import Findings, Source
from gadget.mrd.frames.planner import Problem
from gadget.mrd.images import COMPLEX_SERIES, MAGNITUDE_SERIES, MAPS_SERIES, make_image
from gadget.settings import Settings
from ir2d2_core.errors import Ir2d2Error, WeightsError

if TYPE_CHECKING:
    from ir2d2_core import Reconstruction

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Slot:
    """Where a frame's images go."""

    number: int
    replaces: bool
    explained: bool  # The frame's workings are wanted too.


@dataclass(frozen=True)
class Outcome:
    events: list[Event]
    result: Reconstruction | None = None


def core_options(settings: Settings) -> dict[str, Any]:
    names = ("method", "weights", "device", "iterations", "virtual_coils", "extent", "initial_maps")
    return {name: getattr(settings, name) for name in (*names, "update_conditions")}


def solve(problem: Problem, slot: Slot, settings: Settings, previous: Reconstruction | None) -> Outcome:
    """Reconstruct a frame. Its failure is a notice, unless every other frame would fail too."""
    began = time.perf_counter()
    try:
        result = _reconstruct(problem, settings, previous=previous, keep_iterates=slot.explained)
    except WeightsError:
        raise
    except Exception as error:
        logger.debug("Frame %d failed", slot.number, exc_info=True)
        reason = str(error) if isinstance(error, Ir2d2Error) else f"{type(error).__name__}: {error}"
        return Outcome([Notice("error", f"No image for {problem.key}. {reason}")])

    image = result.image.cpu().numpy()[None]
    series = {MAGNITUDE_SERIES: np.abs(image)}
    if settings.output.maps:
        series[MAPS_SERIES] = result.maps.cpu().numpy()
    if settings.output.complex:
        series[COMPLEX_SERIES] = image
    solved = _findings(result, settings)
    findings = Findings(problem.findings.facts | solved.facts, problem.findings.warnings + solved.warnings)
    images = [make_image(pixels, index, slot.number, problem, findings) for index, pixels in series.items()]
    events: list[Event] = [Notice("warning", f"Frame {slot.number}: {text}") for text in solved.warnings]
    for item in images if solved.warnings else ():
        item.meta["ImageComments"] = " ".join(solved.warnings)
    summary = _summary(problem, slot, result, time.perf_counter() - began)
    try:
        workings = _workings(problem, settings, result) if slot.explained else None
    except Exception as error:  # The image itself is made, and must not be lost.
        workings = None
        events.append(Notice("warning", f"Frame {slot.number} has no gridding for the report: {error}"))
    events.append(FrameImages(slot.number, images, slot.replaces, summary, workings))
    return Outcome(events, result if settings.warm_start else None)


def _reconstruct(problem: Problem, settings: Settings, **changes: Any) -> Reconstruction:
    return ir2d2_core.reconstruct(
        problem.kspace,
        problem.trajectory,
        (problem.grid.ny, problem.grid.nx),
        noise_covariance=problem.noise_covariance,
        calibration=problem.calibration,
        **core_options(settings) | changes,
    )


def _workings(problem: Problem, settings: Settings, result: Reconstruction) -> Workings:
    start = _reconstruct(problem, settings, method="gridding", weights=None, iterations=None)
    return Workings(
        result.image.abs().cpu().numpy(),
        start.image.abs().cpu().numpy(),
        start.maps.cpu().numpy(),
        [] if result.iterates is None else list(result.iterates.abs().cpu().numpy()),
        problem.trajectory,
        result.timings,
    )


def _findings(result: Reconstruction, settings: Settings) -> Findings:
    findings = Findings()
    usual: Source = "default" if settings.method == Settings().method else "set"
    findings.note("method", result.method, "detected" if result.fallback else usual)
    if result.fallback:
        findings.note("fallback", result.fallback, "detected")
        findings.warn(f"{result.method} stood in for {settings.method}: {result.fallback}")
    if result.warning:
        findings.warn(result.warning)
    findings.note("solved_grid", "{1} x {0}".format(*result.grid), "set" if settings.extent else "detected")
    findings.note("virtual_coils", result.virtual_coils, "set" if settings.virtual_coils else "default")
    findings.note("noise_level", f"{result.noise_level:.3g}", "detected")
    if steps := result.history:
        findings.note("misfit", f"{result.misfit:.3g}", "detected")
        words = ("rejected", "accepted")
        # The first iteration has no image to fit maps to.
        map_updates = [
            words[s.maps_accepted] if n or s.maps_accepted else "none" for n, s in enumerate(steps)
        ]
        findings.note("image_residuals", " ".join(f"{s.image_residual:.3g}" for s in steps), "detected")
        findings.note("image_updates", " ".join(words[s.image_accepted] for s in steps), "detected")
        findings.note("map_residuals", " ".join(f"{s.map_residual:.3g}" for s in steps), "detected")
        findings.note("map_updates", " ".join(map_updates), "detected")
    return findings


def _summary(problem: Problem, slot: Slot, result: Reconstruction, seconds: float) -> str:
    stages = ", ".join(f"{stage} {spent:.2f}" for stage, spent in result.timings.items())
    text = (
        f"Frame {slot.number} ({problem.key}; {problem.findings.facts['readouts'].value}): "
        f"{result.method} in {seconds:.2f} s ({stages})"
    )
    if result.history:
        last = result.history[-1]
        text += (
            f"; {len(result.history)} iterations, residuals: image {last.image_residual:.2g}, "
            f"maps {last.map_residual:.2g}; misfit {result.misfit:.2g}"
        )
    return text
