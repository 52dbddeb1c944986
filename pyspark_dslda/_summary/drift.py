"""How far new rows have moved from the training rows: the population stability index.

PSI = Σ (q − p) ln(q / p), over bins with the share p of the training rows and q of the new ones
(Jeffreys' divergence). A variable is an input in use, or the score. Its values are those that the
terms take: a number, or a level's place, with `UNSEEN` for a new level and NaN for a gap.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._cells.encoding import Feature, plain
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._settings.small_counts import MIN_ROWS, is_small
from pyspark_dslda.core._fitting.quantiles import blurred
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._ways.result import Fit

SCORE = "(score)"
STABLE, SHIFTED = 0.1, 0.25  # the usual limits of an index
_BINS = 10
_FLOOR = 0.001  # of a bin's share, so that an empty one counts alike at any number of rows
_LEAST_SHARE = 0.01  # Rarer levels share a bin, or their noise would add up.
SAMPLE_ROWS = 30_000  # at most, for the bins. A sample of n rows adds about 9 / n to an index.


@dataclass(frozen=True)
class Bins:
    """Of one variable. The `edges` cut its values into intervals, and the gaps come after those."""

    edges: list[float]  # A value on an edge is in the interval above it.
    members: list[int]  # the bin of each interval, and then of the gaps
    rows: list[int]  # the training rows in each bin

    @classmethod
    def of(cls, values: np.ndarray, levels: int | None = None) -> Bins:
        """A number's deciles, or a category's `levels`. The last bin takes whatever is rare."""
        ranked = np.sort(values[~np.isnan(values)]) + 0.0
        if levels is None:
            # An edge lies halfway between two values, so neither may be that of a few rows.
            shown = blurred(ranked, np.ones(len(ranked)), MIN_ROWS)
            shown, counts = np.unique(shown, return_counts=True)
            after = _decile_ends(counts)
            edges = np.array([*map(_round_between, shown[after], shown[after + 1])])
        else:
            edges = np.arange(levels) - 0.5
        counts = np.bincount(edges.searchsorted(ranked, "right"), minlength=len(edges) + 1)
        counts = np.append(counts, (total := len(values)) - counts.sum()).astype(int)
        is_own = counts >= max(MIN_ROWS, _LEAST_SHARE * total)
        if is_small(counts[~is_own].sum()):
            is_own[np.where(is_own, counts, total + 1).argmin()] = False
        members = np.where(is_own, is_own.cumsum() - 1, is_own.sum())
        rows = np.bincount(members, counts, is_own.sum() + 1).astype(int)
        return cls(edges.tolist(), members.tolist(), rows.tolist())

    def count(self, values: np.ndarray) -> np.ndarray:
        """(bins,)"""
        intervals = np.where(np.isnan(values), -1, np.searchsorted(self.edges, values, "right"))
        return np.bincount(np.take(self.members, intervals), minlength=len(self.rows))

    def index(self, counts: np.ndarray) -> float:
        if not counts.any():
            return np.nan
        both = np.array([self.rows, counts], float)
        p, q = (both / both.sum(axis=1, keepdims=True)).clip(min=_FLOOR)
        return float((q - p) @ np.log(q / p))


def _decile_ends(counts: np.ndarray) -> np.ndarray:
    """The cells after which to cut. A value that spans a decile is cut off on both sides."""
    below = counts.cumsum()
    at = below.searchsorted(np.arange(1, _BINS) * counts.sum() / _BINS)
    ends = np.union1d(at, np.flatnonzero(counts * _BINS >= counts.sum()) - 1)
    return ends[(ends >= 0) & (ends < len(counts) - 1)]


def _round_between(low: float, high: float) -> float:
    """With the fewest digits, so that it shows no row's value. Neighbouring floats have none."""
    choices = (float(f"{low / 2 + high / 2:.{digits}g}") for digits in range(1, 18))
    return next((each for each in choices if low < each < high), high)


def variables(values: np.ndarray, scores: np.ndarray) -> list[np.ndarray]:
    """From (n, k) values and (n, ·) scores. With several scores, it is the likeliest class."""
    score = scores[:, 0] if scores.shape[1] == 1 else scores.argmax(axis=1)
    return [*values.T, np.where(np.isfinite(scores).all(axis=1), score, np.nan)]


def bins_of(model: AdditiveModel, values: np.ndarray, scores: np.ndarray) -> list[dict[str, Any]]:
    """The record's `bins`, from a sample of the training rows."""
    features = model.inputs.only(model.in_use).features or [Feature("")] * values.shape[1]
    levels = [len(each.levels or ()) if each.is_category else None for each in features]
    levels[values.shape[1] :] = [scores.shape[1] if scores.shape[1] > 1 else None]
    pairs = zip(variables(np.asfortranarray(values), scores), levels, strict=True)
    return [vars(Bins.of(*each)) for each in pairs]


def pending_bins(model: AdditiveModel, fit: Fit) -> Callable[[], dict[str, Any]]:
    """For a model of vectors, from the sample that its path was tested on."""
    assert fit.selection and fit.selection.sample
    (rows, copies), lines = fit.selection.sample.rows(), model.in_use * fit.view.transform.stride
    order = np.argsort(fit.selection.columns)
    x = rows.columns(order[fit.selection.columns.searchsorted(lines, sorter=order)]).x
    # The sample has a larger share of a rare class, so those rows are thinned again.
    factors = fit.marginals.rows[rows.labels] / np.bincount(rows.labels, copies)[rows.labels]
    counts = copies * factors / factors.max()
    counts *= min(1, SAMPLE_ROWS / counts.sum())
    drawn = np.repeat(
        np.arange(len(counts)), np.diff(counts.cumsum().round(), prepend=0).astype(int)
    )
    return partial(_bins_of_lines, model, fit.view.narrowed(lines).transform, x, drawn)


def _bins_of_lines(
    model: AdditiveModel, transform: Transform, x: Any, drawn: np.ndarray
) -> dict[str, Any]:
    values = transform.inverse(plain(x, x.shape[1]))[drawn]
    return {"bins": bins_of(model, values, model.scores(values))}


def counted(bins: Sequence[Bins], columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [own.count(values) for own, values in zip(bins, columns, strict=True)]


def drift_table(
    names: Sequence[str], bins: Sequence[Bins], counts: Sequence[np.ndarray]
) -> pd.DataFrame:
    indices = [own.index(each) for own, each in zip(bins, counts, strict=True)]
    return pd.DataFrame({"column": [*names, SCORE], "psi": indices})


def saved_bins(bins: list[dict[str, Any]] | None) -> list[Bins]:
    if bins is None:
        raise ValueError(
            "This model has no bins to measure drift against: it is of an earlier release, or of a "
            "fit that brought no rows together: across sites, or one round on Spark's vectors. Fit "
            "it again on a table's own columns, or by the path."
        )
    return [Bins(**each) for each in bins]
