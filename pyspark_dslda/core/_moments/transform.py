"""Monotone maps of each feature. Each keeps zero at zero, so sparse rows stay sparse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtri

from pyspark_dslda._settings.settings import PIECEWISE

_LEVELS = np.linspace(0, 1, 33)
#: Under curves and steps, feature TERMS · j is the line of column j, and the next ones are its
#: other basis functions.
TERMS = 40


@dataclass
class Transform:
    """For "normal", feature j goes linearly between (knots[j], scores[j]), and is flat beyond.

    For "curves" and "steps" it is clipped to its two knots, which may be infinite; or, where they
    are equal, it is 1 from there on. What that makes of 0 is subtracted.
    """

    kind: str = "none"
    knots: np.ndarray | None = None
    scores: np.ndarray | None = None

    @classmethod
    def normal_scores(cls, x: np.ndarray, weights: np.ndarray) -> Transform:
        """From (n, d) values and a weight for each; every column has the same total weight."""
        columns = np.ascontiguousarray(x.T)
        order = np.argsort(columns, axis=1)
        below = np.cumsum(np.take_along_axis(weights.T, order, axis=1), axis=1)
        # The first knot is the least value, and the last the greatest. The shift beats rounding.
        wanted = (_LEVELS - 1e-9) * below[0, -1]
        places = np.array([np.searchsorted(each, wanted) for each in below]).clip(max=len(x) - 1)
        knots = np.take_along_axis(columns, np.take_along_axis(order, places, axis=1), axis=1)
        tied = knots[:, :, None] == knots[:, None, :]
        scores = ndtri((tied @ _LEVELS / tied.sum(axis=2)).clip(1 / 128, 127 / 128))
        at_zero = [np.interp(0.0, *pair) for pair in zip(knots, scores, strict=True)]
        return cls("normal", knots, scores - np.c_[at_zero])

    def columns(self, features: np.ndarray) -> Transform:
        knots, scores = (None if a is None else a[features] for a in (self.knots, self.scores))
        return replace(self, knots=knots, scores=scores)

    @property
    def stride(self) -> int:
        """How many features' numbers one column takes."""
        return TERMS if self.is_piecewise else 1

    @property
    def is_piecewise(self) -> bool:
        return self.kind in PIECEWISE

    @property
    def at_zero(self) -> np.ndarray:
        assert self.knots is not None
        return _ramps(np.zeros(len(self.knots)), *self.knots.reshape(-1, 2).T)

    def apply(self, x: Any) -> Any:
        """On an (n, d) array or CSR matrix, which stays sparse."""
        if self.kind == "none":
            return x
        if self.is_piecewise:
            return self._piecewise(x)
        if isinstance(x, np.ndarray):
            return (
                self._by_column(x.T.ravel(), np.arange(x.shape[1] + 1) * len(x))
                .reshape(x.T.shape)
                .T
            )
        columns = x.tocsc()
        columns.data = self._by_column(columns.data, columns.indptr)
        return columns.tocsr()

    def inverse(self, x: np.ndarray) -> np.ndarray:
        """Values that `apply` makes into the (n, d) `x`. Of curves and steps, only for lines."""
        if self.is_piecewise:
            return x + self.at_zero
        if self.knots is None or self.scores is None:
            return x * np.abs(x) if self.kind == "sqrt" else x
        return np.column_stack([*map(np.interp, x.T, self.scores, self.knots)])

    def _piecewise(self, x: Any) -> Any:
        assert self.knots is not None
        (low, high), at_zero = self.knots.reshape(-1, 2).T, self.at_zero
        if isinstance(x, np.ndarray):
            ramps = _ramps(x, low, high)
            return np.subtract(ramps, at_zero, out=ramps)
        x = x.astype(float)  # a copy
        x.data = _ramps(x.data, low[x.indices], high[x.indices]) - at_zero[x.indices]
        x.eliminate_zeros()
        return x

    def _by_column(self, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        if self.knots is None or self.scores is None:
            return np.sign(values) * np.sqrt(np.abs(values))
        result = np.empty(len(values))
        for j, (start, stop) in enumerate(pairwise(starts.tolist())):
            if stop > start:
                result[start:stop] = np.interp(values[start:stop], self.knots[j], self.scores[j])
        return result


def _ramps(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    ramps = x.clip(low, high)
    return np.greater_equal(x, low, out=ramps, where=low == high) if (low == high).any() else ramps
