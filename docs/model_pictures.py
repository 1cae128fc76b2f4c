"""Draw the model card's pictures from the test split: `python docs/model_pictures.py IMAGES MOVIES`."""

import sys
from pathlib import Path

import numpy as np

from gadget.exports.pictures import grey, sheet, white_level
from ir2d2_core import reconstruct, reconstruct_frames
from ir2d2_core.evaluation.metrics import changing_pixels, psnr
from ir2d2_core.simulation.groups import FROM_MOVIES, KINDS, protocol_group, protocol_movie, source_for
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.scans import complex_noise, protocol_scan

PICTURE = Path(__file__).with_name("model.png")
_SPOKES = {"brain_uih_t1_ax": 16, "knee_pymskt_te6": 24, "cardiac_scd_n40": 32, "prostate_x0218_t2_ax": 12}
_PANEL = (256, 256)
_ERROR_GAIN = 5


def draw(images: Path) -> None:
    """A row for the middle slice of each volume, scanned with 16 loops and realistic phase."""
    panels = []
    for name, spokes in _SPOKES.items():
        slices = np.load(images / f"{name}.npz")["slices"].astype(np.float32)
        rng = np.random.default_rng(0)
        scan = protocol_scan(slices[len(slices) // 2], rng, spokes=spokes, loops=True, hard_phase=True)
        truth = scan.image.abs().numpy()
        row = {"Truth": truth}
        for method in ("jsense", "ir2d2"):
            image = reconstruct(scan.kspace, scan.trajectory, len(truth), method=method).image
            row[f"{method}, {spokes} spokes: {psnr(image, scan.image):.1f} dB"] = image.abs().numpy()
        row[f"Error of ir2d2, {_ERROR_GAIN} times"] = _ERROR_GAIN * np.abs(image.abs().numpy() - truth)
        panels += [(caption, grey(pixels, white_level([truth]), _PANEL)) for caption, pixels in row.items()]
    sheet(panels, columns=4).convert("L").save(PICTURE, optimize=True)


def draw_movies(images: Path, movies: Path) -> None:
    """A row for each kind: one frame, then the row of pixels that changes most, with time running down."""
    panels = []
    for number, kind in enumerate(KINDS):
        rng, spokes = np.random.default_rng(number), 8 if kind == "cine" else 13
        source = source_for(kind, ImageSet(movies if kind in FROM_MOVIES else images, "test"), rng)
        group = protocol_group(protocol_movie(kind, source, rng).images, rng, spokes=spokes)
        shown = {"truth": group.images}
        for joint in ("off", "auto"):
            shown[f"joint={joint}"] = reconstruct_frames(
                group.kspace, group.trajectory, 128, joint=joint
            ).images
        row = int((changing_pixels(group.images) * group.images.abs().var(0)).sum(1).argmax())
        white, frame = white_level(group.images.abs().numpy()), len(group.images) // 3
        for text, cut in ((kind, np.s_[frame]), ("along time", np.s_[:, row])):
            panels += [
                (f"{text}, {name}", grey(each[cut].abs().numpy(), white, (192, 192)))
                for name, each in shown.items()
            ]
    sheet(panels, columns=6).convert("L").save(PICTURE.with_name("movies.png"), optimize=True)


def draw_denoising(images: Path) -> None:
    """A textured slice, fully sampled with much noise: without networks, and at three settings."""
    slices, rng = (
        np.load(images / "prostate_x0218_t2_ax.npz")["slices"].astype(np.float32),
        np.random.default_rng(0),
    )
    scan = protocol_scan(slices[len(slices) // 2], rng, spokes=302, coils=4)
    noisy = scan.kspace + 0.04 * complex_noise(scan.kspace, rng)
    settings = {"jsense": {"method": "jsense"}} | {
        f"denoise={each}": {"denoise": each} for each in (0, 0.5, 1)
    }
    white, middle = white_level([scan.image.abs().numpy()]), np.s_[40:152, 40:152]
    panels = [
        (
            text,
            grey(reconstruct(noisy, scan.trajectory, 192, **each).image.abs().numpy()[middle], white, _PANEL),
        )
        for text, each in settings.items()
    ]
    sheet(panels, columns=4).convert("L").save(PICTURE.with_name("denoise.png"), optimize=True)


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
    draw_denoising(Path(sys.argv[1]))
    draw_movies(*map(Path, sys.argv[1:]))
