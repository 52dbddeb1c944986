"""A fit on the terms of curves, told by column."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._inference.contrasts import reported_contrasts
from pyspark_dslda._messages import Message
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._model.terms import PiecewiseLinear, Steps
from pyspark_dslda._settings.small_counts import MIN_ROWS, is_small
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.transform import TERMS
from pyspark_dslda.core._ways.result import Fit

_BINS = 24


def by_column(fit: Fit) -> Fit:
    """The fit with each column's line standing for all its terms. It cannot score rows."""
    if not fit.view.transform.is_piecewise:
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


def describe_curves(fit: Fit, classes: int, fills: Mapping[int, float]) -> dict[str, Any] | None:
    """Each selected column's `slopes` and a histogram; and the `intercepts` of those lines."""
    if not fit.view.transform.is_piecewise:
        return None
    assert fit.selection and fit.selection.sample
    lines = TERMS * np.unique(fit.sources)
    rows = fit.selection.sample.weighted().columns(fit.selection.columns.searchsorted(lines))
    values = rows.dense() + (at_zero := fit.view.narrowed(lines).transform.at_zero)
    copies = fit.selection.sample.rows()[1]
    histograms = []
    for column, own in zip(np.unique(fit.sources).tolist(), values.T, strict=True):
        is_gap = np.abs(own - fills.get(column, np.inf)) < 1e-6 * own.std()
        is_gap &= np.sum(~is_gap) >= 2 * MIN_ROWS  # or else the ends would be those rows'
        histograms.append(_histogram(own[~is_gap], rows.weights[~is_gap], copies[~is_gap]))
    slopes = np.pad(_slopes(fit), ((0, classes - len(fit.model.intercepts)), (0, 0)))
    contrasts = reported_contrasts(classes)
    slopes, intercepts = contrasts @ slopes, contrasts @ fit.model.padded(classes).intercepts
    return {
        "slopes": slopes.tolist(),
        "intercepts": (intercepts - slopes @ at_zero).tolist(),
        "ranges": [[float(edges[0]), float(edges[-1])] for _, edges in histograms],
        "shares": [shares.round(4).tolist() for shares, _ in histograms],
    }


def _histogram(values: np.ndarray, weights: np.ndarray, copies: np.ndarray) -> tuple[Any, Any]:
    """It is saved, so neither an end nor a bar is that of a few rows. A flag keeps its 0 and 1."""
    ranked = np.sort(np.repeat(values, np.ceil(copies).clip(max=MIN_ROWS).astype(int)))
    ends, inner = ranked[[0, -1]], ranked.take([MIN_ROWS - 1, len(ranked) - MIN_ROWS], mode="clip")
    span = np.sort(np.where((ends == inner) | np.isin(ends, (0, 1)), ends, _rounded(inner)))
    counts, edges = np.histogram(values := values.clip(*span), _BINS, tuple(span), weights=weights)
    is_few = is_small(np.histogram(values, edges, weights=copies)[0])
    return np.where(is_few, 0, counts) / counts.sum(), edges


def _rounded(span: np.ndarray) -> np.ndarray:
    return span.round(1 - int(np.floor(np.log10(np.ptp(span) or 1))))


def trimmed(curves: dict[str, Any], model: AdditiveModel, rows: int) -> dict[str, Any]:
    """An earlier release's `curves`, with histograms as near to today's as their bars allow."""
    ranges, bars = [], []
    for term, ends, own in zip(
        model.on_features.terms, curves["ranges"], curves["shares"], strict=True
    ):
        counts, edges = (np.array(own) * rows).round(), np.linspace(ends[0], ends[1], len(own) + 1)
        shares = np.where(is_small(counts), 0, own)
        held = np.flatnonzero(shares if shares.any() else own)
        # The model shows its knots anyway.
        is_kept = np.isin(ends, [0, 1, *(term.knots if isinstance(term, PiecewiseLinear) else ())])
        cut = np.where(is_kept, [0, len(own)], [held[0], held[-1] + 1])
        ranges.append(np.where(is_kept, ends, _rounded(edges[cut])).tolist())
        bars.append(shares[cut[0] : cut[1]].tolist())
    return curves | {"ranges": ranges, "shares": bars}


def _slopes(fit: Fit) -> np.ndarray:
    """(K, columns): of the straight line that moves the scores as much as each curve does."""
    assert fit.selection and fit.selection.sample
    rows, slopes = fit.selection.sample.weighted(), []
    for column in np.unique(fit.sources):
        functions = np.append(TERMS * column, fit.selected[fit.sources == column])
        own = fit.model.coefficients[:, fit.sources == column]
        if is_shaped := functions[-1] != functions[0]:
            x = rows.columns(fit.selection.columns.searchsorted(functions)).dense()
            sigma = np.cov(x.T, aweights=rows.weights, ddof=0)
        if not (is_shaped and sigma[0, 0]):
            slopes.append(own.sum(axis=1))
            continue
        # With two classes only their difference counts, and so the rows keep opposite signs.
        own = own - fit.marginals.shares @ own
        variances = np.einsum("ki,ij,kj->k", own, sigma[1:, 1:], own).clip(min=0)
        slopes.append(np.copysign(np.sqrt(variances / sigma[0, 0]), own @ sigma[0, 1:]))
    return np.reshape(slopes, (-1, len(fit.model.intercepts))).T


def curve_table(model: AdditiveModel, curves: dict[str, Any] | None) -> pd.DataFrame:
    if not curves:
        raise ValueError(
            Message("This model has no curves. Fit it with {@featureTransform='curves'}.")
        )
    labels, rows = model.labels.classes[-len(model.intercepts) :], []
    for term, span in zip(model.on_features.terms, curves["ranges"], strict=True):
        knots = term.knots if isinstance(term, PiecewiseLinear) else np.array(span)
        if isinstance(term, Steps):  # Each edge has the value before it, and its own.
            knots = np.unique([*span, *term.edges, *np.nextafter(term.edges, -np.inf)])
        (name,), centred = model.features.named([term.input]), term.basis(np.c_[knots]) - term.means
        for label, odds in zip(labels, term.weights @ centred.T, strict=True):
            rows += [(name, knot, label, value) for knot, value in zip(knots, odds, strict=True)]
    return pd.DataFrame(rows, columns=["column", "knot", "class", "logOdds"])
