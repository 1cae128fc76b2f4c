"""The step itself: the scan's lines go in through it, and its images come out through it with their maps."""

import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import ismrmrd
import numpy as np

import ir2d2_core
from gadget.events import Event, FrameImages, Notice, Pause
from gadget.mrd import readouts
from gadget.mrd.findings import Source
from gadget.mrd.header import Header
from gadget.mrd.physiology import Clock
from gadget.mrd.series import FITTED, PHASE, QUANTITIES, UNCERTAINTY, Series
from gadget.quantify.held import Held, Shelf
from gadget.quantify.look_locker import LookLocker
from gadget.quantify.protocol import TIMES, Protocol, miscount, protocol_of
from gadget.settings import Settings
from ir2d2_core.errors import InputError, Ir2d2Error

logger = logging.getLogger(__name__)

Lines = Iterable[ismrmrd.Acquisition | Pause]
_COUNTERS = ("contrast", "set", "repetition", "phase")


class Quantifier:
    """Raises `InputError` at once if the model lacks what it needs. With no model it changes nothing.

    The frames are to be made with its `header` and `settings`.
    """

    def __init__(self, header: Header, settings: Settings) -> None:
        self.header, self.settings, self._wanted = header, settings, settings
        self._is_on = settings.quantify.model != "off"
        self._protocol = protocol_of(header, settings.quantify) if self._is_on else Protocol("off")
        self._cutter = None if self._protocol.delay is None else LookLocker(self._protocol, settings)
        self._first_stamps: dict[tuple[str, int], int] = {}  # For each value of each counter.
        if self._is_on:
            output = settings.output.model_copy(
                update={"complex": True, "uncertainty": settings.has_expected_errors}
            )
            self.settings = settings.model_copy(update={"output": output})
        if self._cutter:
            self.settings = self.settings.model_copy(update={"spokes_per_frame": None})
            self.header = replace(
                header, encodings=tuple(replace(each, frames=None) for each in header.encodings)
            )

    def lines(self, acquisitions: Iterable[Any]) -> Iterable[Any]:
        """The acquisitions and pauses, as the frames are to be made of them."""
        if self._cutter:
            return self._cutter.lines(acquisitions)
        return self._watched(acquisitions) if self._protocol.times else acquisitions

    def rows(self) -> Iterator[tuple[str, str, str]]:
        """Name, value and source of each fact, as far as the lines have been read."""
        return ((name, *fact) for name, fact in self._protocol.findings.facts.items())

    def notices(self) -> list[Notice]:
        return [Notice("warning", text) for text in self._protocol.findings.warnings]

    def mapped(self, events: Iterator[Event]) -> Iterator[Event]:
        """The frames go out when the scan has ended. A map goes with the first frame that it is fitted to.

        If a fit fails, an `Ir2d2Error` follows the last image.
        """
        if not self._is_on:
            yield from events
            return
        failure: Exception | None = None
        with Shelf() as shelf:
            try:
                for event in events:
                    if isinstance(event, FrameImages):
                        shelf.hold(event)
                    else:
                        yield event
            except Exception as error:
                failure = error
            yield from self.notices()
            counters = self._counters(list(shelf.frames.values()))
            for frames in shelf.series(counters):
                try:
                    yield from self._fit(shelf, frames, counters)
                except Exception as error:
                    logger.debug("A fit failed", exc_info=True)
                    reason = (
                        str(error) if isinstance(error, Ir2d2Error) else f"{type(error).__name__}: {error}"
                    )
                    text = f"There is no map for slice {frames[0].head.slice}, only its images. {reason}"
                    failure = failure or Ir2d2Error(text)
            yield from (self._finished(shelf, frame) for frame in shelf.frames.values())
        if failure:
            raise failure

    def _watched(self, acquisitions: Lines) -> Lines:
        times, contrasts = self._protocol.times, set()
        for line in acquisitions:
            if not (
                isinstance(line, Pause)
                or line.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
                or readouts.reason_to_skip(line)
            ):
                contrasts.add(line.idx.contrast)
                if len(contrasts) > len(times):
                    raise miscount(len(contrasts), len(times))
                for name in _COUNTERS:
                    self._first_stamps.setdefault(
                        (name, getattr(line.idx, name)), line.acquisition_time_stamp
                    )
            yield line
        if self._protocol.model == "t1":
            source: Source = "detected" if self._wanted.quantify.look_locker is None else "set"
            self._protocol.findings.note("look_locker", "yes" if self._is_look_locker() else "no", source)

    def _is_look_locker(self) -> bool:
        """Whether the frames began as far apart as their times are, and so follow one inversion."""
        if self._wanted.quantify.look_locker is not None:
            return self._wanted.quantify.look_locker
        times = np.array(self._protocol.times)
        for counter in _COUNTERS:
            stamps = [stamp for (name, _), stamp in sorted(self._first_stamps.items()) if name == counter]
            if len(stamps) == len(times):
                began = 1000 * Clock(stamps[0], self._wanted.gating.tick_ms).seconds(stamps)
                return bool(np.abs(began - (times - times[0])).max() < 0.1 * np.ptp(times))
        return False

    def _counters(self, frames: list[Held]) -> tuple[str, ...]:
        """Those along which one fit goes."""
        if self._protocol.model == "flow":
            return "set", "repetition", "phase"
        if self._cutter:
            return ("phase",)
        counts = {name: len({getattr(frame.head, name) for frame in frames}) for name in _COUNTERS}
        fitting = (name for name in _COUNTERS if counts[name] == len(self._protocol.times))
        return ("contrast" if counts["contrast"] > 1 else next(fitting, "contrast"),)

    def _fit(self, shelf: Shelf, frames: list[Held], counters: tuple[str, ...]) -> Iterator[Notice]:
        """Add the maps and the findings to the `frames`."""
        protocol = self._protocol
        grid: Any = _arranged(frames, counters)
        options: dict[str, Any] = {"venc": protocol.venc, "field_strength": protocol.field_strength}
        if protocol.model != "flow":
            grid = grid[:, 0]
            options |= self._timing([getattr(each.head, counters[0]) for each in grid[:, 0]], counters[0])

        def stacked(series: Series) -> np.ndarray | None:
            if not all(series.number in each.pixels for each in frames):
                return None
            arrays = np.array([shelf.get(each.pixels[series.number]) for each in grid.flat])
            # The signs of the field and of flow are those of the data as they came.
            return (arrays.conj() if frames[0].is_conjugated else arrays).reshape(
                *grid.shape, *arrays.shape[1:]
            )

        began = time.perf_counter()
        maps = ir2d2_core.quantify(
            stacked(PHASE),
            protocol.model,
            errors=stacked(UNCERTAINTY),
            denoise=self._wanted.denoise,
            **options,
        )
        logger.debug("Fitted %s in %.2f s", protocol.model, time.perf_counter() - began)
        named = maps.values | {
            f"{name}_sd": each for name, each in maps.deviations.items() if self._wanted.output.uncertainty
        }
        owners = grid[1:] if protocol.model == "flow" else grid[0]
        for name, place in product(named, np.ndindex(owners.shape)):
            owners[place].added[QUANTITIES[name]] = shelf.put(named[name][place])
        for place in np.ndindex(grid.shape):
            frame = grid[place]
            for name, text in maps.notes.items():
                frame.findings.note(name, text, "detected")
            frame.findings.warnings += [maps.warning] if maps.warning else []
            if maps.fitted is not None:
                frame.added[FITTED] = shelf.put(np.abs(maps.fitted[place]))
                source: Source = "detected" if self._cutter else protocol.source
                frame.findings.note("time", f"{np.mean(options['times'][place[0]]):.6g} ms", source)
                frame.findings.note("maps_with", f"image {owners[place[1:]].head.image_index}", "default")
            elif place[0]:
                venc = protocol.venc[min(place[0], len(protocol.venc)) - 1]
                frame.findings.note("venc", f"{venc:g} cm/s", protocol.source)
        if maps.warning:
            yield Notice("warning", f"In slice {frames[0].head.slice}: {maps.warning}")

    def _timing(self, values: list[int], counter: str) -> dict[str, Any]:
        """The core's arguments for the frames that have these `values` of the `counter`."""
        if self._cutter:
            return {
                "times": [self._cutter.times[n] for n in values],
                "look_locker": True,
                "pauses": self._cutter.pauses,
            }
        times = self._protocol.times
        if len(values) != len(times):
            raise InputError(
                f"It has {len(values)} of {counter}, but there are {len(times)} times. "
                f"Give one for each with {TIMES}."
            )
        return {"times": times, "look_locker": self._protocol.model == "t1" and self._is_look_locker()}

    def _finished(self, shelf: Shelf, frame: Held) -> FrameImages:
        event, scan = shelf.get(frame.event), self._protocol.findings
        images = [
            e for e in event.images if e.image_series_index != PHASE.number or self._wanted.output.complex
        ]
        images += [_image_of(shelf.get(place), series, images[0]) for series, place in frame.added.items()]
        for image in images:
            image.meta.update(
                {f"ir2d2_{n}": list(fact) for n, fact in (scan.facts | frame.findings.facts).items()}
            )
            if warnings := [*image.meta.get("ir2d2_warnings", []), *scan.warnings, *frame.findings.warnings]:
                image.meta.update(ir2d2_warnings=warnings, ImageComments=" ".join(warnings))
            if self._cutter:  # As in any movie that is cut from a continuous scan.
                image.phase, image.repetition = 0, image.phase
        return replace(event, images=images)


def _arranged(frames: list[Held], counters: tuple[str, ...]) -> np.ndarray:
    """The `frames` as (first of the `counters`, the others, slices)."""

    def key(frame: Held) -> tuple[Any, ...]:
        first, *others = (getattr(frame.head, name) for name in counters)
        return first, tuple(others), frame.head.slice

    shape = [len(set(values)) for values in zip(*map(key, frames), strict=True)]
    if not np.prod(shape) == len(frames) == len(set(map(key, frames))):
        raise InputError("Some of its frames are missing, or lie in another plane.")
    return np.array(sorted(frames, key=key), object).reshape(shape)


def _image_of(pixels: np.ndarray, series: Series, magnitude: ismrmrd.Image) -> ismrmrd.Image:
    """`pixels` (y, x) with the geometry, counters and attributes of a frame's `magnitude`."""
    head, meta = magnitude.getHead(), ismrmrd.Meta(magnitude.meta)
    head.image_series_index = series.number
    meta["SeriesDescriptionAdditional"] += series.tail.upper()
    if series.is_quantity:
        meta.update(ir2d2_quantity=series.name, ir2d2_unit=[series.unit or "the image's", "default"])
        meta["DataRole"] = ["Image", "Quantitative"]
    return ismrmrd.Image(head, meta=meta, data=np.array(pixels, np.float32, order="C", ndmin=4))
