"""The linear programs of one shard, and what happens where the paper's assumptions fail.

A program with no solution is solved on Σ plus a ridge. A penalty that the user did not set rises
where the solutions at its rate are dense: those take hours and fit noise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyspark_dslda._messages import Message
from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._solvers import lasso
from pyspark_dslda.core._solvers.certificate import times, to_sparse
from pyspark_dslda.core._solvers.solve import Solutions, choose_solver, solve, solve_falling, trials

FALLBACK_RIDGE = 0.1  # as a share of each feature's variance
DIAGONAL_LAM = 0.5  # From this λ' on, CLIME's Θ is diagonal for any matrix of correlations.
#: Shares of λ's rate. On tall shards the rate is too large for correlated features.
LOWER_SHARES = (1 / 2, 1 / 5, 1 / 15, 1 / 50)
_NARROW = 256  # Up to this width even dense solutions take only seconds.
FEW_FEATURES = 60  # With no more, a program is quickest solved at once.
# With so few rows β̂ is mostly noise, and these multiples of the rate are tried in their place.
_FEW_ROWS, _HIGHER_FACTORS = 40, (2, 4)
SPARSE_COLUMN = 15  # entries of Θ; with more, the programs take seconds and seldom win
# A program's time grows with the square of its solution's size. λ falls no further once they have
# this many entries: on its way to the rate, and below it.
_DENSE_ABOVE_RATE, _DENSE_BELOW_RATE = 300, 180
_BADLY_SCALED = Message(
    "The features' scales are too far apart for the linear programs to be solved exactly. Set "
    "{@standardization=True}, or rescale the features."
)


@dataclass(frozen=True)
class Penalty:
    """The C of λ = C·√(log d / n), or if `absolute` λ itself."""

    value: float
    absolute: bool = False
    may_rise: bool = False  # The user did not set it, so the data may move it.
    least: float = 0.0

    def at(self, d: int, n: float) -> float:
        return max(self.value * (1 if self.absolute else math.sqrt(math.log(d) / n)), self.least)


#: The paper tunes C and C'. These suit its simulation.
DANTZIG_RATE, CLIME_RATE = Penalty(1.0, may_rise=True), Penalty(2.0, may_rise=True)


@dataclass(frozen=True)
class ShardOptions:
    standardize: bool = True
    solver: str = "auto"
    threads: int = 1
    repeats: float = 1  # how many such shards this process can expect


def has_sparse_precision(sigma: np.ndarray, varies: np.ndarray, lam: float, most: float) -> bool:
    """Whether the lasso gives some columns of Θ at most so many entries, in root mean square."""
    if most >= varies.sum():
        return True
    columns = lasso.guess(
        sigma, trials(sparse.eye(len(sigma), format="csr")[varies]), lam, 3 * most
    )
    sizes = np.count_nonzero(columns, axis=1)
    sizes[~lasso.is_modest(sigma, columns)] = varies.sum()  # It has no solution, or a dense one.
    return bool(np.mean(sizes**2) <= most**2)


class ShardPrograms:
    """Every program gets a solution; `Solutions.solved` tells which are the paper's own."""

    def __init__(
        self, sigma: np.ndarray, mu: np.ndarray, marginals: Marginals, options: ShardOptions
    ) -> None:
        self._sigma, self._mu, self._options, self.solver = sigma, mu, options, options.solver
        self._d, self._n, self._varies = len(sigma), marginals.size, marginals.varies
        units = marginals.scales() / marginals.scales(options.standardize)
        self._ridge = FALLBACK_RIDGE * units**2
        self._thetas: dict[tuple[float, bool], Solutions] = {}

    def clime(self, penalty: Penalty | None, sparse_only: bool) -> Solutions:
        """Row j is θⱼ. Unless `sparse_only`, an unset λ' rises only to save hours."""
        d, lam = self._d, penalty.at(self._d, self._n) if penalty else math.nan
        affordable = math.inf if d <= _NARROW else max(30, 60_000 / d)
        most = SPARSE_COLUMN if sparse_only else affordable / 2
        # On real data no λ' between the rate and these does better.
        for higher in (DIAGONAL_LAM, 1.0) if penalty and penalty.may_rise else ():
            if lam < higher and not has_sparse_precision(self._sigma, self._varies, lam, most):
                lam = higher
        if not penalty or lam >= 1:  # Θ = 0, under which (3.4) changes nothing.
            no = np.zeros(d, dtype=bool)
            return Solutions(lam, sparse.csr_matrix((d, d)), np.zeros(d), ~no, no, no)
        if (key := (lam, penalty.may_rise)) not in self._thetas:
            # A constant feature's program has no solution, and needs none.
            identity = sparse.diags(self._varies * 1.0, format="csr")
            self._thetas[key] = self._solve(identity, lam, affordable, penalty.may_rise)
        return self._thetas[key]

    def fitted(self, solutions: Solutions) -> np.ndarray:
        """Σx, with the matrix that each x was solved on."""
        x = solutions.x.toarray()
        return times(x, self._sigma) + self.ridges(solutions) * x

    def ridges(self, solutions: Solutions) -> np.ndarray:
        """What was added to Σ's diagonal for each program."""
        return np.outer(~solutions.solved, self._ridge)

    def dantzig(self, penalty: Penalty) -> Iterator[Solutions]:
        """The solutions at this λ. If it is unset, those at other values follow as asked for.

        An unset λ falls to its rate, and then to `LOWER_SHARES` of that. A tiny shard's rises.
        It stops where the solutions grow dense, so the first may be above the rate.
        """
        d, n, rate = self._d, self._n, penalty.at(self._d, self._n)
        if not penalty.may_rise:
            affordable = math.inf if d <= _NARROW else min(max(n, 20), _NARROW)
            yield self._solve(to_sparse(self._mu), rate, affordable, is_capped=False)
            return
        self._choose_solver(to_sparse(self._mu), rate)
        # Where Σ is singular, a solution's size shoots up just before the program turns infeasible.
        step, top = 2**0.5 if d > n else 2.0, np.abs(self._mu).max()
        rungs = math.ceil(math.log(top / rate, step)) if d > FEW_FEATURES and top > rate else 0
        lams = [rate * step**k for k in range(rungs, -1, -1)]
        lams += [rate * share for share in LOWER_SHARES if n >= _FEW_ROWS]
        # With nearly as many features as there are rows, a solution fits noise.
        rows = max(n if d <= _NARROW else 2 * n / 3, 20) if d > max(n, FEW_FEATURES) else math.inf
        for at, found in enumerate(self._falling(lams, min(rows, 3 * _DENSE_ABOVE_RATE))):
            if at >= rungs:
                yield found
            if found.x.nnz > len(self._mu) * (
                _DENSE_ABOVE_RATE if at < rungs else _DENSE_BELOW_RATE
            ):
                break
        if at < rungs:
            yield found
        elif n < _FEW_ROWS:
            for factor in _HIGHER_FACTORS:
                yield from self._falling([factor * rate], math.inf)

    def _falling(self, lams: list[float], most: float) -> Iterator[Solutions]:
        """With the ridge, if a program has no solution at the first λ."""
        for has_ridge in (False, True):
            sigma, found = self._ridged if has_ridge else self._sigma, None
            for found in solve_falling(sigma, self._mu, lams, self.solver, most):
                found.solved &= not has_ridge
                yield found
            if found:
                return
        raise Refusal(_BADLY_SCALED)

    def _solve(
        self, targets: sparse.csr_matrix, lam: float, affordable: float, is_capped: bool
    ) -> Solutions:
        """Programs that fail get the ridge, at the first λ where their solutions are affordable."""
        self._choose_solver(targets, lam)
        most, threads = affordable if is_capped else math.inf, self._options.threads
        found = solve(self._sigma, targets, lam, self.solver, threads, most)
        failed = np.flatnonzero(~found.solved)
        while len(failed):
            again = solve(self._ridged, targets[failed], lam, self.solver, threads, affordable)
            if not (again.solved | again.too_dense).all():
                raise Refusal(_BADLY_SCALED)
            found.x += sparse.eye(len(found.solved), format="csr")[failed].T @ again.x
            found.quadratic[failed] = again.quadratic
            failed, lam = failed[again.too_dense], max(1.25 * lam, 1e-3)
        return found

    @cached_property
    def _ridged(self) -> np.ndarray:
        sigma = self._sigma.copy()
        sigma[np.diag_indices(self._d)] += self._ridge
        return sigma

    def _choose_solver(self, targets: sparse.csr_matrix, lam: float) -> None:
        self.solver = choose_solver(self.solver, self._sigma, targets, lam, self._options.repeats)
