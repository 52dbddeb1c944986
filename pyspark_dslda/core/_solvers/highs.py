"""SciPy's HiGHS on working sets.

Each program is solved on a few of its constraints and variables, checked against the whole
matrix, given the violators, and solved again. A `linprog` call costs more than a small program
does, so many go in as one block-diagonal program.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pyspark_dslda.core._solvers.certificate import Claims, certify, largest, times, unit_scales

VIOLATION = 1e-10
OPTIONS = {
    "presolve": False,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
_ENTRIES_PER_CALL = 12_000
# The price of widening λ keeps one infeasible block from failing the whole call. It may rise once.
_PRICE = 1e4
_NEAR = 0.85  # of its limit. Such a constraint or variable is next to violate it, and joins too.


def solve_working_sets(
    sigma: np.ndarray,
    targets: np.ndarray,
    lam: float,
    max_support: float = np.inf,
    start: Claims | None = None,
) -> Claims:
    """Claims for a block of programs. `start`, those at a nearby λ, seeds the working sets."""
    sets = _WorkingSets(sigma, targets, lam, start or Claims.zeros(targets.shape))
    claims, pending = sets.claims, np.flatnonzero(np.abs(targets).max(axis=1) > lam)
    sets.grow(pending)
    while len(pending):
        sizes = sets.rows[pending].sum(axis=1) * sets.columns[pending].sum(axis=1)
        calls = np.cumsum(sizes) // _ENTRIES_PER_CALL
        widening = np.concatenate([sets.solve(pending[calls == each]) for each in np.unique(calls)])
        claims.too_dense[pending] = np.count_nonzero(claims.primal[pending], axis=1) > max_support
        for program in pending[(widening > VIOLATION) & ~claims.too_dense[pending]]:
            _try_ray(sigma, targets[program], lam, claims, program)
        goes_on = ~(np.isnan(widening) | claims.too_dense[pending] | claims.infeasible[pending])
        pending, is_widened = pending[goes_on], widening[goes_on] > VIOLATION
        has_grown = sets.grow(pending)
        is_cheap = is_widened & ~has_grown & (sets.prices[pending] == _PRICE)
        sets.prices[pending[is_cheap]] *= _PRICE
        pending = pending[has_grown | is_cheap]
    return claims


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
    claims = Claims.zeros((1, d))
    if result.status == 2:  # SciPy also gives this status where HiGHS rejects the numbers.
        units = unit_scales(sigma)
        singular = np.linalg.eigvalsh(sigma / np.outer(units, units))[0] < 1e-10
        claims.infeasible[0] = singular and "infeasible" in result.message.lower()
    if result.status == 0:
        claims.primal[0] = (result.x[:d] - result.x[d : 2 * d]) * unit / scales
        claims.dual[0] = result.eqlin.marginals / scales
    return claims


class _WorkingSets:
    """`rows` are one-sided constraints, and `columns` one-signed variables: (p, 2d) flags each.

    Feature j is at 2j with a plus sign, and at 2j + 1 with a minus.
    """

    def __init__(self, sigma: np.ndarray, targets: np.ndarray, lam: float, start: Claims) -> None:
        self._sigma, self._targets, self._lam = sigma, targets, lam
        self.claims, self.prices = Claims.zeros(targets.shape), np.full(len(targets), _PRICE)
        self.rows, self.columns = _both_signs(start.dual) > 0, _both_signs(start.primal) > 0
        # An infeasible start has a dual and no primal.
        self.columns |= self.rows & ~self.columns.any(axis=1, keepdims=True)
        # HiGHS's tolerances are absolute, so each leading constraint is brought to unit size.
        scales = unit_scales(sigma)
        leading = np.argmax((np.abs(targets) - lam) / scales, axis=1)
        self._factors, self._cost_units = _both_signs(1 / scales[None])[0], 1 / scales[leading]
        self._units = np.abs(targets[np.arange(len(targets)), leading]) / scales[leading]

    def grow(self, programs: np.ndarray) -> np.ndarray:
        """Add the worst violators, and say which of the `programs` had any."""
        residuals = self._targets[programs] - times(self.claims.primal[programs], self._sigma)
        gradients = times(self.claims.dual[programs], self._sigma)
        rows = _violators(residuals, self._lam, self.rows[programs])
        columns = _violators(gradients, 1.0, self.columns[programs])
        self.rows[programs] |= rows
        self.columns[programs] |= rows | columns  # A constraint's own variable can satisfy it.
        return (rows | columns).any(axis=1)

    def solve(self, programs: np.ndarray) -> np.ndarray:
        """Record their claims, and give how far each had to widen λ: NaN if HiGHS failed.

        The form is  min cᵀz, Az ≤ b, z ≥ 0,  and each program's last variable is its widening.
        """
        of_row, rows = self.rows[programs].nonzero()
        of_any, codes = np.c_[self.columns[programs], np.ones(len(programs))].nonzero()
        is_x = codes < len(self._factors)
        of_column, columns, codes = of_any[is_x], codes[is_x], codes * is_x
        by_row, by_column = self._factors[rows], self._factors[columns]
        units, cost_units = self._units[programs], self._cost_units[programs]
        members = sparse.eye(len(programs), format="csr")
        matrix = (members[of_row] @ members[of_any].T).tocoo()
        i, j = rows[matrix.row], codes[matrix.col]
        entries = self._factors[i] * self._factors[j] * self._sigma[i // 2, j // 2]
        matrix.data = np.where(is_x[matrix.col], entries, 1.0)
        bounds = self._lam * np.abs(by_row) - by_row * self._targets[programs[of_row], rows // 2]
        costs = self.prices[programs[of_any]]
        costs[is_x] = np.abs(by_column) / cost_units[of_column]
        result = linprog(costs, -matrix, bounds / units[of_row], method="highs-ds", options=OPTIONS)
        if result.status and len(programs) > 1:
            return np.concatenate([*map(self.solve, programs[:, None])])
        if result.status:
            return np.full(1, np.nan)
        self.claims.primal[programs] = self.claims.dual[programs] = 0
        x = result.x[is_x] * by_column * units[of_column]
        y = -result.ineqlin.marginals * by_row * cost_units[of_row]
        np.add.at(self.claims.primal, (programs[of_column], columns // 2), x)
        np.add.at(self.claims.dual, (programs[of_row], rows // 2), y)
        return result.x[~is_x]


def _both_signs(values: np.ndarray) -> np.ndarray:
    return np.stack([values, -values], axis=2).reshape(len(values), 2 * values.shape[1])


def _violators(values: np.ndarray, limit: float, known: np.ndarray) -> np.ndarray:
    """(p, 2d): for programs that have any, half as many as are `known`."""
    sizes, counts = _both_signs(values) * ~known, known.sum(axis=1)
    bars = np.where(counts, _NEAR, 1 + VIOLATION) * limit
    bars[sizes.max(axis=1) <= limit * (1 + VIOLATION)] = np.inf
    fresh = np.zeros_like(known)
    fresh[largest(sizes, bars, np.maximum(5, counts // 2))] = True
    return fresh


def _try_ray(
    sigma: np.ndarray, target: np.ndarray, lam: float, claims: Claims, program: int
) -> None:
    """The part of the dual that Σ maps to zero is a Farkas ray, if the program has one."""
    at = np.flatnonzero(claims.dual[program])
    scales, ray = unit_scales(sigma)[at], Claims.zeros((1, len(sigma)))
    values, vectors = np.linalg.eigh(sigma[np.ix_(at, at)] / np.outer(scales, scales))
    null, ray.infeasible[0] = vectors[:, np.abs(values) < 1e-11], True
    ray.dual[0, at] = null @ (null.T @ (claims.dual[program, at] * scales)) / scales
    if null.size and certify(sigma, target[None], lam, ray)[0]:
        claims.dual[program], claims.infeasible[program] = ray.dual[0], True
