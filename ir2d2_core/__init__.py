"""The iR2D2 algorithm on tensors.

The public interface is what `__all__` lists; the subpackages are internal.
"""

from typing import TYPE_CHECKING, Any

from ir2d2_core.errors import InputError, Ir2d2Error, WeightsError

if TYPE_CHECKING:
    from ir2d2_core.reconstruction import Iteration, Reconstruction, reconstruct

__all__ = ["InputError", "Ir2d2Error", "Iteration", "Reconstruction", "WeightsError", "reconstruct"]


def __getattr__(name: str) -> Any:
    # torch takes over a second to import, and the command line's help needs none of it.
    if name in __all__:
        from ir2d2_core import reconstruction

        return getattr(reconstruction, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
