"""The default method: the interlaced series with a pair of trained networks for each iteration."""

from ir2d2_core.errors import InputError
from ir2d2_core.methods.image_step import ImageStep
from ir2d2_core.methods.map_step import MapStep
from ir2d2_core.methods.options import Options
from ir2d2_core.methods.series import Estimate, Iteration, Stage, run_series
from ir2d2_core.networks.series_networks import SeriesNetworks
from ir2d2_core.networks.weight_files import load_series

_WARM_ITERATIONS = 1
_WARM_FIRST = 2


def solve(start: Estimate, options: Options) -> tuple[Estimate, tuple[Iteration, ...]]:
    """Run the trained iterations, or the first few of them. A warm start makes do with one."""
    series = load_series(options.weights or "ir2d2", start.maps.device)
    count = options.iterations or (len(series) if start.blank else min(len(series), _WARM_ITERATIONS))
    if count > len(series):
        raise InputError(
            f"iterations is {count}, but these weights were trained for {len(series)}, and repeating "
            "a network harms the image. Ask for fewer, or leave iterations unset."
        )
    # The first networks expect a worse image than a warm start has.
    skipped = 0 if start.blank else min(len(series) - count, _WARM_FIRST)
    return run_series(start, stages(series, range(skipped, skipped + count)), options.observe)


def stages(series: SeriesNetworks, indices: range) -> list[Stage]:
    """The steps of these iterations, counted from 0."""
    return [(MapStep(maps), ImageStep(image)) for maps, image in map(series.pair, indices)]
