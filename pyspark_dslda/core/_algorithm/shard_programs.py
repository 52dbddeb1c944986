"""The linear programs of one shard, and what happens where the paper's assumptions fail.

A program with no solution is solved on Σ plus a ridge. A penalty that the user did not set rises
where the solutions at its rate are dense: those take hours and fit noise.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse

from pyspark_dslda._messages import Message
from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._solvers.certificate import times, to_sparse
from pyspark_dslda.core._solvers.choice import check_solver, choose_solver, sample
from pyspark_dslda.core._solvers.lasso import placed
from pyspark_dslda.core._solvers.solve import Solutions, solve, solve_falling

FALLBACK_RIDGE = 0.1  # as a share of each feature's variance
DIAGONAL_LAM = 0.5  # From this λ' on, CLIME's Θ is diagonal for any matrix of correlations.
#: Shares of λ's rate. On tall shards the rate is too large for correlated features.
LOWER_SHARES = (1 / 2, 1 / 5, 1 / 15, 1 / 50)
_NARROW = 256  # Up to this width even dense solutions take only seconds.
_FEW_FEATURES = 60  # With no more, a program is quickest solved at once.
# With so few rows β̂ is mostly noise, and these multiples of the rate are tried in their place.
_FEW_ROWS, _HIGHER_FACTORS = 40, (2, 4)
_STEP = 1.25
_PROBED_COLUMNS = 24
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
    alone: bool = False  # This is known to be the only shard, or the only small one.


class ShardPrograms:
    """Every program gets an answer; `Solutions.solved` tells which are the paper's own."""

    def __init__(self, sigma: np.ndarray, marginals: Marginals, options: ShardOptions) -> None:
        check_solver(options.solver)
        self._sigma, self._options, self.solver = sigma, options, options.solver
        self._d, self._n = len(sigma), marginals.size
        self._varies = marginals.varies
        self._ridge = (
            FALLBACK_RIDGE * (marginals.scales() / marginals.scales(options.standardize)) ** 2
        )

    def clime(self, penalties: Collection[Penalty], sparse_only: bool) -> dict[Penalty, Solutions]:
        """Row j of a solution is θⱼ. Unless `sparse_only`, an unset λ' rises only to save hours."""
        # A constant feature's program has no solution, and needs none.
        identity = sparse.diags(self._varies * 1.0, format="csr")
        affordable = math.inf if self._d <= _NARROW else max(30, 60_000 / self._d)
        lams = {penalty: penalty.at(self._d, self._n) for penalty in penalties}
        for penalty in (each for each in penalties if each.may_rise):
            most = SPARSE_COLUMN if sparse_only else affordable / 2
            # On real data no λ' between the rate and these does better. At 1, Θ is zero.
            for higher in (DIAGONAL_LAM, 1.0):
                if lams[penalty] < higher and not self._is_sparse(identity, lams[penalty], most):
                    lams[penalty] = higher
        zero = {each: self.no_precision(lam) for each, lam in lams.items() if lam >= 1}
        return zero | self._solve(identity, {p: lams[p] for p in lams if p not in zero}, affordable)

    def dantzig(
        self, gaps: np.ndarray, penalties: Collection[Penalty]
    ) -> dict[Penalty, Iterator[Solutions]]:
        """The solutions at each penalty. Those of an unset one go on to lower λ, if asked for."""
        affordable = math.inf if self._d <= _NARROW else min(max(self._n, 20), _NARROW)
        lams = {each: each.at(self._d, self._n) for each in penalties if not each.may_rise}
        given = self._solve(to_sparse(gaps), lams, affordable)
        return {p: iter([given[p]]) if p in given else self._falling(gaps, p) for p in penalties}

    def _falling(self, gaps: np.ndarray, penalty: Penalty) -> Iterator[Solutions]:
        """The solutions at its rate, and then at `LOWER_SHARES` of that.

        They stop where they grow dense, so the first may be above the rate. A tiny shard goes up.
        """
        rate = penalty.at(self._d, self._n)
        # Where Σ is singular, a solution's size shoots up just before the program turns infeasible.
        is_singular, top = self._d > self._n, np.abs(gaps).max()
        step = 2**0.5 if is_singular else 2.0
        is_direct = self._d <= _FEW_FEATURES or not rate
        rungs = 0 if is_direct or top <= rate else math.ceil(math.log(top / rate, step))
        lams = [rate * step**k for k in range(rungs, -1, -1)]
        lams += [rate * share for share in LOWER_SHARES if self._n >= _FEW_ROWS]
        self.solver = self._chosen_solver(to_sparse(gaps), rate, 1)
        # With nearly as many features as there are rows, a solution fits noise.
        share = 1 if self._d <= _NARROW else 2 / 3
        rows = max(share * self._n, 20) if is_singular and not is_direct else math.inf
        above = None
        for at, found in enumerate(self._descent(gaps, lams, min(rows, 3 * _DENSE_ABOVE_RATE))):
            above, most = (found, _DENSE_ABOVE_RATE) if at < rungs else (None, _DENSE_BELOW_RATE)
            if not above:
                yield found
            if found.x.nnz > most * len(gaps):
                break
        if above:
            yield above
        elif self._n < _FEW_ROWS:
            for factor in _HIGHER_FACTORS:
                yield from self._descent(gaps, [factor * rate], math.inf)

    def _descent(self, gaps: np.ndarray, lams: list[float], most: float) -> Iterator[Solutions]:
        """With the ridge, if a program has no solution at the first λ."""
        for has_ridge in (False, True):
            sigma = self._sigma + np.diag(self._ridge) if has_ridge else self._sigma
            falling = solve_falling(sigma, gaps, lams, self.solver, most)
            if (first := next(falling)).solved.all():
                for found in chain([first], falling):
                    found.solved &= not has_ridge
                    yield found
                return
        raise Refusal(_BADLY_SCALED)

    def no_precision(self, lam: float = math.nan) -> Solutions:
        """Θ = 0, under which (3.4) changes nothing."""
        d, no = self._d, np.zeros(self._d, dtype=bool)
        return Solutions(lam, sparse.csr_matrix((d, d)), ~no, no, no, np.zeros(d))

    def fitted(self, solutions: Solutions) -> np.ndarray:
        """Σx, with the matrix that each x was solved on."""
        x = solutions.x.toarray()
        return times(x, self._sigma) + self.ridges(solutions) * x

    def ridges(self, solutions: Solutions) -> np.ndarray:
        """What was added to Σ's diagonal for each program."""
        return np.outer(~solutions.solved, self._ridge)

    def _solve(
        self, targets: sparse.csr_matrix, lams: dict[Penalty, float], affordable: float
    ) -> dict[Penalty, Solutions]:
        answers: dict[Penalty, Solutions] = {}
        for may_rise in (False, True):
            if own := {p: lam for p, lam in lams.items() if p.may_rise == may_rise}:
                self.solver = self._chosen_solver(targets, min(own.values()), len(own))
                results = self._capped(targets, [*own.values()], affordable if may_rise else np.inf)
                for result in results.values():
                    self._relax(result, targets, result.lam, affordable)
                answers |= {penalty: results[lam] for penalty, lam in own.items()}
        return answers

    def _chosen_solver(self, targets: sparse.csr_matrix, lam: float, count: int) -> str:
        return choose_solver(self.solver, self._sigma, targets, lam, self._options.repeats * count)

    def _is_sparse(self, identity: sparse.csr_matrix, lam: float, most: float) -> bool:
        """Whether some trial columns of Θ have at most so many entries, in root mean square."""
        if most >= self._varies.sum():
            return True
        probe = sample(identity[self._varies], _PROBED_COLUMNS)
        found = solve(self._sigma, probe, [lam], "highs", max_support=3 * most)[lam]
        sizes = np.where(found.too_dense, 3 * most, np.diff(found.x.indptr))
        sizes[found.infeasible] = self._varies.sum()  # The proof of that may take every feature.
        return bool(np.mean(sizes**2) <= most**2)

    def _capped(
        self, targets: sparse.csr_matrix, lams: list[float], max_support: float
    ) -> dict[float, Solutions]:
        """Programs whose solutions have more than `max_support` features are left unsolved."""
        # A support can grow past its final size during a solve, so leave the solvers some room.
        room = 1.25 * max_support + 5
        results = solve(self._sigma, targets, lams, self.solver, self._options.threads, room)
        for result in results.values():
            over = np.diff(result.x.indptr) > max_support
            result.x.data[np.repeat(over, np.diff(result.x.indptr))] = 0
            result.x.eliminate_zeros()
            result.solved[over], result.too_dense[over], result.quadratic[over] = False, True, 0
        return results

    def _ridged(self, targets: sparse.csr_matrix, lam: float, max_support: float) -> Solutions:
        diagonal = self._sigma.diagonal().copy()
        np.fill_diagonal(self._sigma, diagonal + self._ridge)  # A copy would double the memory.
        try:
            result = self._capped(targets, [lam], max_support)[lam]
        finally:
            np.fill_diagonal(self._sigma, diagonal)
        if not (result.solved | result.too_dense).all():
            raise Refusal(_BADLY_SCALED)
        return result

    def _relax(
        self, result: Solutions, targets: sparse.csr_matrix, lam: float, max_support: float
    ) -> None:
        """Answer the unsolved programs of `result` with the ridge, at the first λ that allows."""
        failed = np.flatnonzero(~result.solved)
        while len(failed):
            relaxed = self._ridged(targets[failed], lam, max_support)
            result.x = placed(relaxed.x, failed, result.x)
            result.quadratic[failed] = relaxed.quadratic
            failed, lam = failed[relaxed.too_dense], max(_STEP * lam, 1e-3)
