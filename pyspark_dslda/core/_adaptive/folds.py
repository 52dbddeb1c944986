"""Cross-validation inside one shard, on its row sample. These folds are not those of tuning.

Leaving a fold's rows out changes the class means and takes a few rank-one terms off Σ. Directions
here are on standardized features, with a row for each of `local.contrasts`.
"""

from __future__ import annotations

import numpy as np

from pyspark_dslda.core._adaptive.logistic import fit_correction
from pyspark_dslda.core._algorithm.local import HeldOut, contrasts
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.products import Covariance, times
from pyspark_dslda.core._moments.sample import RowSample

_FOLDS, _ROWS_PER_FOLD = 10, 150  # A fold costs the square of its rows, so large samples get more.
_FOLD_ENTRIES = 2**21  # bounds the memory of one direction for every fold
_SKETCH_ROWS, _ROWS_PER_SKETCH_ROW = 8, 8
_WILD = 20.0  # times as large as nine scores in ten, and as the same row's score when it is fitted
MIN_SLOPE = 0.01  # A direction that fails on held-out rows is all but switched off.


class ShardFolds:
    """Without fold f, the gaps are gaps[f], and Σ is (Σ − UᵀU) / kept[f] for U = removed()[f]."""

    def __init__(self, marginals: Marginals, sample: RowSample) -> None:
        rows, copies = sample.rows()
        classes, scales = marginals.classes, marginals.scales()
        self.marginals, self._shares = marginals, marginals.shares[classes]
        self._offsets = marginals.offsets[classes] / scales
        self.whole_gaps = contrasts(marginals) / scales
        two = len(classes) == 2
        self._to_classes = (np.c_[[0.0, 1.0]] - self._shares[1]) if two else np.eye(len(classes))

        labels = np.searchsorted(classes, rows.labels)
        residuals = rows.x if isinstance(rows.x, np.ndarray) else rows.x.toarray()
        residuals = residuals - marginals.means[rows.labels]
        residuals /= scales
        # Ranking by length, not by hash, gives the same folds in any units or order of columns.
        lengths = np.einsum("ij,ij->i", residuals, residuals).astype(np.float32)
        order = np.lexsort((lengths, labels))
        count = max(_FOLDS, len(order) // _ROWS_PER_FOLD)
        count = min(count, max(3, _FOLD_ENTRIES // self.whole_gaps.size))
        folds = np.empty(len(order), dtype=int)
        folds[order] = (np.arange(len(order)) - np.searchsorted(labels, labels)) % count
        order = np.lexsort((lengths, folds))
        self.residuals, self._labels, copies = residuals[order], labels[order], copies[order]
        ends = np.cumsum(np.bincount(folds)).tolist()
        self._spans, self._folds = list(map(slice, [0, *ends], ends)), folds[order]

        #: Each row's share of the shard's weight. A complete sample gives Σ from these rows.
        self.weights = rows.weights[order] / marginals.weights.sum()
        totals = np.bincount(self._labels, self.weights)
        self._tested = self.weights * (self._shares / totals)[self._labels]
        # Copies leave together, as after oversampling, unless repeats are the nature of the data.
        class_rows = marginals.rows[classes][self._labels]
        shared = len(np.unique(rows.hashes())) < 0.9 * len(rows)  # Classes share their rows.
        leaving = self.weights / np.where(shared | (copies > class_rows / 10), copies, 1)

        self._roots, self._class_sums, shifts = np.sqrt(leaving), [], []
        for span in self._spans:
            members = (self._labels[span] == np.arange(len(classes))[:, None]) * leaving[span]
            left = self._shares - members.sum(axis=1)
            left[left < 1e-9 * self._shares] = np.inf  # A class of one row keeps its mean.
            shifts.append(-members / left[:, None] @ self.residuals[span])
            self._class_sums.append(members / np.sqrt(left)[:, None])
        self.kept = np.array([1 - leaving[span].sum() for span in self._spans])
        self._centres = self._shares @ np.array(shifts)
        moved = np.array(shifts) - self._centres[:, None]
        self.gaps = self.whole_gaps + (moved[:, 1:] - moved[:, :1] if two else moved)

    def removed(self, residuals: np.ndarray) -> list[np.ndarray]:
        """Each fold's U, from `self.residuals` or from those in another basis."""
        return [
            np.vstack([residuals[span] * self._roots[span, None], sums @ residuals[span]])
            for span, sums in zip(self._spans, self._class_sums, strict=True)
        ]

    @property
    def rows(self) -> float:
        return float(1 / (self._tested @ self._tested))

    def sizes(self, directions: np.ndarray) -> np.ndarray:
        """`aggregate.effect_sizes`, of one direction or of each fold's."""
        metric = self._shares @ self._to_classes**2 * 2 / (1 - self._shares @ self._shares)
        return np.sqrt(metric @ directions**2)

    def sketch(self) -> np.ndarray:
        """A few sums of all the residuals, with random signs: too few to solve for a row."""
        count = min(_SKETCH_ROWS, max(1, len(self._tested) // _ROWS_PER_SKETCH_ROW))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, len(self._tested)))
        return signs * np.sqrt(self._tested / count) @ self.residuals * self.marginals.scales()

    def class_mean(self, left: np.ndarray, right: np.ndarray) -> float:
        """The product of two directions, averaged over the classes."""
        return float(self._shares @ (self._to_classes @ left * (self._to_classes @ right)).sum(1))

    def cut(self, directions: np.ndarray, threshold: float) -> np.ndarray:
        return directions * (self.sizes(directions) > threshold)[..., None, :]

    def losses(self, by_fold: np.ndarray) -> np.ndarray:
        """Each held-out row's weighted log loss, at the best slope for these directions."""
        calibrated = self._gaussian(self._scores(by_fold))[0]
        return self._tested * fit_correction(calibrated, self._labels, self._tested, False)[2]

    def slope(self, by_fold: np.ndarray) -> float:
        _, gaps, spread = self._gaussian(self._scores(by_fold))
        return gaussian_slope(self._shares @ gaps, spread)

    def standard_error(self, losses: np.ndarray, others: np.ndarray) -> float:
        """Of the difference between two sums of `losses`."""
        differences = losses - others
        return float(np.linalg.norm(differences - self._tested * differences.sum()))

    def assess(
        self, sigma: Covariance, whole: np.ndarray, by_fold: np.ndarray, threshold: float
    ) -> HeldOut:
        """The shard's exact moments, corrected by how much worse the sample does when held out."""
        b, cut_folds = self.cut(whole, threshold), self.cut(by_fold, threshold)
        outside = np.array([self._scores(cut_folds), self._scores(by_fold)])
        inside = np.array([self._scores(None, b), self._scores(None, whole)])
        calibrated, gaps, _ = self._gaussian(outside[0])
        gaps += (self._to_classes @ b * self._offsets).sum(axis=1) - self._gaussian(inside[0])[1]
        correction, gain, losses = fit_correction(calibrated, self._labels, self._tested, True)

        both = self._to_classes @ np.array([b, whole])
        products = self._to_classes @ times(sigma, np.vstack([b, whole])).reshape(2, *b.shape)
        exact = np.einsum("k,akj,bkj->ab", self._shares, both, products)
        outside, inside = (np.array([*map(self._centred, each)]) for each in (outside, inside))
        products += (outside - inside) * self._tested @ self.residuals
        outer, inner = (
            np.einsum("k,akn,bkn->ab", self._shares, each * self._tested, each)
            for each in (outside, inside)
        )
        # By this much the sample's spread differs from the whole shard's.
        floor = 1e-6 * outer.diagonal() + 1e-300
        ratios = np.sqrt((exact.diagonal().clip(min=0) + floor) / (inner.diagonal() + floor))
        dropped = by_fold - cut_folds if (by_fold != cut_folds).any() else by_fold
        size = (self._shares @ (self._to_classes @ dropped) ** 2).sum() / len(dropped)

        def padded(values: np.ndarray) -> np.ndarray:
            result = np.zeros((len(self.marginals.rows), *values.shape[1:]))
            result[self.marginals.classes] = values
            return result

        return HeldOut(
            threshold=threshold,
            products=np.array([padded(each * self.marginals.scales()) for each in products]),
            spreads=outer * np.outer(ratios, ratios),
            gaps=padded(gaps),
            spread_per_size=self._gaussian(self._scores(dropped))[2] / (size or 1.0),
            loss=float(self._tested @ losses),
            correction=np.r_[correction[0], padded(correction[1:])],
            evidence=2 * gain * self.rows,
        )

    def _scores(self, by_fold: np.ndarray | None, whole: np.ndarray | None = None) -> np.ndarray:
        """(K, n): each row under its own fold's direction, or else all under `whole`."""
        if by_fold is None:
            scores = whole @ self.residuals.T + (whole @ self._offsets.T)[:, self._labels]
            return self._to_classes @ scores
        parts = [
            b @ self.residuals[span].T + (b @ (self._offsets - centre).T)[:, self._labels[span]]
            for b, span, centre in zip(by_fold, self._spans, self._centres, strict=True)
        ]
        return self._to_classes @ self._tamed(np.hstack(parts), by_fold)

    def _tamed(self, scores: np.ndarray, by_fold: np.ndarray) -> np.ndarray:
        """A wild row takes its score from the next fold, which has seen it.

        One wild cell all but switches its feature off in the shard's direction. Its own fold's
        direction still uses that feature, and the score would swamp the whole test.
        """
        sizes = np.abs(scores).max(axis=0)
        limit = _WILD * np.partition(sizes, at := int(0.9 * (len(sizes) - 1)))[at]
        for row in np.flatnonzero(sizes > limit):
            fold = (self._folds[row] + 1) % len(by_fold)
            x = self.residuals[row] + self._offsets[self._labels[row]] - self._centres[fold]
            if np.abs(by_fold[fold] @ x).max() < sizes[row] / _WILD:
                scores[:, row] = by_fold[fold] @ x
        return scores

    def _class_means(self, scores: np.ndarray) -> np.ndarray:
        """Entry (k, l) is the mean of score k in class l."""
        sums = [np.bincount(self._labels, score * self._tested) for score in scores]
        return np.array(sums) / self._shares

    def _centred(self, scores: np.ndarray) -> np.ndarray:
        return scores - self._class_means(scores)[:, self._labels]

    def _gaussian(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The log likelihood ratios if the scores are Gaussian, with their gaps and spread."""
        means = self._class_means(scores)
        gaps = means.diagonal() - means @ self._shares
        spread = float(self._shares @ (scores - means[:, self._labels]) ** 2 @ self._tested)
        slope = gaussian_slope(self._shares @ gaps, spread)
        return slope * (scores - gaps[:, None] / 2), gaps, spread


def gaussian_slope(gap: float, spread: float) -> float:
    """βᵀμ / βᵀΣβ, which is 1 for β = Σ⁻¹μ. It is bounded where either vanishes."""
    return float(np.clip(gap / spread, MIN_SLOPE, 1 / MIN_SLOPE)) if spread > 0 else 1.0
