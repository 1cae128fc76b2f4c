"""The reconstruction methods, all with the signature `Method`."""

from collections.abc import Callable
from functools import partial

from ir2d2_core.catalogue import PAPER_METHODS
from ir2d2_core.methods import cg_sense, dds, gridding, ir2d2, jsense, paper_series, unrolled
from ir2d2_core.methods.options import Options
from ir2d2_core.methods.series import Estimate, Iteration
from ir2d2_core.networks.paper_networks import UNROLLED
from ir2d2_core.networks.series_networks import SeriesNetworks
from ir2d2_core.networks.weight_files import Networks, load_networks

Method = Callable[[Estimate, Options], tuple[Estimate, tuple[Iteration, ...]]]
"""From the starting estimate to the final one and the history."""


def run_networks(
    networks: Networks, start: Estimate, options: Options
) -> tuple[Estimate, tuple[Iteration, ...]]:
    """Run the method that the networks are for."""
    if isinstance(networks, SeriesNetworks):
        return ir2d2.run(networks, start, options)
    run = (
        dds.run
        if networks.method == "dds"
        else unrolled.run
        if networks.method in UNROLLED
        else paper_series.run
    )
    return run(networks, start, options)


def _learned(method: str, start: Estimate, options: Options) -> tuple[Estimate, tuple[Iteration, ...]]:
    return run_networks(load_networks(options.weights or method, start.maps.device, method), start, options)


BY_NAME: dict[str, Method] = {
    **{method: partial(_learned, method) for method in ("ir2d2", *PAPER_METHODS)},
    "jsense": jsense.solve,
    "cg-sense": cg_sense.solve,
    "gridding": gridding.solve,
}
