"""The mathematics, on NumPy arrays. Only the two functions named here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark_dslda.core._solvers.programs import clime, dantzig_selector

__all__ = ["clime", "dantzig_selector"]


def __getattr__(name: str) -> Any:
    # Imported on first use: the solvers take half a second, and scoring does not need them.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}._solvers.programs"), name)
