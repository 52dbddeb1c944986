"""The penalties that a shard is given, and the estimate that it sends."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from pyspark_dslda.core._algorithm.shard_programs import (
    CLIME_RATE,
    DANTZIG_RATE,
    DIAGONAL_LAM,
    LOWER_SHARES,
    Penalty,
)
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.outliers import Fences

GAUSSIAN_KURTOSIS, HEAVY_TAILS = 3.0, 9.0  # The second is the exponential's.


@dataclass(frozen=True)
class Penalties:
    """The λ of (3.1) and the λ' of (3.3). The baselines do not debias, and have no λ'."""

    dantzig: Penalty
    clime: Penalty | None
    ridge_factor: float = 0.0  # Above 0, the closed form at this multiple of the shard's ridge.
    by_shard: bool = False  # Each shard may lower λ', or send a closed form in their place.

    @property
    def are_set(self) -> bool:
        """Whether the user gave both."""
        return not (
            self.dantzig.may_rise or self.ridge_factor or (self.clime and self.clime.may_rise)
        )

    def alternatives(self) -> list["Penalties"]:
        """What else shards try of the unset ones: a diagonal Θ, and with it other values of λ."""
        first = self
        if self.clime and self.clime.may_rise:
            first = replace(self, clime=replace(self.clime, least=DIAGONAL_LAM))
        shares = LOWER_SHARES if self.dantzig.may_rise else ()
        lower = (replace(self.dantzig, value=share * self.dantzig.value) for share in shares)
        return [first, *(replace(first, dantzig=each) for each in lower)]


DEFAULT_PENALTIES = Penalties(DANTZIG_RATE, CLIME_RATE)
# One round's alternatives. Each shard picks its own penalties for the programs.
PROGRAMS = replace(DEFAULT_PENALTIES, by_shard=True)
_ZERO = Penalty(0.0, absolute=True)
# The ridge that suits one shard, and a lighter one: averaging removes noise, but not bias.
CLOSED_FORMS = (
    Penalties(_ZERO, _ZERO, ridge_factor=1.0),
    Penalties(_ZERO, _ZERO, ridge_factor=0.125),
)


@dataclass
class HeldOut:
    """How two of a shard's directions do on rows that they were not fitted on.

    They are b, which is β̃ cut at `threshold`, and β̃ itself. The fields from `gaps` on describe b.
    """

    threshold: float
    products: np.ndarray  # (2, K, d), Σb and Σβ̃
    spreads: np.ndarray  # (2, 2), their products with each other through Σ, averaged over classes
    gaps: np.ndarray  # (K,), bₖᵀ(μₖ − μ̄)
    loss: float  # log loss
    correction: np.ndarray  # (1 + K,), the log of a slope and the offsets, beyond the Gaussian ones
    evidence: float  # twice the log likelihood that the correction gains
    error: float | None = None
    correlated: float | None = None  # β̃'s variance, over that with no correlations


@dataclass
class Direction:
    """A shard's estimate under one pair of penalties, on the features' own scale."""

    coefficients: np.ndarray  # (K, d), a row a class, known up to a shift common to the rows
    precisions: np.ndarray  # (d,), θⱼᵀΣθⱼ
    separation: np.ndarray  # (K, K), β̂ᵀ(μ − μ̄): the Δ² in the standard errors
    lams: tuple[float, float]  # λ and λ'
    relaxed: int  # programs that needed the fallback ridge
    ridge: float | None = None  # of the closed form; None where the programs were solved
    held_out: HeldOut | None = None
    solver: str | None = None  # of the programs

    def tested_part(self, own: Marginals) -> np.ndarray:
        """The b of `held_out`."""
        assert self.held_out
        sizes = effect_sizes(self.coefficients, own) * own.scales()
        return self.coefficients * (sizes > self.held_out.threshold * (1 + 1e-12))


@dataclass
class LocalEstimate:
    """What a shard sends to the driver: O(Kd) numbers for each pair of penalties."""

    marginals: Marginals
    directions: dict[Penalties, Direction] = field(default_factory=dict)  # empty with one class
    kurtosis: np.ndarray | None = None  # (d,), which says how well the variances are measured
    fences: Fences | None = None  # against gross outliers; a site's file never holds them
    known: np.ndarray | bool = True  # (d,), False for what a site has withheld, or lacks

    @property
    def tails(self) -> np.ndarray:
        """The kurtosis, but at least the Gaussian's: a few rows can look light-tailed by chance."""
        measured = 0 * self.marginals.variances if self.kurtosis is None else self.kurtosis
        return np.maximum(measured, GAUSSIAN_KURTOSIS)

    def covariance_factor(self) -> np.ndarray:
        """S, for the part of Σ that the products of the shard's direction β show.

        With two classes SᵀS is Nyström's approximation, ΣββᵀΣ / βᵀΣβ, which is at most Σ.
        """
        tested = [each for each in self.directions.values() if each.held_out]
        best = max(tested, key=lambda each: (each.ridge or 0, each.lams[0]), default=None)
        if not best or not (test := best.held_out):
            return np.zeros((0, len(self.marginals.variances)))
        spreads = (test.products[1] * best.coefficients).sum(axis=1)
        rank, count = max(len(self.marginals.classes) - 1, 1), max(np.sum(spreads > 0), 1)
        return test.products[1][spreads > 0] * np.sqrt(rank / count / spreads[spreads > 0, None])


def mean_kurtosis(estimates: Iterable[LocalEstimate]) -> np.ndarray:
    """(d,), over the shards. A rare flag's is high too, but does no harm, and counts as 0."""
    sums, total = np.zeros(1), 0.0
    for each in estimates:
        own, weight = each.marginals, each.marginals.weights.sum()
        tails = 0.0 if each.kurtosis is None else each.kurtosis
        sums, total = sums + weight * tails * (own.continuous & each.known), total + weight
    return sums / total


def effect_sizes(coefficients: np.ndarray, marginals: Marginals) -> np.ndarray:
    """|βⱼ|; with more classes, its root mean square over pairs of rows from different classes."""
    shares = marginals.shares
    return np.sqrt(2 * shares @ coefficients**2 / (1 - shares @ shares))


def contrasts(marginals: Marginals) -> np.ndarray:
    """The right-hand sides of (3.1): μ₁ − μ₀, or with more classes each mean less the centre."""
    present = marginals.means[marginals.classes]
    return present[1:] - present[:1] if len(present) == 2 else marginals.offsets[marginals.classes]


def by_class(solutions: np.ndarray, marginals: Marginals) -> np.ndarray:
    """Solutions for `contrasts`, as one row a class, centred on the class shares."""
    rows = np.zeros_like(marginals.means)
    rows[marginals.classes[-len(solutions) :]] = solutions
    rows[marginals.classes] -= marginals.shares @ rows
    return rows
