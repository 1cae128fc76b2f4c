"""One group through the core, and its results as images."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

import ir2d2_core
from gadget import limits
from gadget.devices import DEVICES
from gadget.events import Diagnostics, Event, FrameImages, Notice
from gadget.mrd.findings import Findings, Source
from gadget.mrd.frames.groups import Frame, Group
from gadget.mrd.images import images_of
from gadget.mrd.motion import Course
from gadget.provenance import program_version
from gadget.settings import Settings
from gadget.text import counted
from ir2d2_core.catalogue import DEFAULT_METHOD
from ir2d2_core.errors import Ir2d2Error, WeightsError

if TYPE_CHECKING:
    from ir2d2_core import GroupReconstruction, Reconstruction

logger = logging.getLogger(__name__)


_SPLIT = "A frame has no image, so the others were solved in shorter windows, at a cost in quality"


@dataclass(frozen=True, eq=False)
class Solved:
    """A group's frames that have a result, and the errors of the others. All tensors are on the host."""

    group: Group
    windows: list[GroupReconstruction]
    errors: list[Notice]
    gridded: list[Reconstruction] | Exception | None = None  # For a report, or why there is none.
    warnings: tuple[str, ...] = ()  # For every frame.

    @property
    def results(self) -> list[Reconstruction]:
        return [frame for window in self.windows for frame in window.frames]

    @property
    def shortfalls(self) -> list[str]:
        """Each way in which any of the images is less than was asked for."""
        return [
            *dict.fromkeys([*self.warnings, *(text for each in self.results for text in each.shortfalls)])
        ]


def core_options(settings: Settings) -> dict[str, Any]:
    names = ("method", "weights", "device", "iterations", "virtual_coils", "extent", "initial_maps")
    options = {
        name: getattr(settings, name)
        for name in (*names, "update_conditions", "denoise", "mirror_average", "motion")
    }
    return options | {"uncertainty": settings.output.uncertainty}


def solve(
    group: Group,
    settings: Settings,
    previous: Reconstruction | None,
    explain: bool,
    progress: Callable[[str], None] | None = None,
) -> Solved:
    """Reconstruct a group. A frame's failure is a notice, unless every other frame would fail too."""
    wanted = settings.device
    with DEVICES.for_a_group(wanted) as device:
        settings = settings.model_copy(update={"device": device})
        solved = _what_can_be(group, settings, previous=previous, keep_iterates=explain, progress=progress)
    if device != "cpu" and any(each.device == "cpu" for each in solved.results):
        DEVICES.recheck(device)
    is_split = bool(solved.errors) and settings.joint in ("auto", "maps")
    solved = replace(
        solved, warnings=tuple(filter(None, [DEVICES.known(wanted)[1], _SPLIT if is_split else None]))
    )
    if not (explain and solved.windows):
        return solved
    try:
        return replace(solved, gridded=_gridded(solved.group, settings))
    except Exception as error:  # The images themselves are made, and must not be lost.
        return replace(solved, gridded=error)


def solve_batch(groups: list[Group], settings: Settings) -> dict[Group, Solved]:
    """Lone slices of one kind at once. If any fails there is none, and each is left to `solve`."""
    every = replace(groups[0], frames=[each.frames[0] for each in groups], is_cycle=False, bins=1)
    solved = solve(every, settings.model_copy(update={"joint": "off"}), None, False)
    if solved.errors:
        return {}
    windows = (ir2d2_core.GroupReconstruction((result,)) for result in solved.results)
    return {group: replace(solved, group=group, windows=[next(windows)]) for group in groups}


def _what_can_be(group: Group, settings: Settings, **changes: Any) -> Solved:
    """The core stands in for devices and networks that fail. What is left are frames with unusable data."""
    try:
        return Solved(group, [_reconstruct(group, settings, **changes)], [])
    except WeightsError:
        raise
    except Exception as error:
        logger.debug("Frame %d or one of its group failed", group.frames[0].number, exc_info=True)
        reason = str(error) if isinstance(error, Ir2d2Error) else f"{type(error).__name__}: {error}"
    if len(group.frames) == 1:
        errors = [Notice("error", f"No image for {key}. {reason}") for key in _named(group)]
        return Solved(replace(group, frames=[]), [], errors)
    middle = len(group.frames) // 2  # Halving finds the frame at fault.
    first, second = (
        _what_can_be(replace(group, frames=part, is_cycle=False), settings, **changes)
        for part in (group.frames[:middle], group.frames[middle:])
    )
    made = replace(group, frames=first.group.frames + second.group.frames)
    return Solved(made, first.windows + second.windows, first.errors + second.errors)


def _named(group: Group) -> list[str]:
    """The images of its first frame, as a message names them."""
    first = group.frames[0]
    return [f"the volume from {first.key}"] if group.grid.nz else list(map(str, first.keys))


def _reconstruct(
    group: Group, settings: Settings, previous: Reconstruction | None = None, **changes: Any
) -> GroupReconstruction:
    kspace, trajectory = [each.kspace for each in group.frames], [each.trajectory for each in group.frames]
    matrix, patterns = group.matrix, [each.patterns for each in group.frames]
    options: dict[str, Any] = {"noise_covariance": group.noise_covariance, "calibration": group.calibration}
    options["pixel_size"], times = group.grid.pixel_mm, [each.times for each in group.frames]
    options |= core_options(settings) | changes | {"previous": previous, "cpu_fallback": True}
    if previous is not None and settings.joint != "causal":
        return ir2d2_core.GroupReconstruction(
            (
                ir2d2_core.reconstruct(
                    kspace[0], trajectory[0], matrix, patterns=patterns[0], times=times[0], **options
                ),
            )
        )
    options["patterns"] = None if patterns[0] is None else patterns
    options["times"] = None if any(each is None for each in times) else times
    options["bins"] = 1 if len(times) % group.bins else group.bins
    return ir2d2_core.reconstruct_frames(
        kspace, trajectory, matrix, joint=settings.joint, cyclic=group.is_cycle, **options
    )


def _gridded(group: Group, settings: Settings) -> list[Reconstruction]:
    """For the frames that a report explains: ESPIRiT's maps, and the image that ramp weights give."""
    import torch

    from ir2d2_core.diagnostics import ramp_gridding

    shown = replace(group, frames=[each for each in group.frames if each.number <= limits.FRAMES_EXPLAINED])
    plain: dict[str, Any] = {
        "method": "gridding",
        "weights": None,
        "iterations": None,
        "uncertainty": False,
        "motion": "off",
    }
    gridded = []
    for frame, result in zip(shown.frames, _reconstruct(shown, settings, **plain).frames, strict=True):
        for place, (_, own) in enumerate(_by_slice(frame, result)):
            kspace = torch.as_tensor(frame.demodulated(place), dtype=torch.complex64)
            image = ramp_gridding(kspace, torch.as_tensor(frame.trajectory).float(), own.maps)
            gridded.append(replace(own, image=image))
    return gridded


def _by_slice(frame: Frame, result: Reconstruction) -> list[tuple[Frame, Reconstruction]]:
    """Each image of a frame, with its part of the result."""

    def part(z: int) -> Reconstruction:
        arrays = {name: getattr(result, name) for name in ("image", "maps", "iterates", "uncertainty")}
        return replace(result, **{name: a[..., z, :, :] for name, a in arrays.items() if a is not None})

    return [(each, part(z)) for z, each in frame.slices] or [(frame, result)]


def events_of(solved: Solved, settings: Settings) -> Iterator[Event]:
    """Each frame's warnings and images. They are made one frame at a time, since maps are large."""
    yield from solved.errors
    if isinstance(solved.gridded, Exception):
        yield Notice(
            "warning",
            f"There is no gridding for the report in {solved.group.frames[0].key}: {solved.gridded}",
        )
    gridded = iter(solved.gridded if isinstance(solved.gridded, list) else ())
    for frame, result in zip(solved.group.frames, solved.results, strict=True):
        own = _findings(frame, result, settings)
        warnings = [*frame.findings.warnings, *solved.warnings, *result.shortfalls, *own.warnings]
        findings = Findings(frame.findings.facts | own.facts, warnings)
        yield from (Notice("warning", f"In {frame.key}: {text}") for text in own.warnings)
        if "motion" in own.facts:
            turn, shift = (own.facts[name].value for name in ("largest_turn", "largest_shift"))
            yield Notice("info", f"Corrected in {frame.key}: motion of up to {turn}° and {shift} mm.")
        is_explained = frame.number <= limits.FRAMES_EXPLAINED and isinstance(solved.gridded, list)
        for each, part in _by_slice(frame, result):
            images = images_of(part, settings, each, solved.group, findings)
            diagnostics = _diagnostics(each, part, next(gridded)) if is_explained else None
            yield FrameImages(each.number, images, _summary(each, part), diagnostics, solved.group.planned)


def _diagnostics(frame: Frame, result: Reconstruction, gridded: Reconstruction) -> Diagnostics:
    return Diagnostics(
        np.abs(result.image.numpy()),
        np.abs(gridded.image.numpy()),
        gridded.maps.numpy(),
        [] if result.iterates is None else list(np.abs(result.iterates.numpy())),
        frame.trajectory,
        result.timings,
    )


def _findings(frame: Frame, result: Reconstruction, settings: Settings) -> Findings:
    findings = Findings()
    usual: Source = "default" if settings.method == DEFAULT_METHOD else "set"
    findings.note("method", result.method, "detected" if result.fallback else usual)
    findings.note("version", program_version(), "default")
    if result.weights:
        findings.note("weights", result.weights, "set" if settings.weights else "default")
        findings.note("denoise", f"{settings.denoise:g}", "default" if settings.denoise == 1 else "set")
    if result.runs > 1:
        findings.note("mirror_average", counted(result.runs, "run"), "set")
    findings.note(
        "group", counted(result.group_size, "frame"), "default" if settings.joint == "auto" else "set"
    )
    findings.note("joint", result.joint, "default" if settings.joint == "auto" else "set")
    if result.fallback:
        findings.note("fallback", result.fallback, "detected")
    if result.regrouped:
        findings.note("regrouped", result.regrouped, "detected")
    if result.poses is not None:
        course = Course(
            result.poses.numpy()[slice(None) if frame.times is None else frame.times.argsort(kind="stable")]
        )
        source: Source = "set" if settings.motion == "rigid" else "detected"
        findings.note("motion", "corrected as rigid", source)
        for name, value in zip(("largest_turn", "largest_shift"), course.largest, strict=True):
            findings.note(name, f"{value:.2f}", "detected")
        findings.note("motion_course", course, "detected")
    if result.decay > 1:
        findings.note("signal_decay", f"by a factor of {result.decay:.2g}, allowed for", "detected")
    if result.warning:
        findings.warn(result.warning)
    findings.note(
        "solved_grid", " x ".join(map(str, result.grid[::-1])), "set" if settings.extent else "detected"
    )
    findings.note("virtual_coils", result.virtual_coils, "set" if settings.virtual_coils else "default")
    findings.note("noise_level", f"{result.noise_level:.3g}", "detected")
    if steps := result.history:
        findings.note("misfit", f"{result.misfit:.3g}", "detected")
        words = ("rejected", "accepted")
        map_updates = [words[s.maps_accepted] if s.maps_tried else "none" for s in steps]
        findings.note("image_residuals", " ".join(f"{s.image_residual:.3g}" for s in steps), "detected")
        findings.note("image_updates", " ".join(words[s.image_accepted] for s in steps), "detected")
        findings.note("map_residuals", " ".join(f"{s.map_residual:.3g}" for s in steps), "detected")
        findings.note("map_updates", " ".join(map_updates), "detected")
    return findings


def _summary(frame: Frame, result: Reconstruction) -> str:
    stages = ", ".join(f"{stage} {spent:.2f}" for stage, spent in result.timings.items())
    text = (
        f"Frame {frame.number} ({frame.key}; {frame.findings.facts['readouts'].value}): "
        f"{result.method} in {sum(result.timings.values()):.2f} s ({stages})"
    )
    if result.group_size > 1:
        text += f", as one of {result.group_size} frames"
    if result.history:
        last = result.history[-1]
        text += (
            f"; {len(result.history)} iterations, residuals: image {last.image_residual:.2g}, "
            f"maps {last.map_residual:.2g}; misfit {result.misfit:.2g}"
        )
    return text
