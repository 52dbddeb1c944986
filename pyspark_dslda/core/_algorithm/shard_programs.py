"""The linear programs of one shard, and what happens where the paper's assumptions fail.

A program with no solution is solved on Σ plus a ridge. On wide data, a λ that the user did not
choose is raised until the solutions are sparse: dense ones take hours and fit noise.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._solvers.certificate import times, to_sparse
from pyspark_dslda.core._solvers.choice import check_solver, choose_solver, sample
from pyspark_dslda.core._solvers.lasso import placed
from pyspark_dslda.core._solvers.solve import Solutions, solve

FALLBACK_RIDGE = 0.1  # as a share of each feature's variance
_NARROW = 256  # Up to this width even dense solutions are cheap, and λ is never raised.
_STEP = 1.25
_PROBED_COLUMNS = 24


@dataclass(frozen=True)
class Penalty:
    """The C of λ = C·√(log d / n), or if `absolute` λ itself."""

    value: float
    absolute: bool = False
    may_rise: bool = False  # The user did not set it, so a shard may raise it.

    def at(self, d: int, n: float) -> float:
        return self.value if self.absolute else self.value * math.sqrt(math.log(d) / n)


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
        self._ridge = (
            FALLBACK_RIDGE * (marginals.scales() / marginals.scales(options.standardize)) ** 2
        )

    def clime(self, penalties: Collection[Penalty]) -> dict[Penalty, Solutions]:
        """Row j of a solution is θⱼ."""
        identity = sparse.identity(self._d, format="csr")
        probe = sample(identity, _PROBED_COLUMNS)
        return self._solve(identity, penalties, probe, max(30, 60_000 / self._d))

    def dantzig(self, gaps: np.ndarray, penalties: Collection[Penalty]) -> dict[Penalty, Solutions]:
        targets = to_sparse(gaps)
        return self._solve(targets, penalties, targets, min(max(self._n, 20), _NARROW))

    def no_precision(self) -> Solutions:
        """Θ = 0, under which (3.4) changes nothing."""
        d, no = self._d, np.zeros(self._d, dtype=bool)
        return Solutions(math.nan, sparse.csr_matrix((d, d)), ~no, no, no, np.zeros(d))

    def raised(self, penalty: Penalty | None, solutions: Solutions) -> bool:
        return penalty is not None and solutions.lam > penalty.at(self._d, self._n)

    def fitted(self, solutions: Solutions) -> np.ndarray:
        """Σx, with the matrix that each x was solved on."""
        x = solutions.x.toarray()
        return times(x, self._sigma) + np.outer(~solutions.solved, self._ridge) * x

    def _solve(
        self,
        targets: sparse.csr_matrix,
        penalties: Collection[Penalty],
        probe: sparse.csr_matrix,
        max_support: float,
    ) -> dict[Penalty, Solutions]:
        if self._d <= _NARROW:
            max_support = math.inf
        answers = {}
        for may_rise in (False, True):
            lams = {p: p.at(self._d, self._n) for p in penalties if p.may_rise == may_rise}
            if not lams:
                continue
            lowest = min(lams.values())
            repeats = self._options.repeats * len(lams)
            self.solver = choose_solver(self.solver, self._sigma, targets, lowest, repeats)
            limit = max_support if may_rise else math.inf
            floor = self._sparse_floor(probe, lowest, limit)
            results = self._capped(targets, [max(lam, floor) for lam in lams.values()], limit)
            for result in results.values():
                self._relax(result, targets, result.lam, max_support)
            answers.update({penalty: results[max(lam, floor)] for penalty, lam in lams.items()})
        return answers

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
            raise Refusal(
                "The features' scales are too far apart for the linear programs to be solved "
                "exactly. Set standardization=True, or rescale the features."
            )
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

    def _sparse_floor(self, probe: sparse.csr_matrix, lam: float, max_support: float) -> float:
        """Step down to λ. If typical supports reach half the limit, the last step before that.

        The steps are the same for every λ, so a grid gives what its settings give one by one.
        """
        if max_support == math.inf or not probe.nnz:
            return 0.0
        # One support this large puts the mean square over the limit, so solving can stop there.
        cap = min(max_support, math.sqrt(probe.shape[0]) * max_support / 2)
        rung = math.ceil(math.log(abs(probe).max(), _STEP))
        while _STEP**rung > lam > 0:
            lower = _STEP ** (rung - 1)
            result = self._capped(probe, [lower], cap)[lower]
            supports = np.where(result.too_dense, max_support, np.diff(result.x.indptr))
            if result.infeasible.any():
                relaxed = self._ridged(probe[result.infeasible], lower, cap)
                sizes = np.where(relaxed.too_dense, max_support, np.diff(relaxed.x.indptr))
                supports[result.infeasible] = sizes
            if np.mean(supports**2) > (max_support / 2) ** 2:
                return _STEP**rung
            rung -= 1
        return 0.0
