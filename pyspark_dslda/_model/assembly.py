"""Turns a fit's coefficients into terms on its features, and those into terms on columns."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._model.terms import Levels, Linear, PiecewiseLinear, SignedRoot, Term
from pyspark_dslda.core._moments.transform import UNBOUNDED, Transform


def terms_of(
    sources: np.ndarray, weights: np.ndarray, means: np.ndarray | None, transform: Transform
) -> list[Term]:
    """For M basis functions: the feature of each, rising; (scores, M) weights; and (M,) means."""
    terms: list[Term] = []
    features, starts, sizes = np.unique(sources, return_index=True, return_counts=True)
    for feature, start, size in zip(features.tolist(), starts, sizes, strict=True):
        at = np.arange(start, start + size)
        own, fields = transform.columns(at), _fitted(feature, weights, means, at)
        if own.knots is None or own.knots.max() == UNBOUNDED:
            terms.append((SignedRoot if own.kind == "sqrt" else Linear)(**fields))
        else:
            knots = np.unique(own.knots)
            heights = own.apply(np.tile(knots[:, None], size)).T
            terms.append(PiecewiseLinear(**fields, knots=knots, heights=heights))
    return terms


def terms_on_columns(terms: Sequence[Term], encoding: Encoding, unseen: np.ndarray) -> list[Term]:
    """`terms` are on the encoding's features. A category that training did not have gives their M
    basis functions the values `unseen`.
    """
    found: list[Term] = []
    starts, done = encoding.starts, 0
    for at, group in groupby(terms, lambda term: int(starts.searchsorted(term.input, "right")) - 1):
        own, feature = [*group], encoding.features[at]
        sizes = [term.size for term in own]
        others, done = unseen[done : done + sum(sizes)], done + sum(sizes)
        if feature.levels is None:
            found += [replace(term, input=at, fill=feature.mean) for term in own]  # type: ignore[call-arg]
            continue
        means = [term.means for term in own if term.means is not None]
        found.append(
            Levels(
                input=at,
                weights=np.hstack([term.weights for term in own]),
                means=np.concatenate(means) if means else None,
                levels=np.repeat([term.input - starts[at] for term in own], sizes),
                heights=np.concatenate([term.basis(np.ones((1, 1)))[0] for term in own]),
                unseen=others,
                missing=others * (not feature.keeps_gaps),
            )
        )
    return found


def terms_on_features(terms: Sequence[Term], encoding: Encoding) -> list[Term]:
    """The reverse of `terms_on_columns`. A dummy is then a number like any other."""
    found: list[Term] = []
    for term in terms:
        start = int(encoding.starts[term.input])
        if not isinstance(term, Levels):
            found.append(replace(term, input=start, fill=None))  # type: ignore[call-arg]
            continue
        for level in np.unique(term.levels).tolist():
            at = np.flatnonzero(term.levels == level)
            fields = _fitted(start + level, term.weights, term.means, at)
            if term.heights[at].tolist() == [1]:
                found.append(Linear(**fields))
            else:
                heights = np.outer(term.heights[at], [0, 1])
                found.append(PiecewiseLinear(**fields, knots=np.array([0.0, 1.0]), heights=heights))
    return found


def _fitted(
    feature: int, weights: np.ndarray, means: np.ndarray | None, at: np.ndarray
) -> dict[str, Any]:
    own_means = None if means is None else means[at]
    return {"input": feature, "weights": weights[:, at], "means": own_means}
