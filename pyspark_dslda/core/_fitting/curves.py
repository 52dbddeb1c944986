"""The terms of curves: flexible discriminant analysis (Hastie, Tibshirani and Buja, 1994).

A column offers a line, which is the column clipped to its outer knots, and a bend between each
two neighbouring knots, which is the column clipped to those. The path picks among these terms.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pyspark_dslda.core._fitting.quantiles import knot_sample
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.transform import TERMS, UNBOUNDED, Transform
from pyspark_dslda.core._scans.view import View

_LEAST_KNOTS = 7  # On a few thousand rows, more gain nothing.
_MOST_BENT = 150  # columns
_MOST_BENDS = _MOST_BENT * (_LEAST_KNOTS - 1)  # that are added to the covariance


def with_curves(view: View, straight: Collection[object] = ()) -> View:
    """A view of the terms of its columns, after one scan for a sample.

    A column of n values has √n / 8 knots, if the covariance has room. The `straight` have none.
    """
    rows = knot_sample(view)
    columns = np.arange(rows.d) if view.features is None else view.features
    values = np.ascontiguousarray(rows.dense().T)
    knots = [knots_of(each, rows.weights) for each in values]
    # A dummy may have a third value: its share, in the rows that count as the average.
    bent = [
        j
        for j, own in enumerate(knots)
        if len(own) > 2 + (own[0] == 0 and own[-1] <= 1) and columns[j] not in straight
    ]
    size = sum(view.scans[0].class_rows.values())
    most = min(TERMS, _MOST_BENDS // max(len(bent), 1))
    if len(bent) > _MOST_BENT:
        bent.sort(key=lambda j: -np.float32(_association(values[j], knots[j], rows)))

    terms = {TERMS * column: (-UNBOUNDED, UNBOUNDED) for column in columns.tolist()}
    for j in bent[:_MOST_BENT]:
        # The rows that share the commonest value, as filled gaps do, say nothing of the shape.
        others = 1 - np.unique(values[j], return_counts=True)[1].max() / len(rows)
        count = max(_LEAST_KNOTS, min(most, round((size * others) ** 0.5 / 8)))
        own, line = knots_of(values[j], rows.weights, count), TERMS * int(columns[j])
        terms[line] = own[0], own[-1]
        terms |= {line + at: (own[at - 1], own[at]) for at in range(1, len(own))}
    features = sorted(terms)
    transform = Transform("curves", np.array([terms[each] for each in features]))
    return replace(view, features=np.array(features), transform=transform)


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
