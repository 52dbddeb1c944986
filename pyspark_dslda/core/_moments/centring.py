"""Taking the class means out of a block of rows, without losing digits."""

from typing import Any

import numpy as np
from scipy import sparse

from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows

_LARGEST = 1e100  # leaves room for squares, and for sums of them
_MAX_CANCELLATION = 16  # Subtracting the means from the product may lose at most four bits.
_SPARSE_CANCELLATION = 1024  # Ten bits, or a word that most texts have would count as large.
_FEW_CLASSES = 16


def marginals_of(rows: Rows) -> Marginals:
    if isinstance(rows.x, np.ndarray):
        return centre(rows, np.empty(rows.x.shape))
    return sparse_marginals(rows)[0]


def centre(block: Rows, out: np.ndarray) -> Marginals:
    """The block's marginals. `out` gets its rows less their class means, times √weight."""
    rows = np.bincount(block.labels)
    weights = np.bincount(block.labels, block.weights)
    order = np.argsort(block.labels, kind="stable")
    centred = np.take(block.x, order, axis=0, out=out, mode="clip")  # "clip" needs no buffer
    row_weights = block.weights[order]
    means = np.zeros((len(rows), centred.shape[1]))
    ends = np.cumsum(rows)
    for label in np.flatnonzero(rows):
        at = slice(ends[label] - rows[label], ends[label])
        members = centred[at]
        # Measuring from one of the rows makes a constant column exactly zero.
        origin = members[0].copy()
        members -= origin
        shift = row_weights[at] @ members / weights[label]
        members -= shift
        means[label] = origin + shift
    if (row_weights != 1).any():
        centred *= np.sqrt(row_weights)[:, None]
    variances = np.einsum("ij,ij->j", centred, centred) / weights.sum()
    _check_size(means, variances)
    return _marginals(block, weights, means, variances)


def without_centring(block: Rows, so_far: Marginals) -> tuple[Marginals, np.ndarray] | None:
    """The block's marginals and scatter, with the means taken out of the product afterwards.

    That saves several passes over the rows. None if it would cost accuracy, or save nothing.
    """
    rows = np.bincount(block.labels)
    if len(rows) > _FEW_CLASSES:
        return None
    weights = np.bincount(block.labels, block.weights)
    usual = so_far.means[np.argmax(so_far.weights)]
    # Large means come off first, which makes a constant column exactly zero.
    origin = np.where(np.abs(usual) > np.sqrt(so_far.variances), usual, 0.0)
    with np.errstate(all="ignore"):  # `centre` reports values that are too large.
        x = block.x - origin if origin.any() else block.x
        members = (block.labels == np.arange(len(rows))[:, None]) * block.weights
        shifts = members @ x / np.where(rows > 0, weights, 1.0)[:, None]
        if (block.weights != 1).any():
            x = x * np.sqrt(block.weights)[:, None]
        products = x.T @ x
        scatter = products - (shifts.T * weights) @ shifts
    squares = products.diagonal()
    if not (squares < _LARGEST).all() or (squares > _MAX_CANCELLATION * scatter.diagonal()).any():
        return None
    means = np.where(rows[:, None] > 0, origin + shifts, 0.0)
    return _marginals(block, weights, means, scatter.diagonal() / weights.sum()), scatter


def sparse_marginals(block: Rows) -> tuple[Marginals, sparse.csr_matrix, np.ndarray]:
    """The marginals of sparse rows, and a sparse X and a (K, d) M with scatter XᵀX − MᵀM."""
    x, weights = sparse.csr_matrix(block.x), np.bincount(block.labels, block.weights)
    origins, roots = np.zeros((len(weights), block.d)), np.sqrt(weights)[:, None]
    with np.errstate(all="ignore"):
        shifts, squares = _class_means(x, block), _with(x, x.data**2).T @ block.weights
        if (squares > _SPARSE_CANCELLATION * (squares - weights @ shifts**2)).any():
            origins, x = _from_first_rows(x, block.labels)
            shifts, squares = _class_means(x, block), _with(x, x.data**2).T @ block.weights
        variances = (squares - weights @ shifts**2).clip(min=0) / weights.sum()
    _check_size(means := origins + shifts, variances)
    if (block.weights != 1).any():
        x = _with(x, x.data * np.repeat(np.sqrt(block.weights), np.diff(x.indptr)))
    return _marginals(block, weights, means, variances), x, roots * shifts


def _class_means(x: sparse.csr_matrix, block: Rows) -> np.ndarray:
    shares = block.weights / np.bincount(block.labels, block.weights)[block.labels]
    members = sparse.csr_matrix((shares, block.labels, np.arange(len(block) + 1)))
    if members.shape[1] > _FEW_CLASSES:
        return (members.T.tocsr() @ x).toarray()
    return np.ascontiguousarray((x.T @ members.toarray()).T)


def _from_first_rows(x: sparse.csr_matrix, labels: np.ndarray) -> tuple[np.ndarray, Any]:
    """(K, d) origins, and the rows less those of their class. That makes a constant exactly zero.

    A column with a zero in it has a mean that is small beside its spread, and stays as it is.
    """
    rows, (present, firsts) = np.bincount(labels), np.unique(labels, return_index=True)
    origins = np.zeros((len(rows), x.shape[1]))
    cells = np.repeat(labels * x.shape[1], np.diff(x.indptr)) + x.indices
    origins[present] = x[firsts].toarray()
    origins[np.bincount(cells, minlength=origins.size).reshape(origins.shape) < rows[:, None]] = 0
    return origins, _with(x, x.data - origins.ravel()[cells])


def _with(x: sparse.csr_matrix, values: np.ndarray) -> sparse.csr_matrix:
    return sparse.csr_matrix((values, x.indices, x.indptr), x.shape)


def _marginals(
    block: Rows, weights: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> Marginals:
    shares = block.weights / weights[block.labels]  # Squares of the weights could overflow.
    inverse_sizes = np.bincount(block.labels, shares**2)
    return Marginals(np.bincount(block.labels), weights, inverse_sizes, means, variances)


def _check_size(means: np.ndarray, variances: np.ndarray) -> None:
    if not (variances.max(initial=0) < _LARGEST**2 and np.abs(means).max(initial=0) < _LARGEST):
        raise Refusal(f"Some values are too large (above {_LARGEST:g}). Rescale the features.")
