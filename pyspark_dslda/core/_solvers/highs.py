"""SciPy's HiGHS on working sets.

Each program is solved on a few of its constraints and variables, checked against the whole
matrix, given the violators, and solved again. A `linprog` call costs more than a small program
does, so many go in as one block-diagonal program.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pyspark_dslda.core._solvers.certificate import Claims, certify, times, unit_scales

VIOLATION = 1e-10
OPTIONS = {
    "presolve": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
_ENTRIES_PER_CALL = 12_000
# The price of widening λ. It keeps one infeasible block from failing the whole call.
_PENALTIES = (1e4, 1e8)


def solve_working_sets(
    sigma: np.ndarray,
    targets: np.ndarray,
    lam: float,
    max_support: float = np.inf,
    start: Claims | None = None,
) -> Claims:
    """Answer a block of programs. `start`, answers at a nearby λ, seeds the working sets."""
    answers = Claims.zeros(targets.shape)
    scales = unit_scales(sigma)
    pending = []
    for index in np.flatnonzero(np.abs(targets).max(axis=1) > lam).tolist():
        program = _WorkingSets(sigma, scales, targets[index], lam, index)
        if start is not None:
            program.rows.update(_signed(start.dual[index]).tolist())
            # An infeasible start has a dual and no primal.
            program.columns.update(_signed(start.primal[index]).tolist() or program.rows)
        program.grow(targets[index], np.zeros_like(scales))
        program.look_ahead()
        pending.append(program)

    while pending:
        for batch in _batches(pending):
            _solve_together(batch, answers)
        answers.too_dense = np.count_nonzero(answers.primal, axis=1) > max_support
        pending = [program for program in pending if not answers.too_dense[program.index]]
        indices = [program.index for program in pending]
        residuals = targets[indices] - times(answers.primal[indices], sigma)
        gradients = times(answers.dual[indices], sigma)
        pending = [
            program
            for program, residual, gradient in zip(pending, residuals, gradients, strict=True)
            if program.advance(answers, residual, gradient)
        ]
    return answers


def solve_whole(sigma: np.ndarray, target: np.ndarray, lam: float, rescale: bool) -> Claims:
    """One program in its plain form: the last resort, for those that working sets fail on."""
    d = len(target)
    scales = unit_scales(sigma) if rescale else np.ones(d)
    unit = np.abs(target / scales).max()
    matrix = sparse.csc_matrix(sigma / np.outer(scales, scales))
    radius = lam / scales / unit
    result = linprog(
        np.concatenate([1 / scales, 1 / scales, np.zeros(d)]),
        A_eq=sparse.hstack([matrix, -matrix, sparse.identity(d)]),
        b_eq=target / scales / unit,
        bounds=[(0, None)] * (2 * d) + list(zip(-radius, radius, strict=True)),
        options={**OPTIONS, "presolve": True},
    )
    answers = Claims.zeros((1, d))
    if result.status == 2:  # SciPy also gives this status where HiGHS rejects the numbers.
        units = unit_scales(sigma)
        singular = np.linalg.eigvalsh(sigma / np.outer(units, units))[0] < 1e-10
        answers.infeasible[0] = singular and "infeasible" in result.message.lower()
    if result.status == 0:
        answers.primal[0] = (result.x[:d] - result.x[d : 2 * d]) * unit / scales
        answers.dual[0] = result.eqlin.marginals / scales
    return answers


def _signed(values: np.ndarray, where: np.ndarray | None = None) -> np.ndarray:
    """Feature j with the sign of its value, coded as 2j for plus and 2j + 1 for minus."""
    where = np.flatnonzero(values) if where is None else where
    return 2 * where + (values[where] < 0)


class _WorkingSets:
    """One program on its working sets: one-sided constraints and one-signed variables."""

    def __init__(
        self, sigma: np.ndarray, scales: np.ndarray, target: np.ndarray, lam: float, index: int
    ) -> None:
        self.sigma, self.scales, self.target, self.lam = sigma, scales, target, lam
        self.index = index
        self.rows: set[int] = set()
        self.columns: set[int] = set()
        self.penalties = list(_PENALTIES)
        self.widened = self.failed = False
        # HiGHS's tolerances are absolute, so the leading constraint is brought to unit size.
        leading = np.argmax((np.abs(target) - lam) / scales)
        self.primal_unit = abs(target[leading]) / scales[leading]
        self.cost_unit = 1 / scales[leading]

    def build(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cost, matrix and bound of  min cᵀz, Az ≤ b, z ≥ 0.  The last variable widens λ."""
        self.row_at, self.row_factor = self._decode(self.rows)
        self.column_at, self.column_factor = self._decode(self.columns)
        matrix = np.full((len(self.rows), len(self.columns) + 1), -1.0)
        matrix[:, :-1] = self.sigma[self.row_at[:, None], self.column_at]
        matrix[:, :-1] *= -self.row_factor[:, None] * self.column_factor
        bound = self.lam * np.abs(self.row_factor) - self.row_factor * self.target[self.row_at]
        cost = np.append(np.abs(self.column_factor) / self.cost_unit, self.penalties[0])
        return cost, matrix, bound / self.primal_unit

    def _decode(self, codes: set[int]) -> tuple[np.ndarray, np.ndarray]:
        features, minus = np.divmod(np.array(sorted(codes)), 2)
        return features, (1 - 2 * minus) / self.scales[features]

    def record(self, answers: Claims, solution: np.ndarray, marginals: np.ndarray) -> None:
        d = len(self.scales)
        primal = solution[:-1] * self.column_factor * self.primal_unit
        dual = -marginals * self.row_factor * self.cost_unit
        answers.primal[self.index] = np.bincount(self.column_at, primal, d)
        answers.dual[self.index] = np.bincount(self.row_at, dual, d)
        self.widened = solution[-1] > VIOLATION

    def advance(self, answers: Claims, residual: np.ndarray, gradient: np.ndarray) -> bool:
        """Prepare the next round, and say whether one is needed."""
        if self.failed or (self.widened and self._prove_infeasible(answers)):
            return False
        if self.grow(residual, gradient):
            return True
        if self.widened:
            self.penalties.pop(0)
        return bool(self.widened and self.penalties)

    def grow(self, residual: np.ndarray, gradient: np.ndarray) -> bool:
        """Add the worst violators, if there are any, and those close to it: they are next."""
        rows = self._violators(residual, self.lam, self.rows)
        columns = self._violators(gradient, 1.0, self.columns)
        if not rows and not columns:
            return False
        # A constraint's own variable can always satisfy it.
        self.columns.update(rows, columns)
        self.rows.update(rows)
        return True

    def look_ahead(self) -> None:
        """One constraint, as a CLIME column starts with, is solved by hand: that saves a round."""
        j = min(self.rows, default=0) // 2
        if len(self.rows) == 1 and self.sigma[j, j] > 0:
            gradient = np.sign(self.target[j]) * self.sigma[j] / self.sigma[j, j]
            self.grow(self.target - (abs(self.target[j]) - self.lam) * gradient, gradient)

    def _violators(self, values: np.ndarray, limit: float, known: set[int]) -> list[int]:
        sizes = np.abs(values)
        over = np.flatnonzero(sizes > limit * (1 + VIOLATION))
        if known.issuperset(_signed(values, over).tolist()):
            return []
        near = np.flatnonzero(sizes > 0.85 * limit) if known else over
        ranked = near[np.argsort(-sizes[near], kind="stable")]
        fresh = [code for code in _signed(values, ranked).tolist() if code not in known]
        return fresh[: max(5, len(known) // 2)]

    def _prove_infeasible(self, answers: Claims) -> bool:
        """The part of the dual that Σ maps to zero is a Farkas ray, if the program has one."""
        at = np.flatnonzero(answers.dual[self.index])
        scales = self.scales[at]
        values, vectors = np.linalg.eigh(self.sigma[np.ix_(at, at)] / np.outer(scales, scales))
        null = vectors[:, np.abs(values) < 1e-11]
        if not null.size:
            return False
        ray = Claims.zeros((1, len(self.scales)))
        ray.dual[0, at] = null @ (null.T @ (answers.dual[self.index, at] * scales)) / scales
        ray.infeasible[0] = True
        if not certify(self.sigma, self.target[None], self.lam, ray)[0]:
            return False
        answers.dual[self.index], answers.infeasible[self.index] = ray.dual[0], True
        return True


def _batches(programs: list[_WorkingSets]) -> list[list[_WorkingSets]]:
    sizes = np.cumsum([len(program.rows) * len(program.columns) for program in programs])
    batches: dict[int, list[_WorkingSets]] = {}
    for program, number in zip(programs, sizes // _ENTRIES_PER_CALL, strict=True):
        batches.setdefault(number, []).append(program)
    return list(batches.values())


def _solve_together(programs: list[_WorkingSets], answers: Claims) -> None:
    costs, matrices, bounds = zip(*(program.build() for program in programs), strict=True)
    result = linprog(
        np.concatenate(costs),
        A_ub=_block_diagonal(matrices),
        b_ub=np.concatenate(bounds),
        method="highs-ds",
        options=OPTIONS,
    )
    if result.status == 0:
        solutions = np.split(result.x, np.cumsum([len(cost) for cost in costs]))
        marginals = np.split(result.ineqlin.marginals, np.cumsum([len(b) for b in bounds]))
        for program, solution, marginal in zip(programs, solutions, marginals, strict=False):
            program.record(answers, solution, marginal)
    elif len(programs) == 1:
        programs[0].failed = True
    else:
        for program in programs:
            _solve_together([program], answers)


def _block_diagonal(blocks: tuple[np.ndarray, ...]) -> Any:
    """As `sparse.block_diag`, which takes longer than HiGHS does on blocks this small."""
    heights, widths = np.array([block.shape for block in blocks]).T
    lengths = np.repeat(widths, heights)
    starts = np.append(0, np.cumsum(lengths))
    first_columns = np.repeat(np.cumsum(widths) - widths, heights)
    columns = np.arange(starts[-1]) + np.repeat(first_columns - starts[:-1], lengths)
    values = np.concatenate([block.ravel() for block in blocks])
    return sparse.csr_matrix((values, columns, starts), shape=(heights.sum(), widths.sum()))
