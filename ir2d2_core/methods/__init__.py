"""The reconstruction methods, one a file, all with the signature `Method`."""

from collections.abc import Callable

from ir2d2_core.methods import cg_sense, gridding, ir2d2, jsense
from ir2d2_core.methods.options import Options
from ir2d2_core.methods.series import Estimate, Iteration

Method = Callable[[Estimate, Options], tuple[Estimate, tuple[Iteration, ...]]]
"""From the starting estimate to the final one and the history."""

BY_NAME: dict[str, Method] = {
    "ir2d2": ir2d2.solve,
    "jsense": jsense.solve,
    "cg-sense": cg_sense.solve,
    "gridding": gridding.solve,
}
