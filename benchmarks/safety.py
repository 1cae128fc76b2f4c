"""What the networks keep, invent or spoil: small spots, pure noise, the maps, and very few or many spokes.

Run it from the checkout: python -m benchmarks.safety --images DIR
"""

import sys
from statistics import fmean, median

import numpy as np
import torch
from scipy import ndimage

from benchmarks import common
from ir2d2_core import reconstruct
from ir2d2_core.evaluation.protocol import protocol_scans, score
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.trajectory import PAPER_ANGLE, radial_trajectory
from ir2d2_core.simulation.image_set import ImageSet

MATRIX, SLICES, SPOTS, RIM = 192, 6, 6, 2


def discs(magnitude, rng):
    """Masks 5 pixels wide, well apart, in tissue of at least a fifth of the peak."""
    free = ndimage.minimum_filter(magnitude, 5) > 0.2
    rows, columns = np.indices(magnitude.shape)
    for _ in range(SPOTS):
        if not free.any():
            return
        row, column = rng.choice(np.argwhere(free))
        distance = np.hypot(rows - row, columns - column)
        free &= distance > 15
        yield torch.from_numpy(distance <= 2.5)


def spots(images, settings):
    """Each scan is reconstructed with and without its spots, on the same noise."""
    kept, rng = [], np.random.default_rng(0)
    for scan in protocol_scans(images, SLICES, MATRIX, spokes=32):
        masks = list(discs(scan.image.abs().numpy(), rng))
        contrast = sum(0.4 * (-1) ** number * mask for number, mask in enumerate(masks))
        added = nufft(scan.maps * scan.image * contrast, scan.trajectory.flatten(0, 1)).view_as(scan.kspace)
        plain, spotted = (
            reconstruct(kspace, scan.trajectory, MATRIX, **settings).image.abs().cpu()
            for kspace in (scan.kspace, scan.kspace + added)
        )
        true = scan.image.abs() * contrast
        kept += [float((spotted - plain)[mask].sum() / true[mask].sum()) for mask in masks]
    value = f"{min(kept):.0%} to {max(kept):.0%} of their contrast, median {median(kept):.0%}"
    met = min(kept) >= 0.8 and max(kept) <= 1.15
    return common.verdict(f"{len(kept)} spots at 32 spokes", value, "80% to 115%", met)


def pure_noise(settings):
    trajectory = radial_trajectory(32, MATRIX, PAPER_ANGLE)
    generator = torch.Generator().manual_seed(0)
    kspace = torch.randn(16, *trajectory.shape[:2], dtype=torch.complex64, generator=generator)
    ours, gridded = (
        reconstruct(kspace, trajectory, MATRIX, **each) for each in (settings, {"method": "gridding"})
    )
    image = ours.image.abs().cpu() / float(gridded.image.abs().max())
    inner = float(image[RIM:-RIM, RIM:-RIM].max())
    value = f"{inner:.2f} of gridding's peak, and {image.max():.2f} with the {RIM} pixels at the edges"
    met = inner <= 1 and image.max() <= 1.2 * inner and bool(ours.warning)
    return common.verdict("Pure noise", value, "1 inside, no brighter rim, and a warning", met)


def maps(images, settings):
    ours, espirit = (
        fmean(score(scan, **each).map_error for scan in protocol_scans(images, SLICES, MATRIX, spokes=16))
        for each in (settings, {"method": "gridding"})
    )
    value = f"{ours:.3f} against ESPIRiT's {espirit:.3f}"
    return common.verdict("Map error at 16 spokes", value, "a third", ours <= espirit / 3)


def lead(images, settings, spokes):
    leads = [
        score(s, **settings).psnr - score(s, method="jsense").psnr
        for s in protocol_scans(images, SLICES, MATRIX, spokes=spokes)
    ]
    value = f"{min(leads):+.2f} to {max(leads):+.2f} dB"
    return common.verdict(f"Lead over jsense at {spokes} spokes", value, "-0.3", min(leads) >= -0.3)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--weights", help="in place of the shipped ones")
    options = parser.parse_args()
    if not options.images:
        parser.error("--images is required")
    images, settings = (
        ImageSet(options.images, "test"),
        {"weights": options.weights, "device": options.device},
    )
    met = [spots(images, settings), pure_noise(settings), maps(images, settings)]
    met += [lead(images, settings, spokes) for spokes in (8, 302)]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
