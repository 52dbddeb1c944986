"""The additive model: a row's scores are the intercepts plus the sum of the terms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse

from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._cells.schema import Labels
from pyspark_dslda._model.assembly import terms_on_features
from pyspark_dslda._model.basis import Basis
from pyspark_dslda._model.ramps import Ramps
from pyspark_dslda._model.terms import Summed, Term
from pyspark_dslda._settings.features import Features

CONSTANT = "(constant)"  # the name of the last of a row's `contributions`
_BLOCK_ENTRIES = 2**18  # Dense rows are scored two megabytes at a time, which stay in the cache.


@dataclass(frozen=True, eq=False)
class AdditiveModel:
    """With two classes there is one score, the log odds of the second; with more, one a class.

    The inputs are a table's columns, or the entries of a vector. The features are what the fit
    saw of them: a number, a level's dummy, or an entry. Below, `values` are those of the k inputs
    `in_use`, as `Basis` takes them; and the terms have M basis functions in all.
    """

    inputs: Encoding
    features: Features
    terms: Sequence[Term]  # in the order of their inputs
    intercepts: np.ndarray  # (scores,)
    labels: Labels

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.terms)

    @cached_property
    def _ramps(self) -> Ramps | None:
        return Ramps.of(self.terms, self.in_use)

    @cached_property
    def _summed(self) -> AdditiveModel:
        return self._with(map(Summed.of, self.terms), self.intercepts)

    @cached_property
    def parts(self) -> list[AdditiveModel]:
        """What each input in use adds to the scores."""
        by_input = groupby(self.terms, lambda term: term.input)
        return [self._with(own, 0 * self.intercepts) for _, own in by_input]

    def _with(self, terms: Iterable[Term], intercepts: np.ndarray) -> AdditiveModel:
        return AdditiveModel(self.inputs, self.features, [*terms], intercepts, self.labels)

    @property
    def in_use(self) -> np.ndarray:
        """(k,), rising."""
        return self.basis.inputs

    @cached_property
    def columns(self) -> list[str]:
        """The names of those."""
        if self.inputs.vector:
            return self.features.named(self.in_use)
        return [self.inputs.features[at].column for at in self.in_use]

    @property
    def columns_read(self) -> list[str]:
        """Those, and then any column of times that their ages need."""
        return list(self.columns) if self.inputs.vector else self.inputs.only(self.in_use).columns

    @cached_property
    def weights(self) -> np.ndarray:
        """(scores, M)"""
        return np.hstack([np.empty((len(self.intercepts), 0)), *(t.weights for t in self.terms)])

    @property
    def has_means(self) -> bool:
        return all(term.means is not None for term in self.terms)

    def check_means(self) -> None:
        if not self.has_means:
            raise ValueError(
                "Contributions are measured from the mean training row, and this model was saved "
                "without it. Fit the model again."
            )

    @cached_property
    def means(self) -> np.ndarray:
        """(M,), over the training rows."""
        self.check_means()
        return np.concatenate([[], *(term.means for term in self.terms)])  # type: ignore[arg-type]

    @property
    def mean_scores(self) -> np.ndarray:
        return self.weights @ self.means + self.intercepts

    @cached_property
    def sources(self) -> np.ndarray:
        """(M,): the feature behind each basis function."""
        terms = self.on_features.terms
        return np.repeat(np.array([t.input for t in terms], int), [t.size for t in terms] or 0)

    @property
    def selected(self) -> np.ndarray:
        """The features in use, rising."""
        return np.unique(self.sources)

    @cached_property
    def on_features(self) -> AdditiveModel:
        """The same model, with the features for its inputs."""
        if self.inputs.vector:
            return self
        terms = terms_on_features(self.terms, self.inputs)
        inputs = Encoding(vector="features")
        return AdditiveModel(inputs, self.features, terms, self.intercepts, self.labels)

    def select(self, x: Any) -> Any:
        """The `values` in an (n, d) array or CSR matrix of vectors."""
        if x.shape[1] != self.features.width:
            raise ValueError(wrong_width(self.features.width, x.shape[1]))
        is_all = len(self.in_use) == x.shape[1]
        return (x if is_all else x[:, self.in_use]).astype(float, copy=False)

    def scores(self, values: Any) -> np.ndarray:
        """(n, scores), with NaN for a row that has infinity, or a gap that nothing fills."""
        with np.errstate(invalid="ignore", over="ignore"):
            if self._ramps and self._ramps.suits(values):
                return self._ramps(values) + self.intercepts
            scores = self._summed.basis(values) @ self._summed.weights.T + self.intercepts
            scores[~self.basis.is_valid(values)] = np.nan
        return scores

    def score_features(self, x: Any) -> np.ndarray:
        """`scores`, from an (n, d) array or CSR matrix of all the features."""
        model, rows = self.on_features, max(x.shape[0], 1)
        step = rows if sparse.issparse(x) else _BLOCK_ENTRIES // (model.basis.width + 1) + 1
        blocks = (model.select(x[start : start + step]) for start in range(0, rows, step))
        return np.concatenate([*map(model.scores, blocks)])

    def contributions(self, values: Any, shifts: Sequence[float]) -> np.ndarray:
        """(n, k + 1): each input's part in the log odds, against the mean row; and the constant.

        With more than two classes those are the odds of the predicted class against the next.
        """
        summed = self._summed
        weights, constant = summed.weights, self.mean_scores
        if len(constant) > 1:
            first, second = np.argsort(-(self.scores(values) + shifts), 1, "stable").T[:2]
            weights, constant = (each[first] - each[second] for each in (weights, constant))
        basis = summed.basis(values)
        parts = weights * ((basis.toarray() if sparse.issparse(basis) else basis) - summed.means)
        owners = np.repeat([t.input for t in self.terms], [t.size for t in summed.terms] or 0)
        starts = np.append(owners.searchsorted(self.in_use), len(owners))
        return np.add.reduceat(np.c_[parts, np.resize(constant, len(parts))], starts, axis=1)


def wrong_width(d: int, found: int | str) -> str:
    return (
        f"The model has {d} features, but the data has {found}. "
        "Build the features as they were built for training."
    )


def all_scored(scores: np.ndarray) -> np.ndarray:
    if not np.isfinite(scores).all():
        raise ValueError("A selected feature is missing, NaN or infinite. Fill it first.")
    return scores


def class_scores(scores: np.ndarray) -> np.ndarray:
    """(n, K): with two classes, 0 and the log odds."""
    return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores


def probabilities(scores: np.ndarray) -> np.ndarray:
    """(n, K)"""
    by_class = np.ascontiguousarray(class_scores(scores).T)  # Sums over a short last axis are slow.
    by_class = np.exp(by_class - by_class.max(axis=0))
    return (by_class / by_class.sum(axis=0)).T


def predictions(scores: np.ndarray, shifts: Sequence[float] | float = 0.0) -> np.ndarray:
    """(n,): the first class with the highest score, once the `shifts` are added."""
    return (class_scores(scores) + shifts).argmax(axis=1)
