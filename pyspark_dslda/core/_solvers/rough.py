"""Σ to a few digits: enough to guess on, and to prove that most constraints are slack."""

import numpy as np
from scipy import sparse

# One single-precision rounding, with room for a ridge and for the bound's higher-order terms.
_ROUNDING = 1.25 * 2.0**-24
_PRODUCT_ENTRIES = 2**19


class Rough:
    """Each entry of `matrix` is a sum of `terms` products. The proof needs a unit diagonal."""

    def __init__(self, matrix: np.ndarray, terms: int = 0) -> None:
        self.matrix, self._terms = matrix, terms

    def blocks(self, features: np.ndarray) -> np.ndarray:
        return self.matrix[features[:, :, None], features[:, None, :]].astype(np.float64)

    def suspects(
        self,
        x: sparse.csr_matrix,
        targets: sparse.csr_matrix,
        limit: float,
        known: sparse.csr_matrix,
        most: int,
    ) -> sparse.csr_matrix:
        """The rough b − Σx of each row, at the `most` features where it is furthest past `limit`.

        Features in `known` are passed over. Any that rounding could hide count as past the limit,
        so an empty row proves that the exact |b − Σx| is within it everywhere else.
        """
        count, d = x.shape
        # A sum of k products, in any order, is within k roundings of the sum of their sizes.
        roundings = self._terms + np.diff(x.indptr) + 8
        doubt = _ROUNDING * (roundings * (abs(x) @ np.ones(d)) + 8 * limit)
        bars = np.maximum(limit - doubt, -0.5).astype(self.matrix.dtype)[:, None]
        negated, step = -x.astype(self.matrix.dtype), max(1, _PRODUCT_ENTRIES // d)
        target_at, known_at = _flat_positions(targets), _flat_positions(known)
        positions, values = [], []
        for start in range(0, count, step):
            stop = min(start + step, count)
            residuals = (negated[start:stop] @ self.matrix).ravel()
            span = slice(targets.indptr[start], targets.indptr[stop])
            residuals[target_at[span] - start * d] += targets.data[span]
            sizes = np.abs(residuals)
            sizes[known_at[known.indptr[start] : known.indptr[stop]] - start * d] = -1
            found = _largest_over(sizes.reshape(-1, d), bars[start:stop], most)
            positions.append(found + start * d)
            values.append(residuals[found])
        rows, features = np.divmod(np.concatenate(positions), d)
        starts = np.searchsorted(rows, np.arange(count + 1))
        return sparse.csr_matrix((np.concatenate(values), features, starts), shape=x.shape)


def _flat_positions(matrix: sparse.csr_matrix) -> np.ndarray:
    count, width = matrix.shape
    return np.repeat(width * np.arange(count), np.diff(matrix.indptr)) + matrix.indices


def _largest_over(sizes: np.ndarray, bars: np.ndarray, most: int) -> np.ndarray:
    """Flat positions, by row, of each row's `most` largest entries that reach its bar."""
    count, width = sizes.shape
    flat = sizes.ravel()
    found = np.flatnonzero(~(sizes < bars))  # Negated, so that a NaN counts as over.
    if len(found) > 16 * most * count:  # Too many to sort.
        top = np.argpartition(sizes, -most, axis=1)[:, -most:] + width * np.arange(count)[:, None]
        found = top[~(flat[top] < bars)]
    rows = found // width
    ranks = np.arange(len(found)) - np.searchsorted(rows, rows)
    if ranks.max(initial=0) < most:
        return found
    return found[np.lexsort((-flat[found], rows))][ranks < most]
