"""Exact answers from a `Factored` covariance, which is never formed whole.

Each program is solved and certified on the exact Σ[S, S] of a few features S. If the rough copy
then proves that neither x nor y breaks a constraint outside S, the certificate holds for all of
Σ; if not, S grows. A ray on S is one of all Σ, since yᵀΣy = 0 implies Σy = 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pyspark_dslda.core._solvers import feature_sets, lasso
from pyspark_dslda.core._solvers.certificate import Claims, row_dots, times
from pyspark_dslda.core._solvers.choice import SAMPLE, sample, solver_for_supports
from pyspark_dslda.core._solvers.factored import Factored
from pyspark_dslda.core._solvers.feature_sets import pattern, placed, values_on
from pyspark_dslda.core._solvers.solve import Solutions, in_blocks, proved_answers

_PROGRAMS_PER_BLOCK = 2560
_SOLVES_OF_A_MISS = 4  # A program that the lasso gets wrong is solved about this often.
_ALLOWANCE = 1.0  # Exact blocks may cost this many times what forming all of Σ would.
_STRAGGLERS = 0.25  # Once only this share is left, the allowance doubles: giving up loses the rest.
_FETCH_COST = 100  # of one feature's values, in entries of Σ
_JOINT_WIDTH = 384  # Small programs go to a solver as one of about this width, block-diagonal.


class TooDense(Exception):
    """The programs need so much of Σ that it is cheaper to form all of it."""


@dataclass(frozen=True)
class _BlockOptions:
    lam: float
    solver: str
    max_support: float
    repeats: float  # how many such blocks this process can expect, which "auto" weighs


def solve_blockwise(
    sigma: Factored,
    targets: sparse.csr_matrix,
    lams: list[float],
    solver: str,
    threads: int = 1,
    max_support: float = np.inf,
    repeats: float = 1,
) -> dict[float, Solutions]:
    """As `solve`, but `solver` may be "auto", and it may raise `TooDense`."""
    lams = sorted(set(lams))  # The densest first, so as to give up early.
    count = targets.shape[0]
    size = min(_PROGRAMS_PER_BLOCK, -(-count // threads))

    def solve_block(block: sparse.csr_matrix) -> list[Solutions]:
        like_it = repeats * count / block.shape[0]
        return [
            _solve_block(sigma, block, _BlockOptions(lam, solver, max_support, like_it))
            for lam in lams
        ]

    return in_blocks(solve_block, targets, size, threads)


def repays_compiling(
    sigma: Factored, targets: sparse.csr_matrix, lam: float, max_support: float, repeats: float
) -> bool:
    """Whether, by a sample, the lasso misses enough programs to call for the path solver."""
    if targets.shape[0] <= SAMPLE:
        return False
    probe = sample(targets, SAMPLE)
    exact = _solve_block(sigma, probe, _BlockOptions(lam, "auto", max_support, 1))
    guessed, _ = lasso.guess(sigma.rough, probe, lam, min(max_support, math.sqrt(len(sigma)) / 2))
    missed = np.diff((exact.x.sign() - guessed.sign()).indptr) > 0
    supports = np.where(exact.too_dense, max_support, np.diff(exact.x.indptr))[missed]
    repeats *= _SOLVES_OF_A_MISS * targets.shape[0] / probe.shape[0]
    return solver_for_supports("auto", supports, repeats) == "path"


def _solve_block(sigma: Factored, targets: sparse.csr_matrix, job: _BlockOptions) -> Solutions:
    count, d = targets.shape
    allowance = _ALLOWANCE * d * max(count, d / 2)
    widest = min(job.max_support, math.sqrt(allowance / count) / 2)
    x, features = lasso.guess(sigma.rough, targets, job.lam, widest)
    solved, infeasible, too_dense = np.zeros((3, count), dtype=bool)
    result = Solutions(
        job.lam, sparse.csr_matrix((count, d)), solved, infeasible, too_dense, np.zeros(count)
    )
    pending, y, spent = np.arange(count), x, 0.0
    while len(pending):
        sizes = np.diff(features.indptr).astype(float)
        spent += sizes @ (sizes + _FETCH_COST)
        if spent > allowance * (2 if len(pending) <= _STRAGGLERS * count else 1):
            raise TooDense
        exact = _ExactBlocks(sigma, targets, features, job, x, y)
        x, y = exact.sparse(exact.primal), exact.sparse(exact.dual * exact.solved_entries)
        most = min(d, max(8, int(sizes.mean())))
        suspects = pattern(sigma.rough.suspects(x, targets, job.lam, features, most))
        suspects += pattern(
            sigma.rough.suspects(y, sparse.csr_matrix(y.shape), 1.0, features, most)
        )
        done = ~exact.solved | (np.diff(suspects.indptr) == 0)
        at = pending[done]
        result.x = placed(x[done], at, result.x)
        solved[at], infeasible[at] = exact.solved[done], exact.infeasible[done]
        too_dense[at], result.quadratic[at] = exact.too_dense[done], exact.quadratic[done]
        pending, features = pending[~done], (features + suspects)[~done]
        targets, x, y = targets[~done], x[~done], y[~done]
    return result


class _ExactBlocks:
    """Certified answers on each program's own features, starting from a nearby x and y.

    `primal` and `dual` run parallel to the stored entries of `features`.
    """

    def __init__(
        self,
        sigma: Factored,
        targets: sparse.csr_matrix,
        features: sparse.csr_matrix,
        job: _BlockOptions,
        x: sparse.csr_matrix,
        y: sparse.csr_matrix,
    ) -> None:
        self._features, self._job, self._b = features, job, values_on(targets, features)
        self.primal, self.dual = values_on(x, features), values_on(y, features)
        self.solved = np.ones(features.shape[0], dtype=bool)
        self.infeasible, self.too_dense = np.zeros((2, features.shape[0]), dtype=bool)
        self.quadratic = np.zeros(features.shape[0])
        hard: list[_Program] = []
        for programs, at in feature_sets.by_size(features):
            blocks = sigma.blocks(features.indices[at])
            easy = self._try_signs(programs, at, blocks)
            hard += zip(programs[~easy], at[~easy], blocks[~easy], strict=True)
        supports = np.array([np.count_nonzero(self.primal[at]) for _, at, _ in hard])
        solver = solver_for_supports(job.solver, supports, job.repeats)
        for batch in _batches(hard):
            self._solve_jointly(batch, solver)

    @property
    def solved_entries(self) -> np.ndarray:
        return np.repeat(self.solved, np.diff(self._features.indptr))

    def sparse(self, values: np.ndarray) -> sparse.csr_matrix:
        matrix = feature_sets.with_values(self._features, values.copy())
        matrix.eliminate_zeros()
        return matrix

    def _try_signs(self, programs: np.ndarray, at: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        lam, signs = self._job.lam, np.sign(self.primal[at])
        answers, easy = lasso.polish(blocks, self._b[at], lam, signs)
        easy &= np.count_nonzero(signs, axis=1) <= self._job.max_support
        self.primal[at[easy]], self.dual[at[easy]] = answers.primal[easy], answers.dual[easy]
        self.quadratic[programs] = row_dots(times(answers.primal, blocks), answers.primal)
        return easy

    def _solve_jointly(self, batch: list[_Program], solver: str) -> None:
        programs, places, blocks = (list(part) for part in zip(*batch, strict=True))
        at, sigma = np.concatenate(places), linalg.block_diag(*blocks)
        own = np.repeat(np.eye(len(batch), dtype=bool), list(map(len, places)), axis=1)
        start = Claims.zeros(own.shape)
        start.primal, start.dual = own * self.primal[at], own * self.dual[at]
        job, targets = self._job, own * self._b[at]
        ((answers, solved),) = proved_answers(
            sigma, targets, [job.lam], solver, job.max_support, start
        )
        self.primal[at], self.dual[at] = answers.primal.T[own.T], answers.dual.T[own.T]
        self.solved[programs], self.infeasible[programs] = solved, answers.infeasible
        self.too_dense[programs] = answers.too_dense
        self.quadratic[programs] = row_dots(answers.primal @ sigma, answers.primal)


_Program = tuple[int, np.ndarray, np.ndarray]  # its number, its entries' places, and its Σ[S, S]


def _batches(programs: list[_Program]) -> Iterator[list[_Program]]:
    numbers = np.cumsum([len(at) for _, at, _ in programs]) // _JOINT_WIDTH
    for number in np.unique(numbers):
        yield [programs[index] for index in np.flatnonzero(numbers == number)]
