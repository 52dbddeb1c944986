"""A number for each labelled row. A model keeps the lowest, and so knows its training rows again.

They reveal no value, and do not depend on the rows' order. Saved models hold them, so the function
may not change.
"""

from typing import Any

import numpy as np

from pyspark_dslda.core._moments.hashing import hash_rows, mix

KEPT = 32


def row_keys(x: Any, labels: np.ndarray) -> np.ndarray:
    """(n,), of an (n, d) array or CSR matrix."""
    return mix(mix(hash_rows(x)) + labels.astype(np.uint64)).view(np.int64)
