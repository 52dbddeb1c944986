"""Turns a fit's coefficients into terms on its features, and those into terms on columns."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from pyspark_dslda._cells.encoding import Encoding, Feature
from pyspark_dslda._model.basis import Basis, codes_of
from pyspark_dslda._model.terms import (
    Code,
    Levels,
    Linear,
    Missing,
    PiecewiseLinear,
    SignedRoot,
    Steps,
    Term,
    Words,
)
from pyspark_dslda.core._moments.transform import Transform


def terms_of(
    sources: np.ndarray, weights: np.ndarray, means: np.ndarray | None, transform: Transform
) -> list[Term]:
    """For M basis functions: the feature of each, rising; (scores, M) weights; and (M,) means."""
    terms: list[Term] = []
    features, starts, sizes = np.unique(sources, return_index=True, return_counts=True)
    for feature, start, size in zip(features.tolist(), starts, sizes, strict=True):
        at = np.arange(start, start + size)
        own, fields = transform.columns(at), _fitted(feature, weights, means, at)
        if own.knots is None or np.isinf(own.knots).any():
            terms.append((SignedRoot if own.kind == "sqrt" else Linear)(**fields))
        elif own.kind == "steps":
            terms.append(Steps(**fields, edges=own.knots[:, 0]))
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
        make = _of_number if feature.dummies is None else _of_category
        found += [replace(t, input=at) for t in make(feature, own, average[done : done + size])]
        done += size
    return found


def _of_number(feature: Feature, terms: list[Term], average: np.ndarray) -> list[Term]:
    """The input of each of the `terms` is 0 for the number, or else that of one of its flags."""
    flags = [feature.flags[term.input - 1] for term in terms if term.input]
    averages = np.split(average, np.cumsum([term.size for term in terms])[:-1])
    found: list[Term] = []
    for term, own in zip(terms, averages, strict=True):
        # A flag's weight is measured from the mean, which filled its rows in the fit.
        filled = _at(term, 0 if term.input else feature.mean or 0.0)
        missing = filled if None in flags else own
        fields: dict[str, Any] = {"input": 0, "weights": term.weights, "means": term.means}
        if not term.input:
            term = replace(term, missing=None if feature.mean is None else missing)
            if (codes := codes_of(feature)) is not None:
                term = replace(term, codes=codes, at_codes=filled if flags else own)
            found.append(term)
        elif (code := feature.flags[term.input - 1]) is None:
            found.append(Missing(**fields, missing=_at(term, 1)))
        else:
            found.append(Code(**fields, missing=missing, value=code, height=_at(term, 1).item()))
    return found


def _of_category(feature: Feature, terms: list[Term], average: np.ndarray) -> list[Term]:
    """The input of each of the `terms` is the place of its level."""
    levels = np.repeat([term.input for term in terms], [term.size for term in terms])
    heights = np.concatenate([_at(term, 1) for term in terms])
    means = [term.means for term in terms if term.means is not None]
    own: dict[str, Any] = {"input": 0, "levels": levels, "heights": heights}
    own["weights"] = np.hstack([term.weights for term in terms])
    own["means"] = np.concatenate(means) if means else None
    if feature.kind == "text":
        return [Words(**own, known=len(feature.levels or ()))]
    if feature.has_rare_levels and not feature.shares:  # The fit saw zeros in those rows.
        average = 0 * average
    at_gap = heights * (levels == len(feature.levels or ()))
    return [Levels(**own, unseen=average, missing=at_gap if feature.keeps_gaps else average)]


def _at(term: Term, value: float) -> np.ndarray:
    return term.basis(np.full((1, 1), float(value)))[0]


def terms_on_features(terms: Sequence[Term], encoding: Encoding) -> list[Term]:
    """The reverse of `terms_on_columns`. A dummy is then a number like any other."""
    found: list[Term] = []
    for term in terms:
        start = int(encoding.starts[term.input])
        if isinstance(term, Missing | Code):
            flag = encoding.features[term.input].flags.index(getattr(term, "value", None))
            at_flag = np.c_[[getattr(term, "value", np.nan)]]
            levels, heights = np.array([1 + flag]), Basis([term])(at_flag)[0]
        elif isinstance(term, Levels | Words):
            levels, heights = term.levels, term.heights
        else:
            found.append(replace(term, input=start, missing=None, codes=None, at_codes=None))
            continue
        for level in np.unique(levels).tolist():
            at = np.flatnonzero(levels == level)
            fields = _fitted(start + level, term.weights, term.means, at)
            if heights[at].tolist() == [1]:
                found.append(Linear(**fields))
            else:
                ends = np.outer(heights[at], [0, 1])
                found.append(PiecewiseLinear(**fields, knots=np.array([0.0, 1.0]), heights=ends))
    return found


def _fitted(
    feature: int, weights: np.ndarray, means: np.ndarray | None, at: np.ndarray
) -> dict[str, Any]:
    own_means = None if means is None else means[at]
    return {"input": feature, "weights": weights[:, at], "means": own_means}
