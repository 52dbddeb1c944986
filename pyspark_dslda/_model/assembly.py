"""Turns a fit's coefficients into terms on its features, and those into terms on columns."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._model.terms import Levels, Linear, Missing, PiecewiseLinear, SignedRoot, Term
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


def terms_on_columns(terms: Sequence[Term], encoding: Encoding, average: np.ndarray) -> list[Term]:
    """`terms` are on the encoding's features. Their M basis functions are `average` at an unseen
    category, and at a gap that has no term of its own.
    """
    found: list[Term] = []
    starts, done = encoding.starts, 0
    for at, group in groupby(terms, lambda term: int(starts.searchsorted(term.input, "right")) - 1):
        own = [replace(term, input=term.input - int(starts[at])) for term in group]
        feature, size = encoding.features[at], sum(term.size for term in own)
        make = _of_number if feature.levels is None else _of_category
        found += [replace(t, input=at) for t in make(feature, own, average[done : done + size])]
        done += size
    return found


def _of_number(feature: Feature, terms: list[Term], average: np.ndarray) -> list[Term]:
    """The input of each of the `terms` is 0 for the number, or 1 for the flag of its gaps."""
    *numbers, last = terms
    if not last.input:
        return [replace(last, missing=None if feature.mean is None else average)]
    filled = [replace(term, missing=_at(term, feature.mean or 0.0)) for term in numbers]
    return [*filled, Missing(input=1, weights=last.weights, means=last.means, missing=_at(last, 1))]


def _of_category(feature: Feature, terms: list[Term], average: np.ndarray) -> list[Term]:
    """The input of each of the `terms` is the place of its level."""
    levels = np.repeat([term.input for term in terms], [term.size for term in terms])
    heights = np.concatenate([_at(term, 1) for term in terms])
    means = [term.means for term in terms if term.means is not None]
    at_gap = heights * (levels == len(feature.levels or ()))
    term = Levels(
        input=0,
        weights=np.hstack([term.weights for term in terms]),
        means=np.concatenate(means) if means else None,
        levels=levels,
        heights=heights,
        unseen=average,
        missing=at_gap if feature.keeps_gaps else average,
    )
    return [term]


def _at(term: Term, value: float) -> np.ndarray:
    return term.basis(np.full((1, 1), float(value)))[0]


def terms_on_features(terms: Sequence[Term], encoding: Encoding) -> list[Term]:
    """The reverse of `terms_on_columns`. A dummy is then a number like any other."""
    found: list[Term] = []
    for term in terms:
        start = int(encoding.starts[term.input])
        if isinstance(term, Missing):
            found.append(Linear(input=start + 1, weights=term.weights, means=term.means))
            continue
        if not isinstance(term, Levels):
            found.append(replace(term, input=start, missing=None))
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
