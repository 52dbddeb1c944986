"""Lines and curves as one sum of clipped values, which needs no loop over the terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspark_dslda._model.terms import Linear, PiecewiseLinear, Term

_FEW_ROWS = 64  # Up to here, that loop costs more than any arithmetic.
_RAMPS_A_FUNCTION = 4  # They cost as much as one basis function.


@dataclass(frozen=True, eq=False)
class Ramps:
    """A ramp is an input clipped to two neighbouring knots, less what that makes of 0."""

    columns: np.ndarray  # (ramps,), of the values
    low: np.ndarray
    high: np.ndarray
    at_zero: np.ndarray
    slopes: np.ndarray  # (ramps, scores)
    functions: int  # the terms' basis functions

    @classmethod
    def of(cls, terms: Sequence[Term], inputs: np.ndarray) -> Ramps | None:
        """None unless the terms are curves, with or without lines, and know no codes."""
        if {*map(type, terms)} - {Linear} != {PiecewiseLinear}:
            return None
        if any(term.codes is not None for term in terms):
            return None
        lows, highs, slopes = zip(*map(_segments, terms), strict=True)
        columns = np.repeat(inputs.searchsorted([t.input for t in terms]), [*map(len, lows)])
        low, high = np.concatenate(lows), np.concatenate(highs)
        functions = sum(term.size for term in terms)
        return cls(columns, low, high, np.clip(0.0, low, high), np.vstack(slopes), functions)

    def suits(self, values: Any) -> bool:
        """Whether the values are dense and finite, and this is quicker than their basis."""
        is_quick = (
            values.shape[0] <= _FEW_ROWS or len(self.low) <= _RAMPS_A_FUNCTION * self.functions
        )
        return is_quick and isinstance(values, np.ndarray) and bool(np.isfinite(values).all())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(n, scores): the sum of the terms, from finite (n, inputs) values."""
        ramps = np.maximum(values[:, self.columns], self.low)
        np.minimum(ramps, self.high, out=ramps)
        ramps -= self.at_zero
        return ramps @ self.slopes


def _segments(term: Term) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each straight piece starts and ends, and its (pieces, scores) slopes."""
    if not isinstance(term, PiecewiseLinear):
        return np.array([-np.inf]), np.array([np.inf]), term.weights.T
    at = np.flatnonzero((widths := np.diff(term.knots)) > 0)
    slopes = term.weights @ (np.diff(term.heights)[:, at] / widths[at])
    return term.knots[at], term.knots[at + 1], slopes.T
