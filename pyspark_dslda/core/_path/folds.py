"""The path's folds: the moments that each one fits on, and what it is tested on."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.folds import SampleFolds, is_steady
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.products import times
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._path.forward import Candidates
from pyspark_dslda.core._path.shortlist import Shortlist

_TRIAL_ENTRIES = 2**21
_DENSE_ENTRIES = 2**18  # On so few, a call of SciPy costs more than the zeros do.
_NODES = 2048  # of a Gaussian test; with two classes they reach 3.3 standard deviations


@dataclass
class Pool:
    """A shortlist's moments over some rows, with `sigma` in the features' own units."""

    marginals: Marginals
    sigma: np.ndarray
    sample: RowSample | None = None

    @classmethod
    def of(cls, moments: Moments) -> "Pool":
        """It takes over the matrix of `moments`."""
        return cls(moments.marginals, moments.into_covariance(np.ones(moments.d)), moments.sample)

    def mapped(self, matrix: Any) -> "Pool":
        """That of the features x @ `matrix`. It takes over the sample."""
        sigma, own = matrix.T @ (matrix.T @ self.sigma).T, self.marginals
        own = replace(own, means=own.means @ matrix, variances=sigma.diagonal().clip(min=0))
        if self.sample:
            self.sample.matrix = matrix
        return Pool(own, (sigma + sigma.T) / 2, self.sample)

    @classmethod
    def total(cls, parts: Sequence["Pool"]) -> "Pool":
        if len(parts) == 1:
            return parts[0]
        marginals, covariances = _merged(parts)
        samples = [part.sample for part in parts if part.sample]
        sample = RowSample.total(samples) if samples else None
        return cls(marginals, covariances(slice(None)), sample)


def _merged(parts: Sequence[Pool]) -> tuple[Marginals, Callable[[Any], np.ndarray]]:
    """The marginals of all their rows, and a function that gives some rows of the covariance."""
    marginals, between = parts[0].marginals, [np.zeros((0, len(parts[0].sigma)))]
    for part in parts[1:]:
        marginals, added = marginals.merged(part.marginals)
        between.append(added)
    weight = marginals.weights.sum()
    shifts = np.vstack(between) / np.sqrt(weight)

    def covariances(at: Any) -> np.ndarray:
        rows = shifts[:, at].T @ shifts
        for part in parts:
            rows += part.marginals.weights.sum() / weight * part.sigma[at]
        return rows

    return marginals, covariances


def candidates_of(parts: Sequence[Pool], shortlist: Shortlist, whole: Marginals) -> Candidates:
    """On the rows of `parts`. `whole` describes all the rows, of which these may be some."""
    marginals, covariances = _merged(parts)
    at = shortlist.candidates(marginals)
    at = at[is_steady(marginals.variances, whole.variances)[at]]
    return Candidates(
        at,
        marginals.columns(at).padded(len(whole.rows)),
        lambda some: covariances(at[some]).take(at, axis=1),
        shortlist,
    )


class RowFold:
    """Tested on held-out `rows` of the whole shortlist. `others` gives the rest of the sample."""

    def __init__(self, train: Candidates, rows: Rows, others: Callable[[np.ndarray], Rows]) -> None:
        self.train, self.rows, self.others = train, rows, others
        self.labels, self.weights = rows.labels, rows.weights
        x = rows.x.T  # A row a feature, so that a short list reads only its own.
        if not isinstance(x, np.ndarray):
            x = x.toarray() if math.prod(x.shape) <= _DENSE_ENTRIES else x.tocsr()
        self._x = x[train.features]

    def scores(self, model: LinearModel) -> np.ndarray:
        """(K, m)."""
        if 4 * len(model.features) < (count := self._x.shape[0]):
            return model.coefficients @ self._x[model.features] + model.intercepts[:, None]
        spread = np.zeros((len(model.intercepts), count))  # Zeros cost less than a copy of x.
        spread[:, model.features] = model.coefficients
        return spread @ self._x + model.intercepts[:, None]


class MomentFold:
    """Tested on moments: each class's scores are taken to be Gaussian, and integrated at nodes."""

    def __init__(self, train: Candidates, test: Pool) -> None:
        self.train, self._test = train, test
        marginals = test.marginals
        self._nodes = _nodes(len(train.offsets))
        self.labels = np.repeat(marginals.classes, self._nodes.shape[1])
        self.weights = marginals.weights[self.labels] / self._nodes.shape[1]

    def scores(self, model: LinearModel) -> np.ndarray:
        """(K, nodes for each class that is tested)."""
        at, beta, marginals = (
            self.train.features[model.features],
            model.coefficients,
            self._test.marginals,
        )
        spread = np.zeros((len(beta), len(self._test.sigma)))
        spread[:, at] = beta
        values, vectors = np.linalg.eigh(times(self._test.sigma, spread) @ spread.T)
        vectors *= np.copysign(1, vectors.max(axis=0) + vectors.min(axis=0))  # Signs are arbitrary.
        noise = vectors * np.sqrt(values.clip(min=0)) @ self._nodes
        centres = (
            beta @ marginals.means[np.ix_(marginals.classes, at)].T + model.intercepts[:, None]
        )
        return (centres[:, :, None] + noise[:, None]).reshape(len(beta), -1)


Fold = RowFold | MomentFold


@cache
def _nodes(classes: int) -> np.ndarray:
    """(K, ·) standard normal points: a Latin hypercube (McKay et al., 1979), and its mirror."""
    half, rng = max(4, _NODES // classes // 2), np.random.default_rng(0)
    sizes = ndtri((half + np.arange(half) + 0.5) / (2 * half))
    nodes = np.array([rng.permutation(sizes) * rng.choice([-1, 1], half) for _ in range(classes)])
    return np.hstack([nodes, -nodes]) / np.sqrt(np.mean(sizes**2))


def dealt_folds(
    pool: Pool, shortlist: Shortlist, shuffle: int, most_rows: int
) -> Iterator[RowFold]:
    """Folds of the pool's sample. Each fits on all the other rows, sampled or not."""
    assert pool.sample
    whole, (rows, copies), count = pool.marginals, pool.sample.rows(), shortlist.settings.folds
    if not shortlist.settings.tuned:
        # A fold may hold out up to a quarter of a class, so a small sample of many rows is one.
        sampled = np.bincount(rows.labels, copies)[whole.classes] / whole.rows[whole.classes]
        count = math.ceil(count * sampled.max() - 0.25) or 1
    folds = SampleFolds(whole, pool.sample, count, shuffle)
    rows = replace(folds.sample, weights=folds.tested * whole.weights.sum())
    for fold, span in enumerate(folds.spans):
        others = np.delete(np.arange(len(rows)), span)
        yield RowFold(
            _without_fold(pool, folds, fold, shortlist),
            rows[span][:: math.ceil(len(rows) / most_rows)],
            partial(_other_rows, rows, others, pool.sample.complete),
        )


def _without_fold(pool: Pool, folds: SampleFolds, fold: int, shortlist: Shortlist) -> Candidates:
    whole, kept, scales = pool.marginals, folds.kept[fold], pool.marginals.scales()
    means, variances = whole.means.copy(), folds.variances[fold] * scales**2
    means[whole.classes] += folds.shifts[fold] * scales
    rest = Marginals(whole.rows, whole.weights, whole.inverse_sizes / kept, means, variances)
    at = shortlist.candidates(rest)
    at = at[folds.steady[fold][at] & whole.varies[at]]
    removed, scales = folds.removed_rows(fold, at), scales[at]

    def covariances(some: np.ndarray) -> np.ndarray:
        lost = removed(some) * scales * scales[some, None]
        return (pool.sigma[at[some]].take(at, axis=1) - lost) / kept

    return Candidates(at, rest.columns(at), covariances, shortlist)


def _other_rows(rows: Rows, others: np.ndarray, is_complete: bool, at: np.ndarray) -> Rows:
    if not is_complete:  # A step on them only stands in for one on all the rows.
        others = others[:: math.ceil(len(others) * len(at) / _TRIAL_ENTRIES) or 1]
    return rows.columns(at)[others]


def given_folds(
    parts: Sequence[Pool], shortlist: Shortlist, whole: Marginals, most_rows: int
) -> Iterator[Fold]:
    """Each part is held out in turn, and tested on its sample, or failing that on its moments."""
    for at, part in enumerate(parts):
        if not (others := [*parts[:at], *(() if shortlist.settings.in_time else parts[at + 1 :])]):
            continue
        candidates = candidates_of(others, shortlist, whole)
        if not part.sample:
            yield MomentFold(candidates, part)
            continue
        rows = part.sample.trimmed(most_rows // len(parts)).weighted()
        yield RowFold(candidates, rows, partial(_sampled_rows, others))


def _sampled_rows(parts: Sequence[Pool], at: np.ndarray) -> Rows:
    return Rows.join([part.sample.weighted().columns(at) for part in parts if part.sample])
