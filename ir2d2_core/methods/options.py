"""What a caller can ask of a method."""

from collections.abc import Callable
from dataclasses import dataclass

from ir2d2_core.errors import InputError
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.mirrors import Mirror


@dataclass(frozen=True, kw_only=True)
class Options:
    """None stands for the method's own default. A method ignores what it has no use for."""

    iterations: int | None = None
    observe: Callable[[Estimate], None] | None = None
    """Is given the estimate after each iteration."""
    conditions: bool = True
    """Whether an update is kept only if its residual falls."""
    joint: str = "maps"
    """`auto` or `causal` lets an image see the other frames or the earlier ones, if the networks can."""
    fit_maps: bool = True
    """Whether the default method refits the maps. The series for groups always does."""
    cyclic: bool = False
    """Whether the first frame follows the last."""
    mirror: Mirror = ()
    """For the default method's image networks."""

    def depth(self, trained: int, usual: int | None = None) -> int:
        """How many iterations to run of a series that has `trained` of them, and runs `usual` unasked."""
        if (self.iterations or 0) > trained:
            raise InputError(
                f"iterations is {self.iterations}, but these weights were trained for {trained}, and "
                "repeating a network harms the image. Ask for fewer, or leave iterations unset."
            )
        return self.iterations or usual or trained
