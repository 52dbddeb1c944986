"""The terms of curves: flexible discriminant analysis (Hastie, Tibshirani and Buja, 1994).

A column offers a line, which is the column clipped to its outer knots, and a bend between each
two neighbouring knots, which is the column clipped to those. The path picks among these terms.
"""

from dataclasses import replace

import numpy as np

from pyspark_dslda.core._classifier.calibration import calibrate
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.folds import deal
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.transform import TERMS, UNBOUNDED, Transform
from pyspark_dslda.core._scans.sample_pass import sample_folds
from pyspark_dslda.core._scans.view import View

KNOT_ROWS = 5000
_LEVELS = np.linspace(0.005, 0.995, TERMS)
_MOST_BENT = 150  # columns; their bends add 900 features to the covariance
# The test of whether curves would help has to be quick, and so it is rough.
_PROBED, _LEAST_ROWS, _MOST_CLASSES, _RIDGE = 12, 200, 30, 0.01
_CLEAR_GAIN = 0.05  # of the log loss


def with_curves(view: View) -> View:
    """A view of the terms of its columns, after one scan for a sample."""
    samples = [*sample_folds(view, KNOT_ROWS, frozenset()).values()]
    view.check_classes()
    rows = Rows.join(samples)
    columns = np.arange(rows.d) if view.features is None else view.features
    values = np.ascontiguousarray(rows.dense().T)
    knots = [_knots(each, rows.weights) for each in values]
    bent = [j for j, own in enumerate(knots) if len(own) > 2]
    if len(bent) > _MOST_BENT:
        bent.sort(key=lambda j: -np.float32(_association(values[j], knots[j], rows)))

    terms = {TERMS * column: (-UNBOUNDED, UNBOUNDED) for column in columns.tolist()}
    for j in bent[:_MOST_BENT]:
        own, line = knots[j], TERMS * int(columns[j])
        terms[line] = own[0], own[-1]
        terms |= {line + at: (own[at - 1], own[at]) for at in range(1, len(own))}
    features = sorted(terms)
    transform = Transform("curves", np.array([terms[each] for each in features]))
    return replace(view, features=np.array(features), transform=transform)


def _knots(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Distinct quantiles. A value that most rows share, as a count's 0, takes just one knot."""
    distinct, places = np.unique(values, return_inverse=True)
    mass = np.bincount(places, weights)
    mass[mass.argmax()] = min(mass.max(), (mass.sum() - mass.max()) / (TERMS - 2))
    below = mass.cumsum()
    return distinct[np.unique(below.searchsorted((_LEVELS - 1e-9) * below[-1]))]


def _association(values: np.ndarray, knots: np.ndarray, rows: Rows) -> float:
    """Pearson's χ² between the classes and the stretches between the knots, up to a factor."""
    table = np.zeros((len(knots) + 1, rows.labels.max() + 1))
    np.add.at(table, (knots.searchsorted(values), rows.labels), rows.weights)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0))
    return float(np.sum(table[expected > 0] ** 2 / expected[expected > 0]))


def gain_of_bends(model: LinearModel, rows: Rows) -> float:
    """The share of the log loss that bends in the model's strongest features clearly save, or 0.

    LDA on the model's scores, with and without the bends, is fitted on each half of `rows` and
    tested on the other.
    """
    x, weights = rows.columns(model.features).dense(), rows.weights / rows.weights.sum()
    strongest = np.argsort(-np.ptp(model.coefficients, axis=0) * x.std(axis=0))[:_PROBED]
    knots = {j: _knots(x[:, j], weights) for j in strongest}
    bends = [x[:, [j]].clip(own[:-1], own[1:]) for j, own in knots.items() if len(own) > 2]
    if not bends or len(rows) < _LEAST_ROWS or len(model.intercepts) > _MOST_CLASSES:
        return 0.0
    scores = x @ model.coefficients.T
    straight, bent = (
        _held_out_losses(Rows(np.hstack([scores, *more]), rows.labels, weights))
        for more in ([], bends)
    )
    gain = weights @ (straight - bent)
    error = np.linalg.norm(weights * (straight - bent - gain))
    share = float(gain / (weights @ straight))
    return share if gain > 2 * error and share > _CLEAR_GAIN else 0.0


def _held_out_losses(rows: Rows) -> np.ndarray:
    """(n,), for rows in the order of their classes."""
    halves, scores = deal(rows.labels, 2, None), np.zeros((rows.labels.max() + 1, len(rows)))
    for half in (0, 1):
        (moments := Moments(rows.d)).add(rows[halves != half])
        marginals = moments.marginals.padded(len(scores))
        scales = marginals.scales()
        sigma = moments.into_covariance(scales) + _RIDGE * np.eye(rows.d)
        solved = np.linalg.solve(sigma, (marginals.offsets / scales).T).T / scales
        centred = rows.x[halves == half] - marginals.shares @ marginals.means
        gaps = (solved * marginals.offsets).sum(axis=1, keepdims=True)
        scores[:, halves == half] = solved @ centred.T - gaps / 2
    start = min(1, 10 / (np.median(np.abs(scores)) + 1e-300))
    return calibrate(scores, rows.labels, rows.weights, len(rows), start).losses
