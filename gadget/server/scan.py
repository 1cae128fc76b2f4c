"""One scan's way through the pipeline, on a thread of its own so that reading never waits for it."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import closing

import ismrmrd

from gadget import limits, pipeline
from gadget.events import Event, FrameImages, NoiseMeasured, Notice, Pause
from gadget.mrd.header import SIEMENS_MULTIBAND, Header, parse_header
from gadget.mrd.physiology import EcgRecord
from gadget.server.backlog import Backlog
from gadget.server.board import ScanRecord
from gadget.server.replies import Replies
from gadget.server.request import Request, parse_parameters
from gadget.server.service import Service
from gadget.settings import Settings, is_setting, remote_settings
from gadget.settings.validation import plain
from gadget.text import quoted
from ir2d2_core.errors import Ir2d2Error

_SECTIONS = ("trajectory", "gating", "multiband", "output")
_LEVELS = {"info": logging.INFO, "warning": logging.WARNING, "error": logging.ERROR}
_NOTICEABLE_LAG, _LAG_REPORT_INTERVAL = 0.25, 2.0  # seconds


class _BrokenOff(Exception):
    """Tells the pipeline that its open frames may lack spokes."""


class ScanThread:
    """Starts at once. If it fails, it says so and drops whatever is added afterwards."""

    def __init__(
        self,
        service: Service,
        replies: Replies,
        request: Request,
        header_xml: bytes,
        parameters: str | None,
        ecg: EcgRecord,
        shown: ScanRecord,
    ) -> None:
        self._service, self._ecg, self._shown = service, ecg, shown
        self._replies = replies
        self._request = request
        self._complete = True
        self._next_lag_report = 0.0
        self._backlog: Backlog[ismrmrd.Acquisition] = Backlog()
        self._thread = threading.Thread(target=self._run, args=(header_xml, parameters), name="ir2d2-scan")
        self._thread.start()

    def add(self, acquisition: ismrmrd.Acquisition) -> None:
        self._backlog.put(acquisition, acquisition.data.nbytes + acquisition.traj.nbytes)

    def finish(self, *, complete: bool) -> None:
        """Wait until the frames in hand have gone out. `complete` says whether the peer ended its data."""
        self._complete = complete
        self._backlog.end()
        self._thread.join()

    def _run(self, header_xml: bytes, parameters: str | None) -> None:
        try:
            header = parse_header(header_xml)
            self._reconstruct(header, self._settings(header, parameters))
        except _BrokenOff:
            pass  # The session has said why.
        except Ir2d2Error as error:
            self._replies.tell(logging.ERROR, str(error))
        except Exception as error:
            self._replies.tell_failure(error)
        else:
            return
        finally:
            self._backlog.discard()
        # A close makes scanners and Gadgetron stop sending, so it waits while the scan is being saved.
        if self._service.raw_folder is None:
            self._replies.close()

    def _acquisitions(self) -> Iterator[ismrmrd.Acquisition | Pause]:
        for item in self._backlog.with_pauses(limits.PAUSE_SECONDS):
            yield Pause() if item is None else item
        if not self._complete:
            raise _BrokenOff

    def _settings(self, header: Header, parameters: str | None) -> Settings:
        """The config's settings, then the header's, then the JSON's."""
        if self._request.foreign_gadgets:
            gadgets = ", ".join(self._request.foreign_gadgets)
            self._replies.tell(logging.WARNING, f"Left out, since only Gadgetron can run them: {gadgets}.")
        # A header's "version" is the sequence's, not that of our settings.
        names = [key for key in header.user_parameters if is_setting(key) and plain(key) != "version"]
        names = [key for key in names if key != SIEMENS_MULTIBAND]  # It counts as the header's own factor.
        if names:
            self._replies.tell(logging.INFO, f"The header's user parameters set {', '.join(names)}.")
        layers = (
            self._request.overrides,
            {name: header.user_parameters[name] for name in names},
            self._understood(parse_parameters(parameters) if parameters else {}),
        )
        latest = {plain(key): (key, value) for layer in layers for key, value in layer.items()}
        service = self._service
        return remote_settings(service.settings, self._request.preset, dict(latest.values()), service.weights)

    def _understood(self, parameters: dict[str, object]) -> dict[str, object]:
        """A scanner adds keys of its own to the JSON, and a scan must not be lost over them."""
        foreign = [key for key in parameters if not (is_setting(key) or plain(key) in _SECTIONS)]
        if foreign:
            listed = ", ".join(map(quoted, foreign[:10]))
            self._replies.tell(
                logging.WARNING, f"These JSON keys are no settings, and are ignored: {listed}."
            )
        return {key: value for key, value in parameters.items() if key not in foreign}

    def _reconstruct(self, header: Header, settings: Settings) -> None:
        noise = self._service.noise.dependency_of(header)
        with closing(
            pipeline.run(header, self._acquisitions(), settings, noise=noise, waveforms=self._ecg.copy)
        ) as events:
            for event in events:
                self._pass_on(event, header)
                if settings.is_live:
                    self._report_lag()
                if not self._replies.open:
                    return

    def _report_lag(self) -> None:
        delay, now = self._backlog.delay(), time.monotonic()
        if delay > _NOTICEABLE_LAG and now >= self._next_lag_report:
            self._next_lag_report = now + _LAG_REPORT_INTERVAL
            self._replies.tell(
                logging.INFO,
                f"The server is {delay:.1f} s behind the data, with {len(self._backlog)} readouts waiting. "
                "No frame is lost. A smaller matrix or fewer virtual_coils would be faster.",
            )

    def _pass_on(self, event: Event, header: Header) -> None:
        if isinstance(event, FrameImages):
            for image in event.images:
                self._replies.send(image)
            self._replies.tell(logging.INFO, event.summary)
            self._service.board.frame(self._shown, event.images[0], event.summary)
        elif isinstance(event, Notice):
            self._replies.tell(_LEVELS[event.level], event.text)
        elif isinstance(event, NoiseMeasured) and header.measurement_id:
            self._service.noise.keep(header.measurement_id, event.noise)
