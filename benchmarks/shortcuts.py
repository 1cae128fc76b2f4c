"""What each shortcut costs in PSNR on the validation split. None may cost more than 0.1 dB.

Run it from the checkout: python -m benchmarks.shortcuts --images DIR
"""

import sys
from contextlib import ExitStack
from statistics import fmean
from unittest.mock import patch

from benchmarks import common
from ir2d2_core.evaluation.protocol import protocol_scans, score
from ir2d2_core.simulation.image_set import ImageSet

# What a reconstruction does without the shortcut: options, and constants to change.
WITHOUT = {
    "Coil compression": ({"virtual_coils": 16}, {}),
    "Our small ESPIRiT, not SigPy's": ({"initial_maps": "sigpy"}, {}),
    "Maps fitted at 48², not 96²": ({}, {"problem.MAP_GRID": 96}),
    "8 Pipe-Menon iterations, not 30": ({}, {"density._ITERATIONS": 30}),
    "NUFFT accurate to 1e-4, not 1e-6": (
        {},
        {
            "nufft._ACCURACY": 1e-6,
            "nufft._FINUFFT_OPTIONS": {"upsampfac": 2.0},
            "nufft._LONGEST_IN_SINGLE_PRECISION": 0,
        },
    ),
}


def main():
    parser = common.parser(__doc__)
    options = parser.parse_args()
    if not options.images:
        parser.error("--images is required")
    scans = list(protocol_scans(ImageSet(options.images, "validation"), 24))

    def quality(settings, constants):
        with ExitStack() as stack:
            for name, value in constants.items():
                stack.enter_context(patch(f"ir2d2_core.physics.{name}", value))
            return fmean(score(scan, device=options.device, **settings).psnr for scan in scans)

    default = quality({}, {})
    print(f"With every shortcut: {default:.2f} dB")
    costs = ((name, quality(*change) - default) for name, change in WITHOUT.items())
    met = [common.verdict(name, f"costs {cost:+.2f} dB", "0.1", cost <= 0.1) for name, cost in costs]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
