"""Cross-validation inside one shard, on its row sample. These folds are not those of tuning.

Directions here are on standardized features, with a row for each of `local.contrasts`.
"""

from __future__ import annotations

import numpy as np

from pyspark_dslda.core._algorithm.local import HeldOut, contrasts
from pyspark_dslda.core._classifier.calibration import Calibration, calibrate
from pyspark_dslda.core._moments.folds import SampleFolds
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.products import Covariance, times
from pyspark_dslda.core._moments.sample import RowSample

_FOLDS = 10  # A fold's direction stands for the shard's, so it should lack few of its rows.
_FOLD_ENTRIES = 2**21  # bounds the memory of one direction for every fold
_MIN_SLOPE = 0.01  # A direction that fails on held-out rows is all but switched off.


class ShardFolds(SampleFolds):
    """Tests (C, d) directions, where C is 1 for two classes and otherwise K.

    An argument `by_fold` is (folds, C, d): the direction that was fitted without each fold.
    """

    def __init__(self, marginals: Marginals, sample: RowSample) -> None:
        self.mu = contrasts(marginals) / marginals.scales()
        count = min(_FOLDS, max(3, _FOLD_ENTRIES // self.mu.size))
        super().__init__(marginals, sample, count)
        two = len(self.shares) == 2
        # (K, C): turns a direction into one row a class, centred on the class shares.
        self._to_classes = np.c_[[0.0, 1.0]] - self.shares[1] if two else np.eye(len(self.shares))
        self._centres = self.shares @ self.shifts
        moved = self.shifts - self._centres[:, None]
        self.fold_mus = self.mu + (moved[:, 1:] - moved[:, :1] if two else moved)

    @property
    def rows(self) -> float:
        """How many rows of equal weight the tested ones are worth."""
        return float(1 / (self.tested @ self.tested))

    def sizes(self, directions: np.ndarray) -> np.ndarray:
        """`aggregate.effect_sizes`, of one direction or of each fold's."""
        metric = self.shares @ self._to_classes**2 * 2 / (1 - self.shares @ self.shares)
        return np.sqrt(metric @ directions**2)

    def class_mean(self, left: np.ndarray, right: np.ndarray) -> float:
        """The product of two directions, averaged over the classes."""
        return float(self.shares @ (self._to_classes @ left * (self._to_classes @ right)).sum(1))

    def cut(self, directions: np.ndarray, threshold: float) -> np.ndarray:
        """The hard threshold of (3.5)."""
        return directions * (self.sizes(directions) > threshold)[..., None, :]

    def losses(self, by_fold: np.ndarray) -> np.ndarray:
        """Each held-out row's weighted log loss, at the best slope for these directions."""
        return self.tested * self._calibration(self._scores(by_fold), offsets=False).losses

    def slope(self, by_fold: np.ndarray) -> float:
        """The factor that makes these directions those of Fisher's rule, on held-out rows."""
        margins, spread = self._gaussian(self._scores(by_fold))
        return gaussian_slope(self.shares @ margins, spread)

    def standard_error(self, losses: np.ndarray, others: np.ndarray) -> float:
        """Of the difference between two sums of `losses`."""
        differences = losses - others
        return float(np.linalg.norm(differences - self.tested * differences.sum()))

    def assess(
        self, sigma: Covariance, whole: np.ndarray, by_fold: np.ndarray, threshold: float
    ) -> HeldOut:
        """How the shard's direction β̃ = `whole`, and b = β̃ cut at `threshold`, do on new rows.

        Each moment is the exact one, corrected by how much the sample's changes when it is held
        out. A leading axis of length 2 holds b, then β̃.
        """
        # 1. The sample's (2, K, m) scores, when it is held out and when it is fitted.
        directions = np.array([self.cut(whole, threshold), whole])
        held_out = np.array([self._scores(self.cut(by_fold, threshold)), self._scores(by_fold)])
        fitted = self._to_classes @ (
            directions @ self.residuals.T + (directions @ self.offsets.T)[:, :, self.labels]
        )
        by_class = self._to_classes @ directions

        # 2. The margins bₖᵀ(μₖ − μ̄), by which each class's mean score exceeds the overall mean.
        optimism = self._gaussian(fitted[0])[0] - self._gaussian(held_out[0])[0]
        margins = (by_class[0] * self.offsets).sum(axis=1) - optimism

        # 3. The products with Σ, and the (2, 2) covariances of the two scores within classes.
        new, seen = (np.array([*map(self._centred, each)]) for each in (held_out, fitted))
        exact = self._to_classes @ times(sigma, directions.reshape(-1, len(sigma))).reshape(
            directions.shape
        )
        products = exact + (new - seen) * self.tested @ self.residuals
        new_spreads = np.einsum("k,akm,bkm->ab", self.shares, new * self.tested, new)
        seen_spreads = (seen**2 @ self.tested) @ self.shares
        exact_spreads = (by_class * exact).sum(axis=2).clip(min=0) @ self.shares
        floor = 1e-6 * new_spreads.diagonal() + 1e-300  # for a perfect fit, where both are 0
        shard_to_sample = np.sqrt((exact_spreads + floor) / (seen_spreads + floor))

        def padded(values: np.ndarray) -> np.ndarray:
            result = np.zeros((len(self.marginals.rows), *values.shape[1:]))
            result[self.marginals.classes] = values
            return result

        spreads = new_spreads * np.outer(shard_to_sample, shard_to_sample)
        calibration = self._calibration(held_out[0], offsets=True)
        return HeldOut(
            threshold=threshold,
            products=np.array([padded(each * self.marginals.scales()) for each in products]),
            spreads=spreads,
            correlated=float(spreads[1, 1] / (self.class_mean(whole, whole) + 1e-300)),
            gaps=padded(margins),
            loss=float(self.tested @ calibration.losses),
            correction=np.append(np.log(calibration.slope), padded(calibration.offsets)),
            error=float(self.tested @ (calibration.scores.argmax(axis=0) != self.labels)),
            evidence=2 * calibration.gain * self.rows,
        )

    def _scores(self, by_fold: np.ndarray) -> np.ndarray:
        """(K, m): each row under the direction that was fitted without it."""
        folds = zip(by_fold * self.steady[:, None], self.spans, self._centres, strict=True)
        parts = [
            b @ self.residuals[span].T + (b @ (self.offsets - centre).T)[:, self.labels[span]]
            for b, span, centre in folds
        ]
        return self._to_classes @ np.hstack(parts)

    def _calibration(self, scores: np.ndarray, offsets: bool) -> Calibration:
        """It starts from the log likelihood ratios that Gaussian scores would have."""
        margins, spread = self._gaussian(scores)
        ratios = gaussian_slope(self.shares @ margins, spread) * (scores - margins[:, None] / 2)
        return calibrate(ratios, self.labels, self.tested, len(self.labels), offsets=offsets)

    def _class_means(self, scores: np.ndarray) -> np.ndarray:
        """Entry (k, l) is the mean of score k in class l."""
        sums = [np.bincount(self.labels, score * self.tested) for score in scores]
        return np.array(sums) / self.shares

    def _centred(self, scores: np.ndarray) -> np.ndarray:
        return scores - self._class_means(scores)[:, self.labels]

    def _gaussian(self, scores: np.ndarray) -> tuple[np.ndarray, float]:
        """How far score k's mean in class k is above its mean, and the variance within classes."""
        means = self._class_means(scores)
        margins = means.diagonal() - means @ self.shares
        spread = float(self.shares @ (scores - means[:, self.labels]) ** 2 @ self.tested)
        return margins, spread


def gaussian_slope(margin: float, spread: float) -> float:
    """βᵀμ / βᵀΣβ, which is 1 for β = Σ⁻¹μ. It is bounded where either vanishes."""
    if spread <= 0:
        return 1 / _MIN_SLOPE if margin > 0 else 1.0
    return float(np.clip(margin / spread, _MIN_SLOPE, 1 / _MIN_SLOPE))
