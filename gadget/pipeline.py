"""Acquisitions in, images out: the one way through that files, clients and Gadgetron all take."""

import math
import threading
from collections import deque
from collections.abc import Generator, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import closing
from dataclasses import replace
from functools import partial
from queue import SimpleQueue
from typing import Any, TypeVar

import ismrmrd

import ir2d2_core
from gadget import limits, look, workers
from gadget.batches import Batcher
from gadget.devices import DEVICES, trial_scan
from gadget.events import Event, Notice, Pause
from gadget.mrd.frames.gating import Waveforms
from gadget.mrd.frames.groups import Group, groups
from gadget.mrd.header import Header
from gadget.mrd.noise import NoiseScan
from gadget.quantify import Quantifier
from gadget.settings import Settings
from gadget.solver import Solved, core_options, events_of, solve, solve_batch
from ir2d2_core import PhaseReference

Value = TypeVar("Value")
Lines = Iterable[ismrmrd.Acquisition | Pause]

_REPORTED = (
    "trajectory",
    "trajectory_units",
    "oversampling",
    "fourier_sign",
    "gradient_delays",
    "noise",
    "multiband_factor",
    "multiband_spacing",
    "patterns",
)
# A warm start is from the frame before last, so that two frames run at once: a small frame gains little
# from a second core. The number is fixed, or the images would depend on the machine.
_LANES = 2
_MOVIE_FRAMES = 10
_ANCHOR_FRAMES = 8  # So often a live movie returns to the slice's phase, or small errors would add up.


def run(
    header: Header,
    acquisitions: Lines,
    settings: Settings,
    *,
    noise: NoiseScan | None = None,
    explain: bool = False,
    waveforms: Waveforms = tuple,
) -> Generator[Event, None, None]:
    """Yield a scan's events in order, while `acquisitions` is still being read on another thread.

    Raises `Ir2d2Error` if the scan cannot go on, or whatever `acquisitions` raises, in both cases after
    the frames in hand. `noise` is a separate noise measurement. With `explain`, the first frames come
    with their diagnostics. `waveforms` gives the ECG, if gating needs it.
    """
    quantifier = Quantifier(header, look.wanted_for(settings))
    scheduler, lines = (
        _Scheduler(quantifier.header, quantifier.settings, explain),
        quantifier.lines(acquisitions),
    )
    threading.Thread(
        target=scheduler.feed, args=(lines, noise, waveforms), name="ir2d2-intake", daemon=True
    ).start()
    try:
        yield from look.finished(quantifier.mapped(scheduler.events()), header, settings.output)
    finally:
        scheduler.abandon()


def warm_up(settings: Settings) -> str | None:
    """Try the device and load the weights, so that the first real frame does not wait for them.

    Raises what every frame would. Returns a warning if the CPU has to stand in for a GPU.
    """

    def job() -> str | None:
        kspace, trajectory, matrix = trial_scan()
        for device in DEVICES.usable(settings.device):
            options: dict[str, Any] = core_options(settings) | {
                "device": device,
                "virtual_coils": None,
                "initial_maps": "espirit",
                "uncertainty": settings.has_expected_errors,
                "cpu_fallback": settings.device == "auto",
            }
            ir2d2_core.reconstruct(kspace, trajectory, matrix, **options)
            if settings.joint in ("auto", "causal"):
                ir2d2_core.reconstruct_frames(
                    [kspace] * 4, trajectory, matrix, joint=settings.joint, **options
                )
        return DEVICES.known(settings.device)[1]

    return workers.submit(job).result()


class _Scheduler:
    """Links the reading thread, which takes all decisions in data order, to the one that collects."""

    def __init__(self, header: Header, settings: Settings, explain: bool) -> None:
        self._header, self._settings, self._explain = header, settings, explain
        self._queue: SimpleQueue[Event | Future[Solved] | BaseException | None] = SimpleQueue()
        self._room = threading.Semaphore(limits.GROUPS_IN_HAND)
        self._places: deque[int] = deque()  # How much of the room each group in hand takes.
        self._abandoned = threading.Event()
        self._submitted, self._batcher = 0, Batcher(self._send)
        self._live = workers.LiveLine()
        self._steps: deque[str] = deque(maxlen=1)  # What a volume's solver has said last.
        self._latest: dict[Hashable, deque[Future[Solved]]] = {}
        # For each slice, its phase and a sign that all its groups so far have been brought to that phase.
        self._phases: dict[Hashable, tuple[PhaseReference, Future[None]]] = {}

    def events(self) -> Iterator[Event]:
        said: set[str] = set()
        while (item := self._queue.get()) is not None:
            if isinstance(item, BaseException):
                raise item
            if isinstance(item, Future):
                while wait([item], limits.PROGRESS_SECONDS).not_done and not item.done():
                    if self._steps:
                        yield Notice("info", f"Solving {self._steps.pop()}.")
                yield from (Notice("warning", text) for text in item.result().shortfalls if text not in said)
                said.update(item.result().shortfalls)
                yield from events_of(item.result(), self._settings)
                self._room.release(self._places.popleft())
            else:
                yield item

    def abandon(self) -> None:
        self._abandoned.set()
        self._room.release()
        while not self._queue.empty():
            if isinstance(item := self._queue.get(), Future):
                item.cancel()

    def feed(self, acquisitions: Lines, noise: NoiseScan | None, waveforms: Waveforms) -> None:
        lines = self._while_wanted(acquisitions)
        try:
            try:
                with closing(groups(self._header, lines, self._settings, noise, waveforms)) as items:
                    for item in items:
                        self._check_wanted()
                        self._batcher.add(item, isinstance(item, Group) and self._may_share_a_gpu(item))
            finally:
                self._batcher.flush()
            self._queue.put(None)
        except BaseException as error:
            self._queue.put(error)
        finally:
            self._live.close()

    def _while_wanted(self, acquisitions: Lines) -> Lines:
        for acquisition in acquisitions:
            yield acquisition
            self._check_wanted()
            if isinstance(acquisition, Pause):
                self._batcher.flush()
            self._batcher.flush_if_late()

    def _check_wanted(self) -> None:
        if self._abandoned.is_set():
            raise CancelledError

    def _may_share_a_gpu(self, group: Group) -> bool:
        settings = self._settings
        return not (settings.is_live or self._explains(group)) and DEVICES.expects_a_gpu(settings.device)

    def _explains(self, group: Group) -> bool:
        return self._explain and group.frames[0].number <= limits.FRAMES_EXPLAINED and not group.grid.nz

    def _send(self, items: list[Group | Event]) -> None:
        """Groups that come together are one batch."""
        self._check_wanted()
        slices = [each for each in items if isinstance(each, Group)]
        batch = (
            workers.submit(partial(solve_batch, slices, self._settings)).result() if len(slices) > 1 else {}
        )
        for item in items:
            if isinstance(item, Group):
                self._submit(item, batch.pop(item, None))
            else:
                self._queue.put(item)

    def _submit(self, group: Group, made: Solved | None) -> None:
        """A group that a batch has `made` needs only its phase."""
        first, settings = group.frames[0], self._settings
        if not self._submitted:
            facts = first.findings.facts
            found = (
                f"{n.replace('_', ' ')}: {facts[n].value} ({facts[n].source})"
                for n in _REPORTED
                if n in facts
            )
            self._queue.put(Notice("info", "Assuming " + "; ".join(found) + "."))
        self._submitted += 1
        shape = (len(first.kspace), *group.matrix)
        place, movie = (first.key.place, shape), (first.key._replace(phase=0, repetition=0), shape)
        lanes = _LANES if settings.warm_start else 1
        before = self._latest.get(movie, deque(maxlen=lanes))
        start = before[0] if len(before) == lanes else None
        if settings.joint == "causal" and len(before) < lanes and not self._is_movie(first.key.encoding):
            # A causal series starts from a rough image, to be on time. This frame may be the only one.
            settings = settings.model_copy(update={"joint": "maps"})
        reference, turn = self._phases.get(place) or (PhaseReference(), None)
        is_anchor = (first.key.phase + first.key.repetition) % _ANCHOR_FRAMES < _LANES
        explain, progress = self._explains(group), self._steps.append if group.grid.nz else None

        def job() -> Solved:
            previous = next(iter(start.result().results), None) if start else None
            solved = made or solve(group, settings, previous, explain, progress)
            if settings.joint == "off":
                return solved
            if previous is not None and settings.joint == "causal" and not is_anchor:
                return solved  # It has the phase of the frame that it started from.
            if turn:  # The jobs before began earlier, so this cannot wait for ever.
                turn.result()
            return replace(solved, windows=[reference.aligned(each) for each in solved.windows])

        pixels = len(group.frames) * math.prod(group.matrix)
        self._places.append(
            min(math.ceil(pixels / limits.GROUP_PIXELS / workers.breadth()), limits.GROUPS_IN_HAND)
        )
        is_large = self._places[-1] > limits.GROUPS_IN_HAND // 2  # No other runs beside it.
        for _ in range(self._places[-1]):
            self._room.acquire()
            self._check_wanted()
        side_by_side = 1 if is_large else self._side_by_side(bool(first.slices))
        is_live = self._settings.is_live
        future = self._live.submit(job, side_by_side, start) if is_live else workers.submit(job, side_by_side)
        self._queue.put(future)
        _remember(self._phases, place, (reference, _after(future, turn)), limits.PHASE_REFERENCES)
        if is_live:
            before.append(future)
            _remember(self._latest, movie, before, limits.WARM_STARTS)

    def _is_movie(self, encoding: int) -> bool:
        """Whether the header or the settings promise so many frames that the first few matter little."""
        return (
            bool(self._settings.spokes_per_frame) or self._header.encodings[encoding].times >= _MOVIE_FRAMES
        )

    def _side_by_side(self, is_multiband: bool) -> int:
        """A slice that took every core would keep the next, which is moments behind it, waiting."""
        first = self._header.encodings[0]
        promised = first.slices.count * (1 if is_multiband else first.partitions.count)
        # In a live scan, the reading needs a core too.
        return _LANES if self._settings.is_live or self._submitted < promised else 1


def _after(last: Future[Any], others: Future[None] | None) -> Future[None]:
    """It is done once both are, however they end."""
    both: Future[None] = Future()
    # A callback that named `last` would keep its images until the garbage collector next runs.
    last.add_done_callback(lambda done: (others or done).add_done_callback(lambda _: both.set_result(None)))
    return both


def _remember(memory: dict[Any, Value], key: Hashable, value: Value, most: int) -> None:
    """Beyond `most` entries, the one that was set longest ago is forgotten."""
    memory.pop(key, None)
    memory[key] = value
    if len(memory) > most:
        del memory[next(iter(memory))]
