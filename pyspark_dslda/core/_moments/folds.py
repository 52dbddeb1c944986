"""Folds of a row sample, and what taking each one out does to the moments of all the rows."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyspark_dslda.core._moments.centring import marginals_of
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.sample import RowSample

_MIN_ROWS = 10  # With fewer, a fold is a row or none.
_MIN_GROUPS = 3  # A shard of fewer, as a site that is its own group, can only hold out rows.
_OWN_COPIES = 0.1  # A row that is more than this share of its class is no copy of one case.


def is_steady(rest: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Which features keep a tenth of their variance in the `rest` of the rows, without a fold.

    A fold's rule must not use the others. One wild cell all but switches its feature off in a fit
    that sees it, but as a held-out score it would swamp the whole test.
    """
    return rest >= 0.1 * whole


def can_hold_out(marginals: Marginals, at_any_size: bool = False) -> bool:
    """A class of one row cannot be held out, and a test needs two classes that differ."""
    is_worth_it = at_any_size or (marginals.rows.sum() >= _MIN_ROWS and marginals.offsets.any())
    return bool(is_worth_it and np.sum(marginals.rows > 1) > 1)


def deal(labels: np.ndarray, count: int, shuffle: int | None) -> np.ndarray:
    """Stratified folds, for rows in the order of their classes. None deals them in turn."""
    turns = [np.arange(size) for size in np.bincount(labels)]
    if shuffle is not None:
        turns = [np.random.default_rng([shuffle, len(t)]).permutation(t) for t in turns]
    return np.concatenate(turns) % count


class SampleFolds:
    """The m rows of the `sample` by fold, in the K classes that have rows. Sparse rows stay sparse.

    In standardized units: without fold f the class means move by `shifts[f]`, and Σ becomes
    (Σ − UᵀU) / kept[f], where U is `removed`. Each `shuffle` gives other folds.
    """

    def __init__(
        self, marginals: Marginals, sample: RowSample, count: int, shuffle: int | None = None
    ) -> None:
        rows, copies = sample.rows()
        classes, scales = marginals.classes, marginals.scales()
        self.marginals, self.shares = marginals, marginals.shares[classes]
        self.offsets = marginals.offsets[classes] / scales  # (K, d)

        # 1. Deal each class in turn. Dealing by length, and not by hash, gives the same folds in
        #    any units or order of columns. Groups are dealt whole.
        folds = np.zeros(len(rows), dtype=int)
        if count > 1:
            blocks = map(self._standardized, rows.dense_blocks())
            lengths = np.concatenate([np.einsum("ij,ij->i", z, z) for z in blocks], dtype="f")
            folds[np.lexsort((lengths, rows.labels))] = deal(rows.labels, count, shuffle)
            if rows.groups is not None and len(groups := np.unique(rows.groups)) >= _MIN_GROUPS:
                places = np.random.default_rng(shuffle or 0).permutation(len(groups))
                folds = places[groups.searchsorted(rows.groups)] % count
            order = np.lexsort((lengths, folds))
            rows, copies = rows[order], copies[order]
        self.sample, self.labels = rows, classes.searchsorted(rows.labels)
        ends = np.cumsum(np.bincount(folds)).tolist()
        self.spans = list(map(slice, [0, *ends], ends))

        # 2. `weights` are the rows' shares of all the weight, and `tested` sum to the class shares.
        self.weights = rows.weights / marginals.weights.sum()
        totals = np.bincount(self.labels, self.weights)
        self.tested = self.weights * (self.shares / totals)[self.labels]
        # The copies of one case, as after oversampling, leave together.
        is_common = copies > _OWN_COPIES * marginals.rows[rows.labels]
        self._leaving = Rows(rows.x, self.labels, self.weights / np.where(is_common, copies, 1))

        # 3. Chan's update of the moments, in reverse.
        whole, count = marginals.variances / scales**2, len(self.spans)
        self.shifts, self._between = np.zeros((2, count, *self.offsets.shape))
        self.kept, self.variances = np.ones(count), np.tile(whole, (count, 1))
        self._left = np.zeros((count, len(classes)))
        for fold, span in enumerate(self.spans):
            if span.stop > span.start:
                own = marginals_of(self._leaving[span]).padded(len(classes))
                left = self.shares - own.weights
                left[left < 1e-9 * self.shares] = np.inf  # A class of one row keeps its mean.
                moved = (own.means - marginals.means[classes]) / scales
                self.shifts[fold] = -(own.weights / left)[:, None] * moved
                self._between[fold] = np.sqrt(own.weights + own.weights**2 / left)[:, None] * moved
                self._left[fold], self.kept[fold] = 1 / left, 1 - own.weights.sum()
                lost = own.weights.sum() * own.variances / scales**2
                lost += np.sum(self._between[fold] ** 2, axis=0)
                self.variances[fold] = (whole - lost).clip(min=0) / self.kept[fold]
        self.steady = is_steady(self.variances, whole)  # (folds, d)

    @cached_property
    def residuals(self) -> np.ndarray:
        """(m, d): the rows less their class means."""
        return self._standardized(self.sample)

    def _standardized(self, rows: Rows) -> np.ndarray:
        residuals = self.marginals.means[rows.labels]
        np.subtract(rows.dense(), residuals, out=residuals)
        residuals /= self.marginals.scales()
        return residuals

    def removed(self, fold: int, own: np.ndarray) -> np.ndarray:
        """The fold's U, from its `own` residuals: on any of the features, or in another basis."""
        labels, weights = self.labels[span := self.spans[fold]], self._leaving.weights[span]
        members = (labels == np.arange(len(self.shares))[:, None]) * weights
        class_sums = np.sqrt(self._left[fold])[:, None] * members @ own
        return np.vstack([own * np.sqrt(weights)[:, None], class_sums])

    def all_removed(self, residuals: np.ndarray) -> list[np.ndarray]:
        return [self.removed(fold, residuals[span]) for fold, span in enumerate(self.spans)]

    def removed_rows(self, fold: int, at: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A function that gives some rows of UᵀU on the features `at`."""
        rows = self._leaving[self.spans[fold]].columns(at)
        if not 0 < len(at) < len(rows):
            root = self.removed(fold, self.residuals[self.spans[fold]].take(at, axis=1))
            return lambda some: root[:, some].T @ root
        (moments := Moments(len(at))).add(rows)  # Many rows are quicker summed once.
        within = moments.into_covariance(self.marginals.scales()[at] / rows.weights.sum() ** 0.5)
        between = self._between[fold][:, at]
        return lambda some: within[some] + between[:, some].T @ between
