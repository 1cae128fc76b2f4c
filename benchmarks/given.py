"""What a part of a benchmark is run on."""

import os
import platform
import re
from dataclasses import dataclass
from datetime import date
from pathlib import Path


class Lacking(Exception):
    """A part needs something that it was not given."""


@dataclass(frozen=True)
class Given:
    data: Path | None = None
    output: Path = Path()
    split: str = "test"
    device: str = "cpu"
    weights: str | None = None
    against: Path | None = None
    retune: bool = False

    @property
    def settings(self):
        """For the core's functions."""
        return {"device": self.device, "weights": self.weights}

    @property
    def assignments(self):
        """The same as settings of a scan."""
        return [f"{name}={value}" for name, value in self.settings.items() if value]

    def folder(self, name):
        if not (self.data and (self.data / name).is_dir()):
            raise Lacking(f"Give --data, with a folder {name}/ in it.")
        return self.data / name

    def images(self, name="images", split=None):
        from ir2d2_core.simulation.image_set import ImageSet

        return ImageSet(self.folder(name), split or self.split)

    def images_if_any(self, name="images", split=None):
        """Without them, the parts that measure time and memory take drawn shapes."""
        return self.images(name, split) if self.data else None

    def conditions(self):
        """What the figures depend on, to be kept with them."""
        import torch

        from gadget.provenance import program_version

        described = Path("/proc/cpuinfo")
        model = described.exists() and re.search(r"model name\s*: (.*)", described.read_text())
        return {
            "date": date.today().isoformat(),
            "ir2d2": program_version(),
            "torch": torch.__version__,
            "processor": model[1] if model else platform.machine(),
            "instructions": torch.backends.cpu.get_cpu_capability(),
            "cores": os.cpu_count(),
            "threads": torch.get_num_threads(),
            "device": self.device,
            "split": self.split if self.data else None,
            "weights": self.weights and Path(self.weights).name,
        }
