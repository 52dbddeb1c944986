"""The mathematics, on NumPy arrays. Only the two functions named here are public."""

from pyspark_dslda.core._solvers.programs import clime, dantzig_selector

__all__ = ["clime", "dantzig_selector"]
