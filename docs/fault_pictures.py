"""Draw the pictures of the troubleshooting page: `python -m docs.fault_pictures`."""

import sys
from pathlib import Path

import numpy as np
import torch
from skimage.data import shepp_logan_phantom

from benchmarks.problems.motion import courses, moving_scan
from gadget.exports.pictures import grey, sheet, white_level
from ir2d2_core import reconstruct, reconstruct_frames
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.pixelwise import normalise
from ir2d2_core.simulation.coils import surface_loops
from ir2d2_core.simulation.groups import protocol_group
from ir2d2_core.simulation.scans import protocol_scan
from tests.support.gating import disc_movie
from tests.support.scans import complex_noise, golden, phantom_image, phantom_kspace, radial

SIZE, SPOKES = 96, 34
POINTS = radial(golden(SPOKES), 2 * SIZE)
# A disc with the letter F, as ellipses: brightness, centre x and y, half axes, and turn.
LETTER = (
    (0.3, 0, 0, 0.42, 0.42, 0),
    (0.7, -0.12, 0, 0.035, 0.27, 0),
    (0.7, 0.06, -0.21, 0.15, 0.035, 0),
    (0.7, 0.02, -0.02, 0.11, 0.035, 0),
)


def scanned(points=POINTS, **phantom):
    kspace = phantom_kspace(points, 8, SIZE, **phantom)
    return kspace + complex_noise(kspace.shape, 0.02)


def image(kspace, points=POINTS, **options):
    return reconstruct(kspace, points, SIZE, **options).image.abs().numpy()


def streaks():
    wrong = image(scanned(), radial(137.508 * np.arange(SPOKES), 2 * SIZE))
    return {"The wrong step": wrong, "The sequence's own step": image(scanned())}


def delays():
    played = radial(golden(SPOKES), 2 * SIZE, delays=(1.5, 1.1, 0))
    return {"trajectory.delays=off": image(scanned(played)), "Corrected": image(scanned(played), played)}


def mirrored():
    kspace = scanned(ellipses=LETTER)
    return {
        "The wrong sense of rotation": image(kspace, POINTS * [1, -1]),
        "The wrong Fourier sign": image(kspace.conj()),
        "Right": image(kspace),
    }


def dark_centre():
    loops, points = surface_loops(8, SIZE, np.random.default_rng(0)), torch.from_numpy(POINTS).float()
    body = torch.from_numpy(phantom_image(SIZE, 1))
    shaded, even = (
        nufft((maps * body).to(torch.complex64), points.flatten(0, 1)).unflatten(1, (SPOKES, -1))
        for maps in (loops, normalise(loops)[0])
    )
    alternating = scanned() * np.where(np.arange(SPOKES) % 2, -1, 1)[:, None]
    return {
        "Surface coils": image(shaded),
        "A phase on each spoke": image(alternating),
        "Neither": image(even),
    }


def rim():
    return {"extent=1": image(scanned(zoom=1.7), extent=1), "extent=auto": image(scanned(zoom=1.7))}


def flicker():
    group = protocol_group(disc_movie(64), np.random.default_rng(0), spokes=6, coils=8)
    return {
        f"joint={joint}, along time": reconstruct_frames(group.kspace, group.trajectory, 64, joint=joint)
        .images[:, 29]
        .abs()
        .numpy()
        for joint in ("off", "auto")
    }


def motion():
    scan = protocol_scan(
        np.pad(shepp_logan_phantom() ** 0.5, 30),
        np.random.default_rng(0),
        matrix=SIZE,
        spokes=120,
        coils=8,
        step=111.246,
        loops=True,
    )
    moved, still = (
        moving_scan(scan.image, scan.maps, scan.trajectory, courses(120)[name], np.random.default_rng(0))
        for name in ("5° and 3.4 pixels", "still")
    )
    return {
        "motion=off": image(moved, scan.trajectory, motion="off"),
        "motion=auto": image(moved, scan.trajectory),
        "Still": image(still, scan.trajectory),
    }


if __name__ == "__main__":
    for fault in (streaks, delays, mirrored, dark_centre, rim, flicker, motion):
        if sys.argv[1:] and fault.__name__ not in sys.argv:
            continue
        panels = [(text, grey(each, white_level([each]), (224, 224))) for text, each in fault().items()]
        path = Path(__file__).with_name("faults") / f"{fault.__name__.replace('_', '-')}.png"
        sheet(panels, columns=len(panels)).convert("L").save(path, optimize=True)
