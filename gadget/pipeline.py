"""Acquisitions in, images out: the one way through that files, clients and Gadgetron all take."""

import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import closing
from dataclasses import replace
from functools import partial
from queue import SimpleQueue

import ismrmrd
import numpy as np

import ir2d2_core
from gadget import limits, workers
from gadget.events import Event, FrameImages, Notice
from gadget.mrd.frames.intake import problems
from gadget.mrd.frames.keys import FrameKey
from gadget.mrd.frames.planner import Problem
from gadget.mrd.header import Header
from gadget.mrd.images import SeriesLayout
from gadget.mrd.noise import NoiseScan
from gadget.settings import Settings
from gadget.solver import Outcome, Slot, core_options, solve
from ir2d2_core.errors import InputError

_REPORTED = ("trajectory", "trajectory_units", "oversampling", "fourier_sign", "gradient_delays", "noise")
# A warm start is from the frame before last, so that two frames run at once: a small frame gains little
# from a second core. The number is fixed, or the images would depend on the machine.
_LANES = 2


def run(
    header: Header,
    acquisitions: Iterable[ismrmrd.Acquisition],
    settings: Settings,
    *,
    noise: NoiseScan | None = None,
    explain: bool = False,
) -> Generator[Event, None, None]:
    """Yield a scan's events in order, while `acquisitions` is still being read on another thread.

    Raises `Ir2d2Error` if the scan cannot go on, or whatever `acquisitions` raises, in both cases after
    the frames in hand. `noise` is a separate noise measurement. With `explain`, the first frames come
    with their workings.
    """
    scan = _Scan(header, settings, explain)
    threading.Thread(target=scan.feed, args=(acquisitions, noise), name="ir2d2-intake", daemon=True).start()
    try:
        yield from scan.events()
    finally:
        scan.abandon()


def warm_up(settings: Settings) -> None:
    """Load the libraries and the weights, so that the first real frame does not wait for them."""
    size, spokes = 32, 16
    angles = np.arange(spokes) * np.pi / spokes
    radii = np.arange(-size, size) / 2
    trajectory = radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)[:, None]
    # A blob, which two coils see a little to either side.
    kspace = np.exp(-np.square(radii) / 8 + np.multiply.outer([0.2j, -0.2j], trajectory[..., 0]))
    arrays = kspace.astype(np.complex64), trajectory.astype(np.float32)
    options = core_options(settings)
    options.update(virtual_coils=None, initial_maps="espirit")
    workers.submit(lambda: ir2d2_core.reconstruct(*arrays, size, **options)).result()


class _Scan:
    """Links the reading thread, which takes all decisions in data order, to the one that collects."""

    def __init__(self, header: Header, settings: Settings, explain: bool) -> None:
        self._header, self._settings, self._explain = header, settings, explain
        self._queue: SimpleQueue[Event | Future[Outcome] | BaseException | None] = SimpleQueue()
        self._room = threading.Semaphore(limits.FRAMES_IN_HAND)
        self._abandoned = threading.Event()
        self._numbers: dict[FrameKey, int] = {}
        self._latest: dict[tuple[object, ...], deque[Future[Outcome]]] = {}

    def events(self) -> Iterator[Event]:
        layout = SeriesLayout(self._header, for_scanner=self._settings.output.style == "scanner")
        while (item := self._queue.get()) is not None:
            if isinstance(item, BaseException):
                raise item
            if isinstance(item, Future):
                for event in item.result().events:
                    yield (
                        replace(event, images=layout.arrange(event.images))
                        if isinstance(event, FrameImages)
                        else event
                    )
                self._room.release()
            else:
                yield item

    def abandon(self) -> None:
        self._abandoned.set()
        self._room.release()
        while not self._queue.empty():
            if isinstance(item := self._queue.get(), Future):
                item.cancel()

    def feed(self, acquisitions: Iterable[ismrmrd.Acquisition], noise: NoiseScan | None) -> None:
        try:
            with closing(
                problems(self._header, self._while_wanted(acquisitions), self._settings, noise)
            ) as items:
                for item in items:
                    self._check_wanted()
                    if isinstance(item, Problem):
                        self._submit(item)
                    else:
                        self._queue.put(item)
            self._queue.put(None)
        except BaseException as error:
            self._queue.put(error)

    def _while_wanted(self, acquisitions: Iterable[ismrmrd.Acquisition]) -> Iterator[ismrmrd.Acquisition]:
        for acquisition in acquisitions:
            yield acquisition
            self._check_wanted()

    def _check_wanted(self) -> None:
        if self._abandoned.is_set():
            raise CancelledError

    def _submit(self, problem: Problem) -> None:
        if not self._numbers:
            facts = problem.findings.facts
            found = (
                f"{n.replace('_', ' ')}: {facts[n].value} ({facts[n].source})"
                for n in _REPORTED
                if n in facts
            )
            self._queue.put(Notice("info", "Assuming " + "; ".join(found) + "."))
        shape = (len(problem.kspace), problem.grid.ny, problem.grid.nx)
        slot = self._slot(problem.key)
        movie = (problem.key._replace(phase=0, repetition=0), shape)
        before = self._latest.pop(movie, deque(maxlen=_LANES))
        previous = before[0].result().result if len(before) == _LANES else None
        self._room.acquire()
        self._check_wanted()
        job = partial(solve, problem, slot, self._settings, previous)
        future = workers.submit(job, side_by_side=self._side_by_side())
        self._queue.put(future)
        if self._settings.warm_start:
            before.append(future)
            self._latest[movie] = before
            if len(self._latest) > limits.WARM_STARTS:
                del self._latest[next(iter(self._latest))]

    def _side_by_side(self) -> int:
        """A slice that took every core would keep the next, which is moments behind it, waiting."""
        promised = sum(each.slices.count * each.partitions.count for each in self._header.encodings[:1])
        return _LANES if self._settings.warm_start or len(self._numbers) < promised else 1

    def _slot(self, key: FrameKey) -> Slot:
        replaces = key in self._numbers
        number = self._numbers.setdefault(key, len(self._numbers) + 1)
        if number > limits.MAX_FRAMES:
            raise InputError(f"The scan exceeds the limit of {limits.MAX_FRAMES} frames. Split it.")
        return Slot(number, replaces, self._explain and number <= limits.FRAMES_EXPLAINED)
