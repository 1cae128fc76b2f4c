"""The slice that the speed benchmarks share, and measured coil images on radial spokes."""

import numpy as np
import torch
from scipy import ndimage
from skimage.data import shepp_logan_phantom

from gadget.mrd.synthetic import write_scan
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.physics.pixelwise import normalise
from ir2d2_core.physics.trajectory import PAPER_ANGLE, radial_trajectory
from ir2d2_core.simulation.scans import SimulatedScan, protocol_scan


def timed_slice(given, variant=0, **options):
    """192², 16 loops, 24 spokes, unless `options` differ. Each `variant` has a trajectory of its own."""
    images = given.images_if_any(split="validation")
    magnitude = images[len(images) * 2 // 3] if images else np.sqrt(shepp_logan_phantom()).astype(np.float32)
    options = {"loops": True, "step": PAPER_ANGLE + 0.01 * variant} | options
    return protocol_scan(magnitude, np.random.default_rng(0), **options)


def write_slices(path, scans):
    kspace, trajectory = (
        [getattr(scan, name).numpy() for scan in scans] for name in ("kspace", "trajectory")
    )
    write_scan(path, kspace, trajectory, len(scans[0].image), force=True)
    return path


def coil_image_scans(folder):
    """Measured coil images on 16 and 48 spokes. Outside the object their truth is only a noise floor."""
    for path in sorted(folder.glob("cart_*.npz")):
        coil_images = np.load(path)["coil_images"]
        side = max(coil_images.shape[1:])
        margins = [((side - size) // 2, (side - size + 1) // 2) for size in coil_images.shape[1:]]
        coil_images = torch.from_numpy(np.pad(coil_images / abs(coil_images).max(), [(0, 0), *margins]))
        maps, image = normalise(coil_images)
        smooth = ndimage.gaussian_filter(image.numpy(), 1.5)
        inside = torch.from_numpy(ndimage.binary_fill_holes(smooth > 0.1 * np.quantile(smooth, 0.99)))
        for spokes in (16, 48):
            trajectory = radial_trajectory(spokes, side, PAPER_ANGLE)
            kspace = nufft(coil_images, trajectory.flatten(0, 1)).unflatten(1, (spokes, -1))
            yield f"{path.stem}, {spokes} spokes", SimulatedScan(kspace, trajectory, image, maps), inside
