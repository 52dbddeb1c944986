"""From a calibrated rule towards the least log loss on the same features.

It minimises  Σᵢ loss(i) + pull · ‖Δ‖² / 2, where Δ is the change in each class's coefficients of
the standardized features, and in its intercept. SciPy's L-BFGS (Byrd et al., 1995) takes the
steps, and each is one scan. The folds and the pulls of tuning are one problem, and share them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._fitting.runner import Partition, Records
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.view import View
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._path.choice import BRIER, LOSS, WEIGHT, row_scores
from pyspark_dslda.core._path.folds import Pool

# By default it stops once a scan gains less than this share of the loss, which no test could see.
_ENOUGH_GAIN, _USUAL_SCANS, _MAX_SCANS = 3e-4, 40, 300
_BLOCK_ROWS = 4096
_NO_FOLD = -1


@dataclass
class Refit:
    """With an entry for each pull."""

    rules: list[Rule]  # on all the rows
    sums: np.ndarray  # (folds, 4, pulls), of the held-out `row_scores`
    scans: int
    converged: bool


@dataclass
class GradientPass:
    """Gives the (problems, K, 1 + u) gradients, and (problems, 2, 4) sums of `row_scores`.

    The first of each two is over the rows that the problem fits, and the other over its fold's.
    """

    sharding: Sharding
    excluded: frozenset[str]
    coefficients: np.ndarray  # (problems, K, 1 + u): the intercept, then those of x − centre
    held_out: np.ndarray  # (problems,), a fold or `_NO_FOLD`
    centre: np.ndarray
    total_weight: float
    description = "a step of the logistic refit"
    slow_keys = 0

    def map(self, partition: Partition) -> Records:
        gradients, sums = np.zeros_like(self.coefficients), np.zeros((len(self.held_out), 2, 4))
        for batch in partition.batches:
            if not len((batch := self.sharding.outside(self.excluded, batch, partition)).rows):
                continue
            folds = self.sharding.assign(batch, partition)[2]
            for start in range(0, len(folds), _BLOCK_ROWS):
                span = slice(start, start + _BLOCK_ROWS)
                self._add(batch.rows[span], folds[span], gradients, sums)
        yield "sums", (gradients, sums)

    def _add(self, rows: Rows, folds: np.ndarray, gradients: np.ndarray, sums: np.ndarray) -> None:
        # Dense rows are centred, which saves digits. Sparse rows stay sparse.
        is_dense, each_row = isinstance(rows.x, np.ndarray), np.arange(len(rows))
        x, centre = (rows.x - self.centre, 0 * self.centre) if is_dense else (rows.x, self.centre)
        flat, weights = np.concatenate(self.coefficients), rows.weights / self.total_weight
        scores = np.ascontiguousarray(
            flat[:, 1:] @ x.T + (flat[:, :1] - flat[:, 1:] @ centre[:, None])
        )
        for own, fold, total in zip(np.split(scores, len(sums)), self.held_out, sums, strict=True):
            own -= own.max(axis=0)
            odds = np.exp(own)
            normaliser, fitted = odds.sum(axis=0), weights * (folds != fold)
            losses, chances = np.log(normaliser) - own[rows.labels, each_row], odds / normaliser
            total += (
                np.array([fitted, weights - fitted]) @ row_scores(chances, rows.labels, losses).T
            )
            chances[rows.labels, each_row] -= 1
            own[:] = chances * fitted  # The scores give way to the loss's derivatives in them.
        by_intercept = scores.sum(axis=1, keepdims=True)
        gradients += np.hstack([by_intercept, scores @ x - by_intercept * centre]).reshape(
            gradients.shape
        )

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        gradients, sums = next(values)
        for more in values:
            gradients, sums = gradients + more[0], sums + more[1]
        yield gradients, sums


def minimize_log_loss(
    view: View,
    pool: Pool,
    starts: Sequence[Rule],
    pulls: Sequence[float],
    excluded: frozenset[str],
    to_the_end: bool,
) -> Refit:
    """`starts` are the rule of all the rows, and then any folds'. An infinite pull moves nothing.

    They and `pool` are on the view's features, and hold the class shares as their priors.
    """
    marginals, scales = pool.marginals, pool.marginals.scales()
    centre, shares = marginals.shares @ marginals.means, marginals.shares
    origins = np.zeros((len(starts), len(shares), 1 + len(scales)))
    for origin, rule in zip(origins, starts, strict=True):
        origin[:, 0] = rule.intercepts + rule.coefficients @ centre[rule.features]
        origin[:, 1 + rule.features] = rule.coefficients
    held_out = np.arange(len(starts)) + _NO_FOLD
    scans = 0

    def scan(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (pulls, starts, K, 1 + u) coefficients: such gradients, and (pulls, starts, 2, 4)."""
        nonlocal scans
        problems = np.concatenate(coefficients), np.tile(held_out, len(coefficients))
        job = GradientPass(view.sharding, excluded, *problems, centre, marginals.weights.sum())
        (((_, (gradients, sums)),), scans) = view.run(job), scans + 1
        return gradients.reshape(coefficients.shape), sums.reshape(len(coefficients), -1, 2, 4)

    # 1. Change variables so that the Hessian is about the identity. For class k it is about
    #    mean pₖ(1 − pₖ) times the correlations, plus the pull. The Brier score gives the first.
    first_gradients, first_sums = scan(origins[None])
    brier = max(first_sums[0, 0, 0, BRIER] / first_sums[0, 0, 0, WEIGHT], 1e-4)
    curvatures = 4 * brier * shares * (1 - shares) / (1 - shares @ shares)
    moving = [pull for pull in pulls if pull < np.inf]
    stiffness = np.array(moving)[:, None, None] / marginals.size
    bases = []  # for each start: its columns, the eigenvectors, and (pulls, K, 1 + k) step lengths
    for at in (rule.features for rule in starts):
        correlations = np.eye(1 + len(at))
        correlations[1:, 1:] = pool.sigma[np.ix_(at, at)] / scales[at] / scales[at, None]
        values, vectors = np.linalg.eigh(correlations)
        hessians = curvatures[:, None] * values.clip(min=1e-6) + stiffness
        lengths = np.where(shares[:, None] > 0, hessians, np.inf) ** -0.5
        bases.append((np.r_[0, 1 + at], vectors / np.r_[1, scales[at]][:, None], lengths))
    ends = np.cumsum([lengths.size for *_, lengths in bases])
    best: tuple[float, np.ndarray, np.ndarray] = (np.inf, origins[None], first_sums)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        coefficients, changes = np.array([origins] * len(moving)), []
        for start, (part, (at, vectors, lengths)) in enumerate(
            zip(np.split(point, ends[:-1]), bases, strict=True)
        ):
            changes.append(part.reshape(lengths.shape) * lengths)
            coefficients[:, start][:, :, at] += changes[-1] @ vectors.T
        gradients, sums = scan(coefficients) if point.any() else (first_gradients, first_sums)
        sums = np.broadcast_to(sums, (len(moving), *sums.shape[1:]))
        value = sums[:, :, 0, LOSS].sum() + sum((stiffness * c**2).sum() for c in changes) / 2
        slopes = [
            (gradients[:, start][:, :, at] @ vectors + stiffness * change) * lengths
            for start, ((at, vectors, lengths), change) in enumerate(
                zip(bases, changes, strict=True)
            )
        ]
        best = min(best, (value, coefficients, sums), key=lambda each: each[0])
        return value, np.concatenate([each.ravel() for each in slopes])

    # 2. SciPy's first step has length 1, so the unit of length is that of a Newton step.
    unit, converged = float(np.linalg.norm(objective(np.zeros(ends[-1]))[1])), True
    if unit > 1e-12:

        def rescaled(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = objective(point * unit)
            return value / unit**2, gradient / unit

        limit, gain = (_MAX_SCANS, 1e-15) if to_the_end else (_USUAL_SCANS, _ENOUGH_GAIN)
        options = {"maxfun": limit - 1, "ftol": gain, "gtol": 1e-9 / unit, "maxcor": 20}
        found = minimize(rescaled, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=options)
        converged = found.status != 1

    rules, sums, at = [], [], starts[0].features
    for pull in pulls:
        whole, tested = origins[0], first_sums[0]
        if pull in moving:
            whole, tested = best[1][moving.index(pull), 0], best[2][moving.index(pull)]
        rules.append(Rule(at, whole[:, 1 + at], whole[:, 0] - whole[:, 1 + at] @ centre[at]))
        sums.append(tested[1:, 1])
    return Refit(rules, np.stack(sums, axis=2), scans, converged)
