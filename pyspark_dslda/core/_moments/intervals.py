"""Curves and steps in a sparse basis, in which the products of many rows are quick to sum.

Between two neighbouring knots of a column, all its basis functions are straight. So they are linear
in two features for each interval, of which a row has just one pair: whether it lies there, and how
far in. The moments of the basis functions then follow from those of the pairs.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from pyspark_dslda.core._moments.transform import Transform

_WORTH_IT = 8  # basis functions to a column, from which the sparse product is the quicker


@dataclass
class Intervals(Transform):
    """It maps rows of the columns to (n, p) features: the other columns, and then the pairs."""

    edges: dict[int, np.ndarray] = field(default_factory=dict)  # by the place of a shaped column

    @classmethod
    def of(cls, transform: Transform, sources: np.ndarray) -> tuple[Intervals, Any] | None:
        """With the (p, d) matrix that makes the d features of `transform`; or None if no quicker.

        `sources` are the places of their columns.
        """
        if not transform.is_piecewise or transform.knots is None:
            return None
        is_shaped = np.bincount(sources)[sources] > 1
        if not 0 < _WORTH_IT * len(shaped := np.unique(sources[is_shaped])) <= is_shaped.sum():
            return None
        made, identity = transform.columns(~is_shaped), sparse.identity(len(sources), format="csr")
        others = np.flatnonzero(~is_shaped)
        blocks, edges = [identity[others[np.argsort(sources[others])]]], {}
        for column in shaped.tolist():
            own = transform.columns(at := np.flatnonzero(sources == column))
            edges[column] = ends = np.unique(transform.knots[at])
            starts = np.r_[np.nextafter(ends[0], -np.inf), ends]
            middles = np.r_[starts[0], (ends[:-1] + ends[1:]) / 2, ends[-1]]
            low, half = (own.apply(np.tile(x[:, None], len(at))) for x in (starts, middles))
            slopes = (half - low) / np.where(middles > starts, middles - starts, 1)[:, None]
            pairs = np.stack([low, slopes], axis=1).reshape(-1, len(at))
            blocks.append(sparse.csr_matrix(pairs) @ identity[at])
        knots = made.columns(np.argsort(sources[others])).knots
        return cls("intervals", knots, edges=edges), sparse.vstack(blocks, "csr")

    def apply(self, x: Any) -> Any:
        others = x[:, np.setdiff1d(np.arange(x.shape[1]), [*self.edges])]
        if self.knots is not None and np.isfinite(self.knots).any():
            others = self._piecewise(others)
        shaped = x[:, [*self.edges]]
        shaped = shaped if isinstance(shaped, np.ndarray) else shaped.toarray()
        size = len(shaped), 2 * len(self.edges)
        data, places, width = np.ones(size), np.empty(size, np.int32), 0
        for j, (values, ends) in enumerate(zip(shaped.T, self.edges.values(), strict=True)):
            at = ends.searchsorted(values, "right")
            data[:, 2 * j + 1] = values.clip(ends[0], ends[-1]) - np.r_[ends[0], ends][at]
            places[:, 2 * j], places[:, 2 * j + 1] = width + 2 * at, width + 2 * at + 1
            width += 2 * len(ends) + 2
        parts = data.ravel(), places.ravel(), np.arange(size[0] + 1) * size[1]
        pairs = sparse.csr_matrix(parts, (size[0], width))
        return sparse.hstack([sparse.csr_matrix(others), pairs], "csr")
