"""A shard's Σ, whole or factored, with the solver that suits it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from scipy import sparse

from pyspark_dslda.core._solvers import blockwise, lasso
from pyspark_dslda.core._solvers.certificate import times
from pyspark_dslda.core._solvers.choice import check_solver, choose_solver
from pyspark_dslda.core._solvers.factored import Factored
from pyspark_dslda.core._solvers.solve import Solutions, solve


class ShardCovariance:
    """While it is factored, a method may raise `TooDense`; `form_whole` is the remedy."""

    def __init__(self, sigma: np.ndarray | Factored, solver: str, threads: int) -> None:
        check_solver(solver)
        self._sigma, self._solver, self._threads = sigma, solver, threads
        self._repeats = 1.0

    def form_whole(self) -> None:
        if isinstance(self._sigma, Factored):
            self._sigma = self._sigma.into_matrix()

    def expect(self, targets: sparse.csr_matrix, lam: float, repeats: float) -> None:
        """Settle what "auto" means, from the programs that are about to be solved."""
        self._repeats = repeats
        if not isinstance(self._sigma, Factored):
            self._solver = choose_solver(self._solver, self._sigma, targets, lam, repeats)

    def solve(
        self, targets: sparse.csr_matrix, lams: list[float], max_support: float
    ) -> dict[float, Solutions]:
        """Programs whose solutions have more than `max_support` features are left unsolved."""
        # A support can grow past its final size during a solve, so leave the solvers some room.
        results = self._solve(targets, lams, 1.25 * max_support + 5)
        for result in results.values():
            over = np.diff(result.x.indptr) > max_support
            result.x.data[np.repeat(over, np.diff(result.x.indptr))] = 0
            result.x.eliminate_zeros()
            result.solved[over], result.too_dense[over], result.quadratic[over] = False, True, 0
        return results

    def _solve(
        self, targets: sparse.csr_matrix, lams: list[float], max_support: float
    ) -> dict[float, Solutions]:
        sigma = self._sigma
        if not isinstance(sigma, Factored):
            return solve(sigma, targets, lams, self._solver, self._threads, max_support)
        if self._solver == "auto" and blockwise.repays_compiling(
            sigma, targets, min(lams), max_support, self._repeats
        ):
            self._solver = "path"
        return blockwise.solve_blockwise(
            sigma, targets, lams, self._solver, self._threads, max_support, self._repeats
        )

    def count_sparse(self, targets: sparse.csr_matrix, lams: list[float], size: float) -> int:
        """How many of the falling `lams` give supports within `size`, by a cheap lasso guess."""
        if lams and isinstance(self._sigma, Factored):
            return lasso.count_sparse(self._sigma.rough, targets, lams, size)
        return 0

    def times(self, rows: np.ndarray) -> np.ndarray:
        sigma = self._sigma
        return sigma.times(rows) if isinstance(sigma, Factored) else times(rows, sigma)

    @contextmanager
    def ridged(self, ridge: np.ndarray) -> Iterator[None]:
        """In place: a second d x d matrix would double a worker's memory."""
        sigma, diagonal = self._sigma, self._sigma.diagonal().copy()
        fill = (
            sigma.fill_diagonal if isinstance(sigma, Factored) else partial(np.fill_diagonal, sigma)
        )
        fill(diagonal + ridge)
        try:
            yield
        finally:
            fill(diagonal)
