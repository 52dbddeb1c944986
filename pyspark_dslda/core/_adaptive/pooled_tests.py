"""What the shards' held-out tests say about a model made of their average."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from scipy.special import ndtri

from pyspark_dslda.core._adaptive.folds import gaussian_slope
from pyspark_dslda.core._adaptive.means_test import MeansTest
from pyspark_dslda.core._algorithm.aggregate import Consensus, feature_weights
from pyspark_dslda.core._algorithm.local import HEAVY_TAILS, LocalEstimate, mean_kurtosis
from pyspark_dslda.core._classifier.linear_model import LinearModel, fisher_model
from pyspark_dslda.core._moments.marginals import Marginals

# The paper's estimate is left as it is, unless the log of its slope is further from 0 than this.
_NEAR_ONE = 0.17
_LEAST_SHARDS = 3  # whose class means can serve as held-out rows
_LUCK = 6.0  # Picking among a few thresholds and ridges gives pure noise a χ² of about this size.
_SLACK = 2.0  # The bounds are rough, so each has this much, but a heavy-tailed spread's.
_LOSS_DECAY = 3.2  # The log loss of two equal Gaussian classes falls about as exp(−Δ² / 6.4).


class PooledTests:
    """The shards' held-out tests, as a guide to any model near the mean b̄ of the tested directions.

    One shard's direction is independent of another's rows, so only a shard's products with itself
    need its held-out test. Products of (K, d) arrays are averaged over the classes.
    """

    def __init__(self, estimates: Sequence[LocalEstimate], consensus: Consensus) -> None:
        self._marginals = total = consensus.basis
        self._is_bounded = not consensus.penalties.are_set  # Those give the published estimate.
        self._mean, self._product = np.zeros((2, 2, *total.means.shape))
        weights, rows, (mass, known, self._variances) = [], [], np.zeros((3, len(total.variances)))
        for estimate in compress(estimates, consensus.used & ~consensus.excluded):
            own, direction = estimate.marginals, estimate.directions[consensus.penalties]
            if not (test := direction.held_out):
                continue
            weight, extra = own.weights.sum() / total.weights.sum(), len(total.rows) - len(own.rows)
            # A shard's numbers refer to its own class shares. These carry them to the total's,
            # or a site with two rows of a class would cost 5 points of error.
            mixed = own.impurity / total.impurity
            by_class = ((1 - total.shares) / (1 - np.pad(own.shares, (0, extra)))) ** 2
            weight *= mixed if consensus.weighted else 1.0
            b = direction.tested_part(own)
            both = np.array([b, direction.coefficients])
            feature_weight = feature_weights(estimate, total, consensus.weighted)
            self._mean[:, : len(b)] += weight * feature_weight * _recentred(both, own, total)
            mass, known = mass + weight * feature_weight, known + weight * estimate.known
            self._product[:, : len(b)] += weight * _recentred(test.products, own, total)
            weights.append(weight)
            self._variances += weight * own.variances
            self._is_bounded &= test.correlated is not None
            rows.append(
                {
                    "optimism": np.pad((b * own.offsets).sum(axis=1) - test.gaps, (0, extra))
                    * by_class,
                    "own spread": (test.spreads - _dots(both, test.products, own.shares)) / mixed,
                    "margin": own.shares @ test.gaps / mixed,
                    "log spread": math.log(test.spreads[0, 0] / mixed + 1e-300),
                    "spread": test.spreads[0, 0] / mixed,
                    "threshold": test.threshold * math.sqrt(own.size * mixed),
                    "size": own.size * mixed,
                    "correction": np.pad(test.correction, (0, extra)),
                    "solved": direction.ridge is None,
                    "loss": test.loss,
                    "evidence": test.evidence,
                    "correlated": min(test.correlated or 0.0, 1.0),
                }
            )
        self.shards, self.solved, self.threshold = len(rows), 1.0, 0.0
        self._means = MeansTest(estimates, consensus)
        # Few rows test badly, but the means of many shards test well.
        self._by_means = self._means.shards >= _LEAST_SHARDS and (
            not rows or (self._is_bounded and self._means.is_sharp)
        )
        if not rows:
            return
        shares = np.array(weights) / sum(weights)
        self._variances /= sum(weights)
        self._count = 1 / (shares @ shares)  # how many shards of one size they are worth
        self._mean /= np.where(mass > 0, mass, 1.0)
        self._product /= np.where(known > 0, known, 1.0)
        column = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        self._typical: dict[str, Any] = {
            name: np.tensordot(shares, values, 1) for name, values in column.items()
        }
        self._optimism = shares**2 @ column["optimism"]
        self._spreads = np.tensordot(shares**2, column["own spread"], 1)
        self._spreads += _dots(self._mean, self._product, total.shares)
        self.solved, self.threshold = self._typical["solved"], float(self._typical["threshold"])
        self._size = column["size"].sum()
        self.threshold /= math.sqrt(self._size)
        # Each shard's logistic correction gains about K of evidence by chance. As in James and
        # Stein's estimator, it is shrunk by twice that share of what was seen.
        # Heavy tails make a correction likely, and it is then shrunk less.
        self._is_heavy = self._is_bounded and mean_kurtosis(estimates).max() > HEAVY_TAILS
        chance = (1 if self._is_heavy else 2) * len(total.classes) * (self.shards + 2)
        share = max(0.0, 1 - chance / max(column["evidence"].sum(), 1e-9))
        self._correction, self._trust = share * self._typical["correction"], share

    @property
    def own_loss(self) -> float:
        """The mean log loss of the shards' own directions."""
        return float(self._typical["loss"])

    @property
    def is_corrected(self) -> bool:
        """Whether held-out rows need another slope or offsets than Gaussian scores would."""
        return bool(self.shards and self._correction.any())

    def log_loss(self, model: LinearModel) -> float:
        """The log of the model's log loss on new rows, up to a constant.

        It falls linearly with the separation if the scores are Gaussian. How far they are from that
        shows in the shards' own loss, which says less about their average the more there are.
        """
        shares, typical = self._marginals.shares, self._typical
        if self._by_means:
            margin, spread = self._means.test(model)
        else:
            _, margins, spread = self._on_new_rows(model)
            margin = shares @ margins
        rate = 1 / (_LOSS_DECAY * (1 - shares @ shares) * (len(self._marginals.classes) - 1))
        misfit = math.log(typical["loss"]) + rate * _separation(
            typical["margin"], typical["spread"]
        )
        return misfit / self._count - rate * _separation(margin, spread)

    def calibrated(self, model: LinearModel) -> LinearModel:
        """With the slope and offsets that new rows will need."""
        if not len(model.features):
            return model
        if self._by_means or self.shards:
            model = self._by_class_means(model) if self._by_means else self._by_held_out_rows(model)
        # N rows cannot show an error under 1/(N + 2), which is Platt's (1999) bound. Gaussian
        # scores have that error where the mean log odds between two classes are Δ²/2 = 2z².
        total = self._marginals
        margins = (model.coefficients * total.offsets[:, model.features]).sum(axis=1)
        odds, most = total.shares @ margins / total.impurity, 2 * ndtri(1 / (total.size + 2)) ** 2
        if odds <= most:
            return model
        intercepts = np.where(total.rows > 0, most / odds, 1) * model.intercepts
        return LinearModel(model.features, most / odds * model.coefficients, intercepts)

    def _by_held_out_rows(self, model: LinearModel) -> LinearModel:
        """At the slope that Gaussian scores would need, times the shards' logistic correction."""
        beta, margins, spread = self._on_new_rows(model)
        total = self._marginals
        if self._is_bounded and self._correction[0] > 0:
            # Wild values inflate the spread, but a logistic slope takes no notice of them.
            spread *= min(math.exp(self._typical["log spread"]) / spread, 1) ** self._trust
        slope = self._slope(total.shares @ margins, spread, self._size) * math.exp(
            self._correction[0]
        )
        if self.solved > 0.5 and abs(math.log(slope)) < _NEAR_ONE and not self.is_corrected:
            return model
        result = fisher_model(slope * beta, total)
        offsets = self._correction[1:]
        if self._is_bounded:  # They belong to the shards' own log odds, and shrink with those.
            own = _separation(self._typical["margin"], self._typical["spread"]) * math.exp(
                self._correction[0]
            )
            offsets = offsets * min(slope * max(total.shares @ margins, 0) / max(own, 1e-9), 1)
        result.intercepts[total.classes] += offsets[total.classes]
        return result

    def _by_class_means(self, model: LinearModel) -> LinearModel:
        """For shards too small to test on rows of their own."""
        beta, (margin, spread) = np.zeros_like(self._mean[0]), self._means.test(model)
        beta[:, model.features] = model.coefficients
        return fisher_model(
            self._slope(margin, spread, self._marginals.size) * beta, self._marginals
        )

    def _slope(self, margin: float, spread: float, rows: float) -> float:
        """That of Gaussian scores, less what luck would give."""
        seen = _separation(margin, spread) * rows / (len(self._marginals.classes) - 1)
        return gaussian_slope(margin, spread) * max(1 - _LUCK / max(seen, 1e-9), 0.1)

    def _on_new_rows(self, model: LinearModel) -> tuple[np.ndarray, np.ndarray, float]:
        """β, and βₖᵀ(μₖ − μ̄) and βᵀΣβ as they will be on new rows."""
        total, beta = self._marginals, np.zeros_like(self._mean[0])
        beta[:, model.features] = model.coefficients

        # Write β = m + r, where m is the nearest mix of the two directions that the shards tested.
        shares, scales = total.shares, total.scales()
        known, wanted = self._mean * scales, beta[None] * scales
        gram, overlaps = _dots(known, known, shares), _dots(known, wanted, shares)[:, 0]
        mix = np.linalg.lstsq(gram, overlaps, 1e-9)[0]
        rest = beta - np.tensordot(mix, self._mean, 1)
        # Then βᵀΣβ = mᵀΣm + 2rᵀΣm + rᵀΣr. The tests give the first two, Σ's diagonal the last.
        cross = _dots(rest[None], self._product, shares)[0] @ mix
        spread = mix @ self._spreads @ mix + 2 * cross + shares @ rest**2 @ self._variances
        margins = (beta * total.offsets).sum(axis=1) - self._optimism
        if self._is_bounded:
            # The tests take the shards to share one Σ, which tiny, sorted or heavy-tailed ones do
            # not. Their exact variances and class means show where the tests flatter the average.
            least = self._typical["correlated"] * (shares @ beta**2 @ total.variances)
            spread = max(spread, least / (1 if self._is_heavy else _SLACK))
            if self._means.shards > 1 and (margin := shares @ margins) > 0:
                margins *= np.clip(_SLACK * self._means.test(model)[0] / margin, 0, 1)
        return beta, margins, spread


def _recentred(stack: np.ndarray, own: Marginals, total: Marginals) -> np.ndarray:
    """A shard's (K, d) arrays, centred on the shares that its classes have among all the rows."""
    shares = total.shares[: len(own.rows)] * (own.rows > 0)
    return (stack - (shares @ stack)[:, None] / shares.sum()) * (own.rows > 0)[:, None]


def _separation(margin: float, spread: float) -> float:
    """The squared distance between the classes along a direction, times their shares."""
    return max(margin, 0.0) * gaussian_slope(margin, spread)


def _dots(left: np.ndarray, right: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The products of two stacks of (K, d) arrays, averaged over the classes."""
    return np.tensordot(left * shares[:, None], right, ([1, 2], [1, 2]))
