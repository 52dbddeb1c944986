"""Whether curves would help a fit that has none."""

import numpy as np

from pyspark_dslda.core._classifier.calibration import calibrate
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._fitting.curves import knots_of
from pyspark_dslda.core._moments.folds import deal
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.rows import Rows

# The test of whether curves would help has to be quick, and so it is rough.
_PROBED, _LEAST_ROWS, _MOST_CLASSES, _RIDGE = 12, 200, 30, 0.01
_CLEAR_GAIN = 0.05  # of the log loss


def gain_of_bends(model: LinearModel, rows: Rows) -> float:
    """The share of the log loss that bends in the model's strongest features clearly save, or 0.

    LDA on the model's scores, with and without the bends, is fitted on each half of `rows` and
    tested on the other.
    """
    x, weights = rows.columns(model.features).dense(), rows.weights / rows.weights.sum()
    strongest = np.argsort(-np.ptp(model.coefficients, axis=0) * x.std(axis=0))[:_PROBED]
    knots = {j: knots_of(x[:, j], weights) for j in strongest}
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
