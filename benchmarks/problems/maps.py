"""Simulated scans with known maps, spoke by spoke. Each gives the scan and a dict of its truths (y, x)."""

import numpy as np
import torch
from scipy import ndimage

from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.pixelwise import normalise
from ir2d2_core.physics.trajectory import GOLDEN_ANGLE, TINY_GOLDEN_ANGLE, radial_trajectory
from ir2d2_core.simulation import contrast
from ir2d2_core.simulation.coils import surface_loops
from ir2d2_core.simulation.groups import PROTOCOL_NOISE
from ir2d2_core.simulation.images import fitted
from ir2d2_core.simulation.motion import smooth_field
from ir2d2_core.simulation.phase import smooth_phase
from tests.support.quantities import fat_signal, recovery, scan_of, stamps, stated

COILS, TISSUE = 12, 0.1  # Tissue is brighter than this share of the peak.
SPOKES, INTERVAL, DELAY = 768, 4.0, 12.0  # Of a Look-Locker scan, with times in ms.
ECHO_TIMES = {1.5: 1.3 + 1.6 * np.arange(6), 3: 1.23 * np.arange(1, 7)}
VENC = 150.0


def _sampled(images, curves, points, rng, noise=PROTOCOL_NOISE):
    """k-space (coils, spokes, samples), if spoke n sees the sum of `curves[n]` times `images` (any, y, x)."""
    size = images.shape[-1]
    coils = normalise(surface_loops(COILS, size, rng))[0] * torch.from_numpy(
        np.exp(1j * smooth_phase(size, rng))
    )
    kspace = np.zeros((COILS, *points.shape[:2]), np.complex64)
    for image, curve in zip(images, curves.T, strict=True):
        seen = np.flatnonzero(curve)
        part = nufft((coils * torch.from_numpy(image)).to(torch.complex64), points[seen].flatten(0, 1))
        kspace[:, seen] += part.numpy().reshape(COILS, len(seen), -1) * curve[seen, None]
    return kspace + noise / 2**0.5 * (rng.normal(size=kspace.shape) + 1j * rng.normal(size=kspace.shape))


def _frames(images, spokes, rng, step):
    """Of `images` (frames, y, x), one after another: k-space, coordinates, and each spoke's frame."""
    frame, points = (
        np.arange(len(images)).repeat(spokes),
        radial_trajectory(len(images) * spokes, images.shape[-1], step),
    )
    return _sampled(images, np.eye(len(images))[frame], points, rng), points.numpy(), frame


def measured_t1(path, matrix):
    """A density of 1 in the head, and T1 in ms."""
    t1 = 1000 * np.abs(np.load(path)["t1_s"])
    head = ndimage.binary_opening(ndimage.binary_fill_holes((t1 > 200) & (t1 < 5000)), iterations=2)
    some = np.ix_(*[np.arange(matrix) * len(t1) // matrix] * 2)
    # The density's soft edge reaches beyond the head, where the map holds no T1.
    nearest = ndimage.distance_transform_edt(~head, return_distances=False, return_indices=True)
    t1 = ndimage.median_filter(t1[tuple(nearest)], 3).clip(300, 4000)
    return ndimage.gaussian_filter(head[some] * 1.0, 0.5), t1[some]


def look_locker(image, rng, t1=None):
    """One inversion, and pulses of 6° ± 20%. T1 is from 300 to 2,000 ms unless it is given."""
    size = len(image)
    t1 = 300 * (contrast.t1_map(image, rng) / 300) ** (np.log(20 / 3) / np.log(6)) if t1 is None else t1
    field = smooth_field(size, 3, rng)
    signal = recovery(t1, 6 + 1.2 * field / np.abs(field).max(), SPOKES, INTERVAL, DELAY).reshape(SPOKES, -1)
    curves = np.linalg.svd(signal[:, ::13], full_matrices=False)[0][:, :8]  # They leave out under 1e-5.
    points = radial_trajectory(SPOKES, size, TINY_GOLDEN_ANGLE)
    kspace = _sampled((curves.T @ signal).reshape(-1, size, size) * image, curves, points, rng, noise=0.03)
    clock = stamps(INTERVAL * np.arange(SPOKES))
    scan = scan_of(kspace, points.numpy(), size, stated(TR=INTERVAL, TI=DELAY), acquisition_time_stamp=clock)
    return scan, {"T1": t1, "tissue": image > TISSUE}


def spin_echoes(image, rng):
    """Ten echoes of 21 spokes, with T2 from 30 to 180 ms."""
    t2, times = 3 * contrast.t2_star_map(image, rng), 12.0 * np.arange(1, 11)
    kspace, points, echo = _frames(image * np.exp(-times[:, None, None] / t2), 21, rng, GOLDEN_ANGLE)
    scan = scan_of(kspace, points, len(image), stated(TE=times), limits={"contrast": 9}, contrast=echo)
    return scan, {"T2": t2, "tissue": image > TISSUE}


def water_and_fat(image, rng, tesla, is_bipolar=False, is_conjugated=False):
    """Six echoes of 34 spokes, with a field of up to ±250 Hz. The brightest tissue is fat."""
    size, times, tissue = len(image), ECHO_TIMES[tesla], image > TISSUE
    smooth = ndimage.gaussian_filter(image, 0.7)
    share = 0.5 + 0.5 * np.tanh((smooth - np.quantile(smooth[tissue], 0.8)) / 0.05)
    fraction = 0.9 * share + (1 - share) * 0.1 * (1 + np.tanh(smooth_field(size, 4, rng)))
    rate, field = 1000 / (1.5 * contrast.t2_star_map(image, rng)), smooth_field(size, 4, rng)
    field = 500 * (field - field[tissue].min()) / np.ptp(field[tissue]) - 250
    echoes = image * (1 - fraction + fraction * fat_signal(times, tesla)[:, None, None])
    echoes = echoes * np.exp((2j * np.pi * field - rate) * times[:, None, None] / 1000)
    echoes[1::2] *= np.exp(1j * is_bipolar * (0.5 + np.linspace(-0.3, 0.3, size)))
    kspace, points, echo = _frames(echoes.conj() if is_conjugated else echoes, 34, rng, GOLDEN_ANGLE)
    scan = scan_of(kspace, points, size, stated(TE=times), tesla, {"contrast": 5}, contrast=echo)
    return scan, {"fat_fraction": 100 * fraction, "R2star": rate, "field": field, "tissue": tissue}


def flow(image, rng, phases=12):
    """A cine of two encodings with 13 spokes each, in which the flow goes on changing within a frame.

    The truths are `velocity` (phases, y, x) and `vessels` (3, y, x), which are 5, 8 and 12 pixels wide.
    """
    size, (y, x) = len(image), np.indices(image.shape)
    inner, radii = ndimage.binary_erosion(ndimage.binary_fill_holes(image > TISSUE), iterations=7), []
    for radius in (6, 4, 2.5):
        row, column = rng.choice(np.argwhere(inner)) + rng.random(2)
        radii.append(np.hypot(y - row, x - column) / radius)
        inner &= radii[-1] * radius > 12
    vessels = np.array(radii) < 1
    profile = np.tensordot([110, -80, 90], (1 - np.array(radii) ** 2).clip(0), 1)
    spoke = np.arange(2 * 13 * phases)
    phase, encoding = spoke // 26, spoke % 2
    pulse = 0.2 + 0.8 * np.sin(np.pi * (spoke + 0.5) / len(spoke)) ** 4
    levels = np.linspace(0.2, 1, 13)  # Each spoke is interpolated between two of these.
    curves = (1 - np.abs(pulse[:, None] - levels) / (levels[1] - levels[0])).clip(0) * encoding[:, None]
    image = np.where(vessels.any(0), 0.9, image)
    offset = 0.3 + 0.4 * (x / size - 0.5) - 0.6 * (y / size - 0.5) ** 2
    encoded = image * np.exp(1j * (np.pi * levels[:, None, None] * profile / VENC + offset))
    points = radial_trajectory(len(spoke) // 2, size, TINY_GOLDEN_ANGLE).repeat_interleave(2, 0)
    kspace = _sampled(np.array([image, *encoded]), np.column_stack([1 - encoding, curves]), points, rng)
    limits = {"set": 1, "phase": phases - 1}
    scan = scan_of(kspace, points.numpy(), size, stated(VENC), limits=limits, set=encoding, phase=phase)
    return scan, {
        "velocity": pulse[1::2].reshape(phases, -1).mean(1)[:, None, None] * profile,
        "vessels": vessels[::-1],
    }


def images_of(collection, count, matrix):
    """So many magnitudes (y, x) of peak 1, at even steps through the `collection`."""
    return [
        fitted(collection[(2 * n + 1) * len(collection) // (2 * count)], matrix).clip(0) for n in range(count)
    ]
