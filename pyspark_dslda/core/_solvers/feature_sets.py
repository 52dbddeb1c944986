"""A set of features for each program, held as the stored positions of a sparse matrix's rows."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse


def pattern(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """Ones where `matrix` stores anything, so that a sum is a union."""
    return with_values(matrix, np.ones(len(matrix.data)))


def with_values(sets: sparse.csr_matrix, values: np.ndarray) -> sparse.csr_matrix:
    return sparse.csr_matrix((values, sets.indices.copy(), sets.indptr.copy()), shape=sets.shape)


def values_on(matrix: sparse.csr_matrix, sets: sparse.csr_matrix) -> np.ndarray:
    """The entries of `matrix` at the positions of `sets`, in their stored order."""
    if not sets.nnz:
        return np.zeros(0)
    rows = np.repeat(np.arange(sets.shape[0]), np.diff(sets.indptr))
    return np.asarray(matrix[rows, sets.indices]).ravel()


def by_size(sets: sparse.csr_matrix) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each size but 0: the rows of that size, and where their entries are stored."""
    sizes = np.diff(sets.indptr)
    for size in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == size)
        yield rows, sets.indptr[rows, None] + np.arange(size)


def placed(rows: sparse.csr_matrix, at: np.ndarray, onto: sparse.csr_matrix) -> sparse.csr_matrix:
    """`onto`, with `rows` added to its rows `at`, which must rise."""
    sizes = np.zeros(onto.shape[0] + 1, dtype=np.int64)
    sizes[at + 1] = np.diff(rows.indptr)
    return onto + sparse.csr_matrix((rows.data, rows.indices, sizes.cumsum()), shape=onto.shape)
