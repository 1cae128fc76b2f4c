"""`ir2d2-paper` as published. Without its map step and conditions it is `r2d2`, and one pass of that is
`unet` or `uwdsr`."""

from ir2d2_core.methods.options import Options
from ir2d2_core.methods.paper_steps import PaperImageStep, PaperMapStep
from ir2d2_core.methods.series import Estimate, Iteration, Stage, run_series
from ir2d2_core.networks.paper_networks import PaperNetworks


def run(networks: PaperNetworks, start: Estimate, options: Options) -> tuple[Estimate, tuple[Iteration, ...]]:
    """Run the trained iterations, or the first few. Of a warm start only the maps are used."""
    problem, design = start.problem, networks.architecture
    interlaced = networks.method == "ir2d2-paper"
    if interlaced and problem.centre is None:
        problem = problem.with_centre(design.centre_radius)
    return run_series(
        Estimate.start(problem, start.maps),
        [stage(networks, index) for index in range(options.depth(len(networks)))],
        options.observe,
        conditions=interlaced and options.conditions,
        maps_first=True,
    )


def stage(networks: PaperNetworks, index: int) -> Stage:
    """The steps of an iteration, counted from 0."""
    (maps, image), design = networks.pair(index), networks.architecture
    return None if maps is None else PaperMapStep(maps, design), PaperImageStep(image, design)
