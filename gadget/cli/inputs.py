"""Open what the command line names: the scan, and its noise measurement."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from gadget.cli.messages import say
from gadget.mrd.files import RawFile
from gadget.mrd.files.bart import BartScan, is_bart
from gadget.mrd.header import Header, parse_header
from gadget.mrd.noise import NoiseScan, measure_noise
from gadget.settings import Settings
from gadget.text import quoted
from ir2d2_core.errors import InputError


def open_scan(path: Path, group: str | None) -> RawFile:
    raw = RawFile(path, group)
    if group is None:
        mention_other_groups(raw.group, raw.groups)
    return raw


def open_any_scan(
    path: Path, settings: Settings, group: str | None, trajectory: Path | None, matrix: int | None
) -> tuple[RawFile | BartScan, Settings]:
    """An ISMRMRD file or BART's arrays, and the settings with what the format fixes."""
    if not is_bart(path):
        if trajectory or matrix:
            raise InputError(f"--trajectory and --matrix go with a BART .cfl file, and {path} is none.")
        return open_scan(path, group), settings
    if trajectory is None or group is not None:
        raise InputError(f"{path} is a BART file. Give its trajectory with --trajectory, and no --group.")
    chosen = settings.trajectory.model_copy(update={"units": settings.trajectory.units or "cycles/fov"})
    return BartScan(path, trajectory, matrix), settings.model_copy(update={"trajectory": chosen})


def mention_other_groups(group: str, groups: Sequence[str]) -> None:
    if others := ", ".join(quoted(name) for name in groups if name != group):
        say("warning", f"Reading the group {quoted(group)}. Choose another ({others}) with --group.")


def separate_noise(noise: Path | None, raw: RawFile | BartScan, header: Header) -> NoiseScan | None:
    """The noise in the file `noise`, or else in the group of the scan's own file that the header names."""
    if noise is None:
        return _noise_in(raw.paths[0], list(noise_groups(raw, header)))
    with RawFile(noise) as file:
        groups = [file.group, *(name for name in file.groups if name != file.group)]
    if found := _noise_in(noise, groups):
        return found
    raise InputError(f"{noise} has no noise lines. Convert the adjustment measurement that has them.")


def noise_groups(raw: RawFile | BartScan, header: Header) -> Iterator[str]:
    """The other groups of the file that hold the measurement which the header names as its noise."""
    for group in raw.groups if header.noise_dependency else ():
        with RawFile(raw.paths[0], group) as other:
            own = parse_header(other.header_xml).measurement_id or ""
        # Siemens ids have four parts, of which a dependency may give the last alone.
        if group != raw.group and header.noise_dependency in (own, own.rpartition("_")[2]):
            yield group


def _noise_in(path: Path, groups: Sequence[str]) -> NoiseScan | None:
    for group in groups:
        with RawFile(path, group) as file:
            if found := measure_noise(parse_header(file.header_xml), file.acquisitions()):
                return found
    return None
