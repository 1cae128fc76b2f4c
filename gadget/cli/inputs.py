"""What `recon` and `inspect` read besides the scan itself."""

from pathlib import Path

from gadget.cli.messages import say
from gadget.mrd.files import RawFile
from gadget.mrd.header import Header, parse_header
from gadget.mrd.noise import NoiseScan, measure_noise
from gadget.text import quoted
from ir2d2_core.errors import InputError


def open_scan(path: Path, group: str | None) -> RawFile:
    raw = RawFile(path, group)
    if group is None and len(raw.groups) > 1:
        others = ", ".join(quoted(name) for name in raw.groups if name != raw.group)
        say("warning", f"Reading the group {quoted(raw.group)}. Choose another ({others}) with --group.")
    return raw


def separate_noise(noise: Path | None, source: Path, raw: RawFile, header: Header) -> NoiseScan | None:
    """The noise in the file `noise`, or else in the group of `source` that the header names."""
    if noise is not None:
        with RawFile(noise) as file:
            groups = [file.group, *(name for name in file.groups if name != file.group)]
        if found := next(filter(None, (_noise_in(noise, group) for group in groups)), None):
            return found
        raise InputError(f"{noise} has no noise lines. Convert the adjustment measurement that has them.")
    others = (name for name in raw.groups if name != raw.group and header.noise_dependency)
    return next(filter(None, (_noise_in(source, group, header.noise_dependency) for group in others)), None)


def _noise_in(path: Path, group: str, measurement_id: str | None = None) -> NoiseScan | None:
    with RawFile(path, group) as file:
        header = parse_header(file.header_xml)
        # Siemens ids have four parts, of which a dependency may give the last alone.
        own = header.measurement_id or ""
        wanted = measurement_id in (None, own, own.rpartition("_")[2])
        return measure_noise(header, file.acquisitions()) if wanted else None
