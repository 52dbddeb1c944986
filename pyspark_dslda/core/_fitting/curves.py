"""The basis functions of curves and of steps, among which the path picks.

This is flexible discriminant analysis (Hastie, Tibshirani and Buja, 1994). A column offers a line,
which is the column clipped to its outer knots. Between each two neighbouring knots it offers a
hinge, which is the column clipped to those; or else a step, and then its line only describes it.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pyspark_dslda.core._fitting.quantiles import knot_sample
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.transform import TERMS, Transform
from pyspark_dslda.core._scans.view import View

_LEAST_KNOTS = 7  # On a few thousand rows, more gain nothing.
_MOST_SHAPED = 150  # columns
_MOST_FUNCTIONS = _MOST_SHAPED * (_LEAST_KNOTS - 1)  # that are added to the covariance

#: The two knots of each basis function of a column, as `Transform` takes them.
Functions = list[tuple[float, float]]
_AS_IT_IS: Functions = [(-np.inf, np.inf)]


def with_basis_functions(view: View, kind: str, straight: Collection[object] = ()) -> View:
    """A view of those of its columns, after one scan for a sample.

    A column of n values has √n / 8 knots, if the covariance has room. The `straight` have none.
    """
    rows, straight = knot_sample(view, straight), set(straight)
    columns = list(range(rows.d)) if view.features is None else view.features.tolist()
    values = np.ascontiguousarray(rows.dense().T)
    knots = {
        j: knots_of(values[j], rows.weights) for j in range(rows.d) if columns[j] not in straight
    }
    # A dummy may have a third value: its share, in the rows that count as the average.
    is_dummy = {j: kind == "curves" and own[0] == 0 and own[-1] <= 1 for j, own in knots.items()}
    shaped = [j for j, own in knots.items() if len(own) > 2 + is_dummy[j]]
    size = sum(view.scans[0].class_rows.values())
    most = min(TERMS, _MOST_FUNCTIONS // max(len(shaped), 1))
    if len(shaped) > _MOST_SHAPED:
        shaped.sort(key=lambda j: -np.float32(_association(values[j], knots[j], rows)))

    functions = [_AS_IT_IS] * rows.d
    if kind == "steps":
        for j, own in knots.items():
            functions[j] = _steps(values[j], own[[0, -1]])
    for j in shaped[:_MOST_SHAPED]:
        # The rows that share the commonest value, as filled ones do, say nothing of the shape.
        others = 1 - np.unique(values[j], return_counts=True)[1].max() / len(rows)
        count = max(_LEAST_KNOTS, min(most, round((size * others) ** 0.5 / 8)))
        own = knots_of(values[j], rows.weights, count)
        functions[j] = _steps(values[j], own) if kind == "steps" else _hinges(own)
    features = [TERMS * columns[j] + at for j in range(rows.d) for at in range(len(functions[j]))]
    transform = Transform(kind, np.concatenate(functions))
    return replace(view, features=np.array(features), transform=transform)


def _hinges(knots: np.ndarray) -> Functions:
    return [(knots[0], knots[-1]), *pairwise(knots)]


def _steps(values: np.ndarray, knots: np.ndarray) -> Functions:
    """The most even cut comes first, as a forced column enters by it. A flag is its own line."""
    if knots[0] == knots[-1] or np.isin(values, (0, 1)).all():
        return [(knots[0] + 1,) * 2]
    ranked = np.sort(values)
    edges = [_edge(ranked, *pair) for pair in pairwise(knots)]
    edges.sort(key=lambda edge: abs(2 * ranked.searchsorted(edge) - len(ranked)))
    return [(knots[0], knots[-1]), *zip(edges, edges, strict=True)]


def _edge(ranked: np.ndarray, after: float, last: float) -> float:
    """The roundest number that cuts in the middle half of the values between two knots."""
    start, stop = ranked.searchsorted([after, last], "right")
    first, middle, high = ranked[start + (stop - start) * np.arange(1, 4) // 4]
    low = ranked[ranked.searchsorted(first) - 1]
    above = ranked[min(ranked.searchsorted(high, "right"), len(ranked) - 1)]
    if middle == high and len(f"{high:g}") > len(f"{above:g}") + 2:
        high = above  # The mean that fills missing values has more digits than the data.
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(each for each in (0.0, *rounded) if low < each <= high)


def knots_of(values: np.ndarray, weights: np.ndarray, count: int = _LEAST_KNOTS) -> np.ndarray:
    """Distinct quantiles. A value that most rows share, as a count's 0, takes just one knot."""
    distinct, places = np.unique(values, return_inverse=True)
    mass = np.bincount(places, weights)
    mass[mass.argmax()] = min(mass.max(), (mass.sum() - mass.max()) / (count - 2))
    below = mass.cumsum()
    levels = np.linspace(0.005, 0.995, count)
    return distinct[np.unique(below.searchsorted((levels - 1e-9) * below[-1]))]


def _association(values: np.ndarray, knots: np.ndarray, rows: Rows) -> float:
    """Pearson's χ² between the classes and the stretches between the knots, up to a factor."""
    table = np.zeros((len(knots) + 1, rows.labels.max() + 1))
    np.add.at(table, (knots.searchsorted(values), rows.labels), rows.weights)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0))
    return float(np.sum(table[expected > 0] ** 2 / expected[expected > 0]))
