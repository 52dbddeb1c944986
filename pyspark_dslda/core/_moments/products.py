"""Products of rows with themselves: into a lower triangle, or left as the rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsyrk

from pyspark_dslda.core._compiler import compiled, numba_works

_WORTH_COMPILING = 1e8  # products of two entries; SciPy takes as long for them as compiling does
_COMPILED_COST, _SCIPY_COST = 25, 100  # of one product of non-zeros, in those of a dense matrix
_BAND = 512  # rows of the product; this bounds the memory
_pairs_seen = 0.0  # by this process


def add_products(lower: np.ndarray, slab: np.ndarray, sign: float = 1.0) -> np.ndarray:
    """Add sign · slab @ slab.T to the lower triangle, in place."""
    if not lower.size:  # BLAS refuses a list of no features.
        return lower
    by_feature = slab.flags.c_contiguous  # BLAS takes either layout without a copy.
    operand = slab.T if by_feature else slab
    return dsyrk(sign, operand, beta=1.0, c=lower.T, trans=by_feature, overwrite_c=True).T


def is_sparse_product_quicker(x: np.ndarray | sparse.csr_matrix) -> bool:
    global _pairs_seen
    if isinstance(x, np.ndarray):
        return False
    pairs, dense = float(np.sum(np.diff(x.indptr) ** 2.0)), x.shape[0] * x.shape[1] ** 2
    _pairs_seen += pairs if _COMPILED_COST * pairs < dense else 0
    return (_COMPILED_COST if _is_compiled() else _SCIPY_COST) * pairs < dense


def add_sparse_products(lower: np.ndarray, x: sparse.csr_matrix) -> None:
    """Add xᵀx to the lower triangle, in place. A compiled loop is ten times as fast as SciPy."""
    if _is_compiled():
        x = x if x.has_sorted_indices else x.sorted_indices()
        compiled(_add_rows)(lower, x.indptr, x.indices, x.data)
        return
    columns = x.T.tocsr()
    for start in range(0, len(lower), _BAND):
        end = start + _BAND
        lower[start:end, :end] += (columns[start:end] @ x[:, :end]).toarray()


def _is_compiled() -> bool:
    return _pairs_seen > _WORTH_COMPILING and numba_works()


def _add_rows(lower: np.ndarray, starts: np.ndarray, at: np.ndarray, values: np.ndarray) -> None:
    # Unsigned indices spare Numba its test for negative ones.
    for row in range(len(starts) - 1):
        first = np.uint64(starts[row])
        for one in range(first, np.uint64(starts[row + 1])):
            sums, value = lower[np.uint64(at[one])], values[one]
            for other in range(first, one + np.uint64(1)):
                sums[np.uint64(at[other])] += value * values[other]


def symmetrised(lower: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The whole matrix in place of its lower triangle, with rows and columns times `factors`."""
    for start in range(0, len(lower), 256):
        at, before = slice(start, start + 256), slice(0, start)
        lower[at, : at.stop] *= np.outer(factors[at], factors[: at.stop])
        lower[at, at] = np.tril(lower[at, at]) + np.tril(lower[at, at], -1).T
        lower[before, at] = lower[at, before].T
    return lower


@dataclass
class Factored:
    """Σ = RᵀR, for an (n, d) `root` R. A shard of a few wide rows then forms no d x d matrix."""

    root: np.ndarray

    def __len__(self) -> int:
        return self.root.shape[1]


Covariance = np.ndarray | Factored


def times(sigma: Covariance, rows: np.ndarray) -> np.ndarray:
    """rows @ Σ."""
    if isinstance(sigma, Factored):
        return rows @ sigma.root.T @ sigma.root
    used = np.flatnonzero(rows.any(axis=0))
    return rows[:, used] @ sigma[used] if 8 * len(used) < len(sigma) else rows @ sigma


def rows_of(sigma: Covariance, features: np.ndarray) -> np.ndarray:
    """Σ[S]."""
    return (
        sigma.root[:, features].T @ sigma.root if isinstance(sigma, Factored) else sigma[features]
    )


def block(sigma: Covariance, features: np.ndarray) -> np.ndarray:
    """Σ[S, S]."""
    if isinstance(sigma, Factored):
        return whole(Factored(sigma.root[:, features]))
    return sigma[np.ix_(features, features)]


def whole(sigma: Covariance) -> np.ndarray:
    return sigma.root.T @ sigma.root if isinstance(sigma, Factored) else sigma
