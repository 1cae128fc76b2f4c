"""What each shortcut costs in PSNR on the validation split. None may cost more than 0.1 dB.

Run it from the checkout: python -m benchmarks.shortcuts --images DIR --movies DIR
"""

import sys
from contextlib import ExitStack
from statistics import fmean
from unittest.mock import patch

from benchmarks import common, movie_problems
from ir2d2_core import reconstruct_frames
from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.evaluation.protocol import protocol_scans, score
from ir2d2_core.simulation.image_set import ImageSet

# What a reconstruction does without the shortcut: options, and constants to change.
WITHOUT = {
    "Coil compression": ({"virtual_coils": 16}, {}),
    "Our small ESPIRiT, not SigPy's": ({"initial_maps": "sigpy"}, {}),
    "Maps fitted at 48², not 96²": ({}, {"physics.problem.MAP_GRID": 96}),
    "No late map steps if the centre is full": ({}, {"methods.ir2d2.SETTLED": 6}),
    "8 Pipe-Menon iterations, not 30": ({}, {"physics.density._ITERATIONS": 30}),
    "A NUFFT accurate to 1e-3, not 1e-6": (
        {},
        {
            "physics.problem._MOST_SAMPLES_A_PIXEL": 0,
            "physics.nufft._ACCURACY": 1e-6,
            "physics.nufft._FINUFFT_OPTIONS": {"upsampfac": 2.0},
            "physics.nufft._LONGEST_IN_SINGLE_PRECISION": 0,
        },
    ),
}


WITHOUT_IN_GROUPS = {
    "Coil compression in groups": ({"virtual_coils": 12}, {}),
    "Three map steps in groups, not four": ({}, {"methods.ir2d2._GROUP_MAP_STEPS": 4}),
}


def costs(without, quality):
    def changed(settings, constants):
        with ExitStack() as stack:
            for name, value in constants.items():
                stack.enter_context(patch(f"ir2d2_core.{name}", value))
            return quality(settings)

    default = quality({})
    print(f"With every shortcut: {default:.2f} dB")
    each = ((name, changed(*change) - default) for name, change in without.items())
    return [common.verdict(name, f"costs {cost:+.2f} dB", "0.1", cost <= 0.1) for name, cost in each]


def main():
    parser = movie_problems.parser(__doc__)
    parser.add_argument("--count", type=int, default=12, help="of lone scans")
    parser.set_defaults(split="validation")
    options = parser.parse_args()
    scans = list(protocol_scans(ImageSet(options.images, options.split), options.count))
    groups = [group for _, group in movie_problems.problems(options)]
    given = {"device": options.device, "weights": options.weights}

    def of_scans(settings):
        return fmean(score(scan, **given, **settings).psnr for scan in scans)

    def of_groups(settings):
        made = (
            reconstruct_frames(g.kspace, g.trajectory, 128, **given, **settings).images.cpu() for g in groups
        )
        return fmean(psnr(images, group.images) for images, group in zip(made, groups, strict=True))

    sys.exit(not all(costs(WITHOUT, of_scans) + costs(WITHOUT_IN_GROUPS, of_groups)))


if __name__ == "__main__":
    main()
