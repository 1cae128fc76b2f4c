"""Write a tutorial's simulated files into the current folder."""

import argparse
import sys
from pathlib import Path

import ismrmrd
import numpy as np
from skimage.data import shepp_logan_phantom

from gadget.mrd.synthetic import minimal_header, spokes_of, write_acquisitions
from gadget.practice.vendor_files import pulseq_text, siemens_bytes
from ir2d2_core.simulation import drawn, protocol_scan

_MATRIX, _COILS, _SPOKES, _GOLDEN = 96, 8, 34, 111.246118
_TICK = 0.0025  # seconds


def scanner() -> str:
    """A gradient echo with golden-angle spokes, and what a Siemens scanner made of it."""
    kspace, _ = _scanned(np.sqrt(shepp_logan_phantom()), _MATRIX, _SPOKES)
    _new("radial.seq").write_text(pulseq_text(_GOLDEN * np.arange(_SPOKES), _MATRIX), "ascii")
    _new("meas.dat").write_bytes(siemens_bytes(kspace.conj()))
    return "radial.seq and meas.dat"


def heart() -> str:
    """400 spokes in 10 s of a beating disc, with the ECG's triggers."""
    (y, x), times = np.indices((256, 256)) / 256 - 0.5, np.arange(400) / 40
    triggers = np.cumsum([-0.3, *np.random.default_rng(0).uniform(0.75, 1, 14)])
    phases = (np.interp(times, triggers, np.arange(len(triggers))) % 1 * 20).astype(int)
    radii = 0.15 - 0.05 * np.sin(np.pi * np.minimum(np.arange(20) / 14, 1)) ** 2
    body, distance = 0.35 * (np.hypot(x / 0.42, y / 0.32) < 1), np.hypot(x - 0.08, y + 0.05)
    scans = [_scanned(np.maximum(body, distance < radius), 64, len(times)) for radius in radii]
    lines = _lines(np.stack([scans[phase][0][:, n] for n, phase in enumerate(phases)], 1), scans[0][1])
    for line, time in zip(lines, times, strict=True):
        line.acquisition_time_stamp = round((3600 + time) / _TICK)
        line.physiology_time_stamp[0] = round((time - triggers[triggers <= time][-1]) / _TICK)
    return _written("heart.h5", lines)


def phantom() -> str:
    """The letter F with no coordinates, from a sequence whose spokes turn the other way."""
    y, x = np.indices((4 * _MATRIX,) * 2) / (4 * _MATRIX) - 0.5
    image = 0.3 * (np.hypot(x, y) < 0.42)
    for right, top, bottom in ((-0.08, -0.26, 0.26), (0.2, -0.26, -0.19), (0.12, -0.06, 0.01)):
        image[(x > -0.15) & (x < right) & (y > top) & (y < bottom)] = 1
    lines = _lines(*_scanned(image, _MATRIX, _SPOKES, -_GOLDEN))
    for line in lines:
        line.resize(line.number_of_samples, line.active_channels, 0)
    return _written("phantom.h5", lines)


def images() -> str:
    """The slices of two subjects, as drawn shapes."""
    rng = np.random.default_rng(0)
    for name in ("first.npy", "second.npy"):
        np.save(_new(name), [drawn(128, rng) for _ in range(8)])
    return "first.npy and second.npy"


def _scanned(
    image: np.ndarray, matrix: int, spokes: int, step: float = _GOLDEN
) -> tuple[np.ndarray, np.ndarray]:
    """k-space (coils, spokes, samples) of an image (y, x), and its points in cycles per pixel."""
    rng = np.random.default_rng(0)
    scan = protocol_scan(image, rng, matrix=matrix, spokes=spokes, coils=_COILS, step=step, loops=True)
    return scan.kspace.numpy(), scan.trajectory.numpy() / matrix


def _lines(kspace: np.ndarray, points: np.ndarray) -> list[ismrmrd.Acquisition]:
    return list(spokes_of(kspace, points, 0.0, {"slice": 0}))


def _written(name: str, lines: list[ismrmrd.Acquisition]) -> str:
    matrix = (lines[0].number_of_samples // 2,) * 2
    write_acquisitions(_new(name), minimal_header((1, _COILS, len(lines)), matrix, (256, 256, 5)), lines)
    return name


def _new(name: str) -> Path:
    """A user's own scan may have that name."""
    if Path(name).exists():
        sys.exit(f"{name} exists. Move it away, or work in another folder.")
    return Path(name)


if __name__ == "__main__":
    kinds = {each.__name__: each for each in (scanner, heart, phantom, images)}
    parser = argparse.ArgumentParser("python -m gadget.practice", description=__doc__)
    parser.add_argument("kind", choices=kinds)
    print(f"Wrote {kinds[parser.parse_args().kind]()}.")
