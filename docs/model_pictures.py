"""Draw the model card's picture from the test split: `python docs/model_pictures.py IMAGES`."""

import sys
from pathlib import Path

import numpy as np

from gadget.exports.pictures import grey, sheet, white_level
from ir2d2_core import reconstruct
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.simulation.scans import protocol_scan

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


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
