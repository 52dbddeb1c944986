"""A number for each row that depends on its values alone."""

from functools import lru_cache

import numpy as np
from scipy import sparse

_HASHED_ENTRIES = 2**15


def hash_rows(x: np.ndarray | sparse.csr_matrix) -> np.ndarray:
    """A sum over a row's non-zero values, so its dense and sparse forms hash alike."""
    multipliers = _multipliers(x.shape[1])
    if isinstance(x, np.ndarray):
        step = max(1, _HASHED_ENTRIES // x.shape[1])
        blocks = (_bits(x[start : start + step]) for start in range(0, len(x), step))
        return np.concatenate([np.einsum("ij,j->i", block, multipliers) for block in blocks])
    running = np.append(np.uint64(0), np.cumsum(_bits(x.data) * multipliers[x.indices]))
    return np.diff(running[x.indptr])


def _bits(values: np.ndarray) -> np.ndarray:
    bits = (values + 0.0).view(np.uint64)  # Adding zero turns -0.0 into 0.0.
    bits ^= bits >> np.uint64(32)  # Round numbers differ in their high bits only.
    return bits


@lru_cache(maxsize=4)
def _multipliers(d: int) -> np.ndarray:
    return mix(np.arange(d, dtype=np.uint64)) | np.uint64(1)


def mix(values: np.ndarray) -> np.ndarray:
    """SplitMix64's output function."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
