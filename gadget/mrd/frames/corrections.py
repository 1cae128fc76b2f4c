"""Put the frames of a window through the core's corrections, and record what these found."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

import ir2d2_core
from gadget.mrd.findings import Findings
from gadget.mrd.frames.planner import PlannedFrame
from gadget.mrd.frames.stack_volume import is_better_as_a_volume, stack_as_a_volume
from gadget.settings import Settings

Delays = tuple[float, float, float]

_SAME_DELAY = 0.02  # samples
_FRAMES_BETWEEN = 7


class _SteadyDelays:
    """Once two estimates in a row agree, the next few live frames of their series take the last one."""

    def __init__(self) -> None:
        self._latest: dict[Hashable, Delays] = {}
        self._uses: dict[Hashable, int] = {}

    def delays(self, series: Hashable) -> Delays | None:
        """For the next frame, unless they must be estimated."""
        if not self._uses.get(series):
            return None
        self._uses[series] -= 1
        return self._latest[series]

    def found(self, series: Hashable, delays: Delays) -> None:
        if series in self._latest and np.allclose(delays, self._latest[series], 0, _SAME_DELAY):
            self._uses[series] = _FRAMES_BETWEEN
        self._latest[series] = delays


class Corrector:
    """Serves the windows of one scan."""

    def __init__(self, settings: Settings) -> None:
        self._choice, self._shows_phase = settings.trajectory, settings.output.complex
        self._settings = settings
        self._seen: set[Hashable] = set()
        self._steady = _SteadyDelays()

    def corrected(self, window: list[PlannedFrame]) -> list[PlannedFrame]:
        """The frames with their spokes where they were played, and a stack as a volume or on common spokes.

        The `window` is emptied, so that its data and their corrected copy are not both in memory.
        """
        _leave_out_failed_channels(window)
        by_contrast, keys = defaultdict(list), [frame.key for frame in window]
        while window:
            by_contrast[window[0].key.contrast].append(window.pop(0))
        done = {frame.key: frame for frames in by_contrast.values() for frame in self._echo(frames)}
        window = [done.pop(key) for key in keys]
        finished = stack_as_a_volume if is_better_as_a_volume(window, self._settings) else _on_common_spokes
        return [finished(window.pop(0)) for _ in keys]

    def _echo(self, frames: list[PlannedFrame]) -> list[PlannedFrame]:
        """Frames of one contrast share their delays, which a stack shows best in its strongest partition."""
        shown = [f.only(f.patterns.members(f.patterns.strongest)) if f.patterns else f for f in frames]
        series = frames[0].key.place, frames[0].key.contrast
        known = self._choice.delays or self._steady.delays(series)
        result = self._correct([(frame, frame.strongest) for frame in shown], known)
        del shown
        if known is None and self._settings.is_live and not result.skipped:
            self._steady.found(series, result.delays)
        for frame in frames:
            _note_delays(result, self._choice.delays, frame)
        if len(frames[0].kspace) > 1:
            return [self._stack(frames.pop(0), result.delays) for _ in range(len(frames))]
        if frames[0].patterns:
            return self._multiband(frames, result.delays)
        is_lost = result.is_scattered and (series in self._seen or not result.is_linked)
        self._seen.add(series)
        for frame, phases in zip(frames, result.phases, strict=True):
            self._note_phases(phases, frame.findings)
            if is_lost and self._shows_phase:
                frame.findings.warn(
                    "Most spokes had a phase of their own, which is removed. The phase between frames may "
                    "have gone with it; the magnitude is not affected."
                )
        return [
            replace(frame, kspace=kspace[None], trajectory=trajectory[None])
            for frame, kspace, trajectory in zip(frames, result.kspace, result.trajectory, strict=True)
        ]

    def _stack(self, frame: PlannedFrame, delays: Delays) -> PlannedFrame:
        result = self._correct([(frame, place) for place in range(len(frame.kspace))], delays)
        self._note_phases(np.concatenate(result.phases), frame.findings)
        if not result.is_linked:
            frame.findings.warn(
                "Most spokes have a phase of their own, and the data do not show it between partitions, so "
                "the slices may be mixed up. Let the receiver follow the phase of the pulses."
            )
        points = (
            np.stack(result.trajectory)
            if len(frame.trajectory) > 1
            else result.trajectory[frame.strongest][None]
        )
        removed = None if frame.is_joined else np.stack(result.phases)
        return replace(frame, kspace=np.stack(result.kspace), trajectory=points, removed_phases=removed)

    def _multiband(self, frames: list[PlannedFrame], delays: Delays) -> list[PlannedFrame]:
        """Each pattern is corrected as a frame of its own, and so keeps the phase of most of its spokes."""
        parts = [(f, f.patterns.members(p)) for f in frames if f.patterns for p in range(f.patterns.factor)]
        patterns = [(frame.only(members), 0) for frame, members in parts]
        result = self._correct(patterns, delays)
        if is_scattered := result.is_scattered:
            result = self._correct(patterns, delays, phases=False)
        done = {f: replace(f, kspace=f.kspace.copy(), trajectory=f.trajectory.copy()) for f in frames}
        for (frame, members), kspace, points in zip(parts, result.kspace, result.trajectory, strict=True):
            rows, columns = frame.samples_of(members)
            done[frame].kspace[0][:, rows, columns], done[frame].trajectory[0][rows, columns] = kspace, points
        for frame in frames:
            own = [phases for (each, _), phases in zip(parts, result.phases, strict=True) if each is frame]
            self._note_phases(np.concatenate(own), frame.findings)
            if is_scattered:
                frame.findings.warn(
                    "Most spokes have a phase of their own, which cannot be told from their pattern's, so "
                    "the slices may be mixed up. Let the receiver follow the phase of the pulses."
                )
        return list(done.values())

    def _correct(
        self,
        partitions: list[tuple[PlannedFrame, int]],
        delays: Delays | None,
        phases: bool = True,
    ) -> "ir2d2_core.CorrectedTrajectory":
        grid = partitions[0][0].grid
        return ir2d2_core.correct_trajectory(
            [frame.kspace[place] for frame, place in partitions],
            [frame.trajectory[place % len(frame.trajectory)] for frame, place in partitions],
            grid.nx,
            delays=delays,
            phases=phases and self._choice.spoke_phases,
            shift=grid.in_fovs(self._choice.shift),
            lengths=[frame.lengths for frame, _ in partitions],
        )

    def _note_phases(self, phases: np.ndarray, findings: Findings) -> None:
        if not self._choice.spoke_phases:
            findings.note("spoke_phases", "not corrected", "set")
        else:
            size = np.sqrt(np.mean(np.square(phases)))
            findings.note("spoke_phases", f"{size:.2f} rad removed (rms)" if size else "none", "detected")


def _on_common_spokes(frame: PlannedFrame) -> PlannedFrame:
    if len(frame.trajectory) == 1:
        return frame
    points = [frame.grid.per_axis(each) for each in frame.trajectory]
    kspace = ir2d2_core.align_partitions(
        frame.kspace, points, frame.grid.matrix, frame.strongest, kz=frame.slab.kz, slices=frame.slab.size
    )
    return replace(frame, kspace=kspace, trajectory=frame.trajectory[frame.strongest][None])


def _leave_out_failed_channels(window: list[PlannedFrame]) -> None:
    """The frames share their maps, so a channel that fails in one is zeroed in all, in place."""
    failures = [frame.failure for frame in window if frame.failure]
    if not failures:
        return
    failure = max(failures, key=lambda each: len(each.channels))
    for frame in window:
        frame.kspace[:, failure.channels] = 0
        if frame.calibration:
            frame.calibration[0][failure.channels] = 0
        failure.tell(frame.findings)


def _note_delays(
    result: "ir2d2_core.CorrectedTrajectory", chosen: Delays | None, frame: PlannedFrame
) -> None:
    findings, names = frame.findings, "x, y, z" if frame.grid.nz else "xx, yy, xy"
    if chosen is not None and not any(chosen):
        findings.note("gradient_delays", "not corrected", "set")
    elif result.skipped:
        findings.note("gradient_delays", f"not corrected: {result.skipped}", "default")
        if chosen is not None:
            findings.warn(f"trajectory.delays is ignored: the readouts are {result.skipped}.")
    else:
        text = ", ".join(f"{each:.2f}" for each in result.delays) + f" samples ({names})"
        findings.note(
            "gradient_delays", text if any(result.delays) else "none", "detected" if chosen is None else "set"
        )
