"""`ir2d2 demo`: simulate a scan, reconstruct it as any file would be, and draw the result."""

from pathlib import Path
from typing import TYPE_CHECKING

from gadget.cli.messages import say

if TYPE_CHECKING:
    import numpy as np

    from ir2d2_core.simulation.scans import Scan

_SPOKES = 24


def demo() -> None:
    """Reconstruct a simulated scan, and write it and a picture to a new folder here."""
    import numpy as np
    from skimage.data import shepp_logan_phantom

    from gadget.cli.recon import reconstruct_file
    from gadget.cli.simulate import write_simulated
    from gadget.settings import load_settings
    from ir2d2_core.simulation.scans import protocol_scan

    folder = _new_folder()
    say("info", f"Simulating {_SPOKES} spokes and 16 coils for a matrix of 192.")
    # The root brings the phantom's faint structures to the contrast of real tissue.
    phantom = np.sqrt(shepp_logan_phantom()).astype(np.float32)
    scan = protocol_scan(phantom, np.random.default_rng(0), spokes=_SPOKES, loops=True)
    write_simulated(folder / "raw.h5", [scan], force=False)
    reconstruct_file(folder / "raw.h5", folder / "images.h5", load_settings())
    _draw(scan, *_read_result(folder / "images.h5"), folder / "images.png")
    say("info", f"Look at {folder / 'images.png'}.")


def _new_folder() -> Path:
    """A second run leaves the first one's files alone."""
    folder, number = Path("ir2d2-demo"), 1
    while folder.exists():
        number += 1
        folder = Path(f"ir2d2-demo-{number}")
    folder.mkdir()
    return folder


def _read_result(path: Path) -> "tuple[np.ndarray, np.ndarray]":
    """The first frame's magnitude (y, x) and maps (coils, y, x)."""
    import h5py

    with h5py.File(path, "r") as file:
        maps = file["dataset/image_2/data"][0, :, 0]
        return file["dataset/image_1/data"][0, 0, 0], maps["real"] + 1j * maps["imag"]


def _draw(scan: "Scan", image: "np.ndarray", maps: "np.ndarray", path: Path) -> None:
    """The truth, gridding, our image (y, x) and four of our maps (coils, y, x)."""
    import numpy as np
    import torch
    from matplotlib.figure import Figure

    from ir2d2_core import reconstruct
    from ir2d2_core.evaluation.metrics import psnr

    gridded = reconstruct(scan.kspace, scan.trajectory, image.shape, method="gridding").image
    some = np.abs(maps[:: len(maps) // 4])
    panels = {
        "Truth": scan.image.abs().numpy(),
        f"Gridding, {psnr(gridded, scan.image):.1f} dB": gridded.abs().numpy(),
        f"iR2D2, {psnr(torch.from_numpy(image), scan.image):.1f} dB": image,
        f"4 of {len(maps)} maps": np.block([[some[0], some[1]], [some[2], some[3]]]),
    }
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(pixels, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=110)
