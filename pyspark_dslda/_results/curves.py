"""A fit on the terms of curves, told by column."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._results.contrasts import reported_contrasts
from pyspark_dslda._results.scorer import Scorer
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.transform import TERMS, UNBOUNDED
from pyspark_dslda.core._ways.result import Fit

_BINS = 24


def by_column(fit: Fit) -> Fit:
    """The fit with each column's line standing for all its terms. It cannot score rows."""
    if fit.view.transform.kind != "curves":
        return fit
    assert fit.selection
    lines, selection = np.flatnonzero(fit.columns % TERMS == 0), fit.selection
    columns = fit.columns[lines] // TERMS
    model = LinearModel(
        columns.searchsorted(np.unique(fit.sources)), _slopes(fit), fit.model.intercepts
    )
    return replace(
        fit,
        columns=columns,
        marginals=fit.marginals.columns(lines),
        model=model,
        selection=replace(selection, columns=selection.columns // TERMS),
    )


def describe_curves(fit: Fit, classes: int) -> dict[str, Any] | None:
    """For each selected column: its `slopes`, and a histogram of its sampled values."""
    if fit.view.transform.kind != "curves":
        return None
    assert fit.selection and fit.selection.sample
    lines = fit.selected[fit.selected % TERMS == 0]
    rows = fit.selection.sample.weighted().columns(fit.selection.columns.searchsorted(lines))
    values = rows.dense() + fit.view.narrowed(lines).transform.at_zero
    histograms = [np.histogram(each, _BINS, weights=rows.weights) for each in values.T]
    slopes = np.pad(_slopes(fit), ((0, classes - len(fit.model.intercepts)), (0, 0)))
    return {
        "slopes": (reported_contrasts(classes) @ slopes).tolist(),
        "ranges": [[float(edges[0]), float(edges[-1])] for _, edges in histograms],
        "shares": [(counts / counts.sum()).round(4).tolist() for counts, _ in histograms],
    }


def _slopes(fit: Fit) -> np.ndarray:
    """(K, columns): of the straight line that moves the scores as much as each curve does."""
    assert fit.selection and fit.selection.sample
    at, sources = fit.selection.columns.searchsorted(fit.selected), fit.sources
    rows, slopes = fit.selection.sample.weighted().columns(at), []
    x = rows.dense()
    for column in np.unique(sources):
        own = fit.model.coefficients[:, sources == column]
        sigma = np.atleast_2d(np.cov(x[:, sources == column].T, aweights=rows.weights, ddof=0))
        if own.shape[1] == 1 or not sigma[0, 0]:
            slopes.append(own.sum(axis=1))
            continue
        # With two classes only their difference counts, and so the rows keep opposite signs.
        own = own - fit.marginals.shares @ own
        sizes = np.sqrt(np.einsum("ki,ij,kj->k", own, sigma, own).clip(min=0) / sigma[0, 0])
        slopes.append(np.copysign(sizes, own @ sigma[0]))
    return np.reshape(slopes, (-1, len(fit.model.intercepts))).T


def curve_table(scorer: Scorer, curves: dict[str, Any] | None, classes: list[str]) -> pd.DataFrame:
    if not curves or scorer.transform.knots is None:
        raise ValueError("This model has no curves. Fit it with featureTransform='curves'.")
    rule, rows = scorer.rule, []
    for column, span in zip(np.unique(rule.features), curves["ranges"], strict=True):
        at = np.flatnonzero(rule.features == column)
        terms = scorer.transform.columns(at)
        knots = np.unique(scorer.transform.knots[at])
        knots = np.array(span) if knots[-1] == UNBOUNDED else knots
        values = terms.apply(np.tile(knots[:, None], len(at))) - scorer.known_means()[at]
        name, labels = scorer.names[at[0]], classes[-len(rule.intercepts) :]
        for label, odds in zip(labels, rule.coefficients[:, at] @ values.T, strict=True):
            rows += [(name, knot, label, value) for knot, value in zip(knots, odds, strict=True)]
    return pd.DataFrame(rows, columns=["column", "knot", "class", "logOdds"])
