"""Products of rows with themselves: into a lower triangle, or left as the rows."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsyrk

from pyspark_dslda.core._compiler import compiled, numba_works

_WORTH_COMPILING = 6e7  # products of two entries
_BANDS = 8
_CACHED_ENTRIES = 2**18


def add_products(lower: np.ndarray, slab: np.ndarray, sign: float = 1.0) -> np.ndarray:
    """Add sign · slab @ slab.T to the lower triangle, in place."""
    by_feature = slab.flags.c_contiguous  # BLAS takes either layout without a copy.
    operand = slab.T if by_feature else slab
    return dsyrk(sign, operand, beta=1.0, c=lower.T, trans=by_feature, overwrite_c=True).T


def add_sparse_products(lower: np.ndarray, x: sparse.csr_matrix) -> None:
    """Add xᵀx to the lower triangle, in place.

    Row j of it is a weighted sum of the rows of x that hold feature j. Listing those rows and
    letting `toarray` add them up is several times as fast as SciPy's sparse product.
    """
    columns, d = x.T.tocsr(), x.shape[1]
    if np.sum(np.diff(x.indptr) ** 2.0) > _WORTH_COMPILING and numba_works():
        x = x if x.has_sorted_indices else x.sorted_indices()
        parts = (
            getattr(each, name) for each in (x, columns) for name in ("indptr", "indices", "data")
        )
        compiled(_add_rows)(lower, *parts)
        return
    edges = np.unique(np.linspace(0, d, min(_BANDS, 1 + d // 256) + 1, dtype=int))
    for low, high in pairwise(edges):
        left, starts = x[:, :high], columns.indptr[low : high + 1]
        lengths = np.diff(left.indptr)[columns.indices[starts[0] : starts[-1]]]
        work = np.append(0, np.cumsum(lengths))[starts - starts[0]] + high * np.arange(len(starts))
        cuts = np.unique(work[:-1] // _CACHED_ENTRIES, return_index=True)[1]
        for first, last in pairwise([*cuts, high - low]):
            span = slice(starts[first], starts[last])
            terms = left[columns.indices[span]]
            terms.data *= np.repeat(columns.data[span], np.diff(terms.indptr))
            ends = terms.indptr[starts[first : last + 1] - starts[first]]
            sums = sparse.csr_matrix((terms.data, terms.indices, ends), (last - first, high))
            lower[low + first : low + last, :high] += sums.toarray()


def _add_rows(
    lower: np.ndarray,
    row_starts: np.ndarray,
    features: np.ndarray,
    row_values: np.ndarray,
    column_starts: np.ndarray,
    rows: np.ndarray,
    column_values: np.ndarray,
) -> None:
    for j in range(len(lower)):
        for entry in range(column_starts[j], column_starts[j + 1]):
            row, weight = rows[entry], column_values[entry]
            # Unsigned indices spare Numba its test for negative ones.
            for at in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
                if features[at] > j:
                    break
                lower[np.uint64(j), np.uint64(features[at])] += weight * row_values[at]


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


def block(sigma: Covariance, features: np.ndarray) -> np.ndarray:
    """Σ[S, S]."""
    if isinstance(sigma, Factored):
        return whole(Factored(sigma.root[:, features]))
    return sigma[np.ix_(features, features)]


def whole(sigma: Covariance) -> np.ndarray:
    return sigma.root.T @ sigma.root if isinstance(sigma, Factored) else sigma
