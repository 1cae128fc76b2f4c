"""The density-compensated back-projection, combined with the initial maps."""

from ir2d2_core.methods.options import Options
from ir2d2_core.methods.series import Estimate, Iteration
from ir2d2_core.physics.pixelwise import combine


def solve(start: Estimate, options: Options) -> tuple[Estimate, tuple[Iteration, ...]]:
    """One pass, so the history is empty."""
    return Estimate(start.problem, combine(start.maps, start.problem.back_projections), start.maps), ()
