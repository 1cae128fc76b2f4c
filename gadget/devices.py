"""The devices for `device=auto`: every GPU that passes a trial, and else the CPU."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import ir2d2_core

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 60.0


def trial_scan() -> tuple[np.ndarray, np.ndarray, int]:
    """kspace, trajectory and matrix of a blob, which two coils see a little to either side."""
    size, spokes = 32, 16
    angles = np.arange(spokes) * np.pi / spokes
    radii = np.arange(-size, size) / 2
    trajectory = radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)[:, None]
    kspace = np.exp(-np.square(radii) / 8 + np.multiply.outer([0.2j, -0.2j], trajectory[..., 0]))
    return kspace.astype(np.complex64), trajectory.astype(np.float32), size


class Devices:
    """Shared by all scans of a process."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._faults: dict[str, str | None] = {}
        self._tried: dict[str, float] = {}
        self._groups: Counter[str] = Counter()

    def usable(self, wanted: str) -> list[str]:
        """The devices that `wanted` stands for. A GPU is tried at first, and now and then while it fails."""
        import torch

        if wanted != "cpu" and (count := torch.cuda.device_count()):
            every = [f"cuda:{number}" for number in range(count)] if count > 1 else ["cuda"]
            with self._lock:  # The first linear algebra on a GPU must not come from two threads at once.
                for device in every if wanted == "auto" else [wanted]:
                    is_due = time.monotonic() > self._tried.get(device, 0) + _RETRY_SECONDS
                    if device not in self._faults or (self._faults[device] and is_due):
                        self.recheck(device)
        return self.known(wanted)[0]

    def known(self, wanted: str) -> tuple[list[str], str | None]:
        """The same from the trials so far, without waiting for one, and a warning if a GPU is left out."""
        if wanted != "auto":
            return [wanted], None
        faults = dict(self._faults)
        working = [device for device, fault in faults.items() if fault is None]
        failed, reason = next(((device, fault) for device, fault in faults.items() if fault), (None, None))
        if failed is None:
            return working or ["cpu"], None
        if working:
            return working, f"THE GPU {failed} CANNOT BE USED ({reason}). The others stand in."
        warning = f"THE GPU CANNOT BE USED ({reason}). The CPU stands in, and is slower. Run ir2d2 doctor."
        return ["cpu"], warning

    def expects_a_gpu(self, wanted: str) -> bool:
        """Whether `wanted` stands for a GPU that has not failed so far."""
        import torch

        is_untried = wanted == "auto" and not self._faults
        return torch.cuda.device_count() > 0 if is_untried else self.known(wanted)[0] != ["cpu"]

    @contextmanager
    def for_a_group(self, wanted: str) -> Iterator[str]:
        """The usable device that has the fewest groups in hand."""
        with self._lock:
            device = min(self.usable(wanted), key=self._groups.__getitem__)
            self._groups[device] += 1
        try:
            yield device
        finally:
            with self._lock:
                self._groups[device] -= 1

    def recheck(self, device: str) -> None:
        """After a failure there. A device that is merely full passes, and a lost one is left out."""
        with self._lock:
            self._faults[device], self._tried[device] = _fault_of(device), time.monotonic()


def _fault_of(device: str) -> str | None:
    import torch

    from ir2d2_core.devices import OUT_OF_MEMORY, reason_of

    if not torch.cuda.is_available():
        return f"CUDA {torch.version.cuda} does not start; the driver may be too old for it"
    options: dict[str, Any] = {"device": device, "method": "jsense", "iterations": 2}
    try:
        image = ir2d2_core.reconstruct(*trial_scan(), **options).image.cpu()
    except Exception as error:
        logger.debug("The trial on %s failed", device, exc_info=True)
        return None if (reason := reason_of(error)) == OUT_OF_MEMORY else reason
    return None if bool(image.isfinite().all()) else "it computes values that are not finite"


DEVICES = Devices()
