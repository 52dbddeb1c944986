"""Folds of a row sample, and what taking each one out does to the moments of all the rows."""

import numpy as np

from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.products import Covariance, Factored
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
    """All in standardized units, with the K classes that have rows, and m sampled rows by fold.

    Without fold f the class means move by `shifts[f]`, and Σ becomes (Σ − UᵀU) / kept[f], where
    U is `removed`. Each `shuffle` gives other folds.
    """

    def __init__(
        self, marginals: Marginals, sample: RowSample, count: int, shuffle: int | None = None
    ) -> None:
        rows, copies = sample.rows()
        classes, scales = marginals.classes, marginals.scales()
        self.marginals, self.shares = marginals, marginals.shares[classes]
        self.offsets = marginals.offsets[classes] / scales  # (K, d)
        labels = np.searchsorted(classes, rows.labels)
        residuals = rows.x.astype(float) if isinstance(rows.x, np.ndarray) else rows.x.toarray()
        ends = np.cumsum(np.bincount(labels))  # The sample is in the order of its classes.
        for k, own in zip(classes, np.split(residuals, ends), strict=False):
            own -= marginals.means[k]
        residuals /= scales

        # 1. Deal each class in turn. Dealing by length, and not by hash, gives the same folds in
        #    any units or order of columns. Groups are dealt whole.
        lengths = np.einsum("ij,ij->i", residuals, residuals).astype(np.float32)
        folds = np.empty(len(labels), dtype=int)
        folds[np.lexsort((lengths, labels))] = deal(labels, count, shuffle)
        if rows.groups is not None and len(groups := np.unique(rows.groups)) >= _MIN_GROUPS:
            places = np.random.default_rng(shuffle or 0).permutation(len(groups))
            folds = places[groups.searchsorted(rows.groups)] % count
        order = np.lexsort((lengths, folds))
        self.residuals, self.labels, copies = residuals[order], labels[order], copies[order]
        ends = np.cumsum(np.bincount(folds)).tolist()
        self.spans = list(map(slice, [0, *ends], ends))

        # 2. `weights` are the rows' shares of all the weight, and `tested` sum to the class shares.
        self.weights = rows.weights[order] / marginals.weights.sum()
        totals = np.bincount(self.labels, self.weights)
        self.tested = self.weights * (self.shares / totals)[self.labels]
        # The copies of one case, as after oversampling, leave together.
        is_common = copies > _OWN_COPIES * marginals.rows[classes][self.labels]
        leaving = self.weights / np.where(is_common, copies, 1)

        # 3. Chan's update of the moments, in reverse.
        self._leaving, self._x, self._order = leaving, rows.x, order
        self._class_sums, shifts, lost = [], [], []
        for span in self.spans:
            members = (self.labels[span] == np.arange(len(classes))[:, None]) * leaving[span]
            left = self.shares - members.sum(axis=1)
            left[left < 1e-9 * self.shares] = np.inf  # A class of one row keeps its mean.
            own = self.residuals[span]
            shifts.append(-(sums := members @ own) / left[:, None])
            lost.append(np.einsum("i,ij,ij->j", leaving[span], own, own) + 1 / left @ sums**2)
            self._class_sums.append(members / np.sqrt(left)[:, None])
        self.shifts = np.array(shifts)  # (folds, K, d)
        self.kept = np.array([1 - leaving[span].sum() for span in self.spans])
        whole = marginals.variances / scales**2
        self.variances = (whole - np.array(lost)).clip(min=0) / self.kept[:, None]  # (folds, d)
        self.steady = is_steady(self.variances, whole)

    def removed(self, fold: int, own: np.ndarray) -> np.ndarray:
        """The fold's U, from its `own` residuals: on any of the features, or in another basis."""
        roots = np.sqrt(self._leaving[self.spans[fold], None])
        return np.vstack([own * roots, self._class_sums[fold] @ own])

    def removed_scatter(self, fold: int, at: np.ndarray) -> Covariance:
        """UᵀU on the features `at`. For many rows it is summed as moments, so they stay sparse."""
        span, marginals = self.spans[fold], self.marginals.columns(at)
        if not 0 < len(at) < len(labels := self.labels[span]):
            return Factored(self.removed(fold, self.residuals[span].take(at, axis=1)))
        rows = Rows(self._x[self._order[span]], labels, self._leaving[span])
        (moments := Moments(len(at))).add(rows.columns(at))
        own, scales = moments.marginals.padded(len(self.shares)), marginals.scales()
        gaps = (own.means - marginals.means[marginals.classes]) / scales
        between = gaps.T * (own.weights + self._class_sums[fold].sum(axis=1) ** 2) @ gaps
        return own.weights.sum() * moments.into_covariance(scales) + between

    def all_removed(self, residuals: np.ndarray) -> list[np.ndarray]:
        return [self.removed(fold, residuals[span]) for fold, span in enumerate(self.spans)]
