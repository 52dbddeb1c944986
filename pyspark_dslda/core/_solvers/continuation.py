"""Warm starts for SciPy's HiGHS, which has none of its own.

A program is rewritten in the dictionary of its optimal basis at a slightly larger λ (Chvátal,
"Linear Programming", 1983). The basic variables are then the slacks, so HiGHS starts at that basis.
Only the rows and columns of the dictionary that are near a pivot go in, and more where those
prove too few. With hundreds of features in a solution, this is six times as fast as cold starts.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import linprog

from pyspark_dslda.core._solvers.certificate import Claims
from pyspark_dslda.core._solvers.highs import OPTIONS, VIOLATION, solve_working_sets

_WORTH_CONTINUING = 20  # features in a solution; smaller programs are quicker many at a call
_CHANGES = 45  # λ falls by this over the support's size at a step, which is about so many pivots.
_LONGEST_STEP = 0.9  # Longer ones take far more rows and columns.
_BATCH = 60  # rows, and columns, that join at a time


def continue_to(
    sigma: np.ndarray, targets: np.ndarray, start: Claims, above: float, lam: float, most: float
) -> Claims:
    """Claims at `lam`, made of those at the λ `above`. None has over `most` features.

    A degenerate basis, or what may be an infeasible program, is left to the working sets.
    """
    reached = np.full(len(targets), above)
    for at, (x, y) in enumerate(zip(start.primal, start.dual, strict=True)):
        with suppress(np.linalg.LinAlgError):
            while reached[at] > lam and _WORTH_CONTINUING <= np.count_nonzero(x) <= most:
                step = max(
                    lam, reached[at] * max(1 - _CHANGES / np.count_nonzero(x), _LONGEST_STEP)
                )
                x[:], y[:] = _Dictionary(sigma, targets[at], step, x, y).optimum(most)
                reached[at] = step
    start.too_dense = np.count_nonzero(start.primal, axis=1) > most
    rest = (reached > lam) & ~start.too_dense
    start[rest] = solve_working_sets(sigma, targets[rest], lam, most, start[rest])
    return start


class _Dictionary:
    """min ‖x‖₁ subject to ‖Σx − b‖∞ ≤ λ + t, around a basis of k features and k tight constraints.

    Its k + 2d rows are the signs of the basic x, and then each constraint's two sides. Its k + 2d
    columns are the slacks of the tight constraints, and then each feature's two signs. The
    artificial variable t keeps any part of it feasible.
    """

    def __init__(
        self, sigma: np.ndarray, target: np.ndarray, lam: float, x: np.ndarray, y: np.ndarray
    ) -> None:
        self._sigma, self._target, self._lam = sigma, target, lam
        self._support, self._tight = np.flatnonzero(x), np.flatnonzero(y)
        self._x, self._y = x[self._support], y[self._tight]
        self._x_signs, self._y_signs = np.sign(self._x), np.sign(self._y)
        self._k, self._d = len(self._support), len(target)
        self._of_support, self._of_tight = sigma[self._support], sigma[self._tight]
        self._inverse = np.linalg.inv(self._of_tight[:, self._support])

    def optimum(self, max_support: float) -> tuple[np.ndarray, np.ndarray]:
        """x and y; or, with an x of over `max_support` features, as far as it got."""
        k, d, zero = self._k, self._d, np.zeros(self._k + 2 * self._d)
        (x, bounds), (y, costs) = self._primal(zero, 0.0), self._dual(zero)
        widening = self._primal(zero, 1.0)[1] - bounds
        price = 1e3 * (1 + np.abs(self._y).sum())  # of t; λ's own is ‖y‖₁
        # Dividing by these makes the slacks, and the reduced costs, comparable. The basis's own
        # rows and columns are not in the dictionary.
        row_units = np.r_[np.full(k, 2 * np.median(np.abs(self._x))), np.full(2 * d, self._lam)]
        column_units = np.r_[np.full(k, 2 * np.median(np.abs(self._y))), np.ones(2 * d)]
        row_units[k + self._tight + d * (self._y < 0)] = np.nan
        column_units[k + self._support + d * (self._x < 0)] = np.nan

        rows = columns = np.zeros(0, dtype=int)
        slacks, reduced, t = bounds, costs, 0.0
        while True:
            more_rows, too_few_rows = _nearest(slacks / row_units, rows)
            more_columns, too_few_columns = _nearest(reduced / column_units, columns)
            is_optimal = not (too_few_rows or too_few_columns)
            if np.count_nonzero(x) > max_support or (is_optimal and t <= VIOLATION * self._lam):
                return x, y
            if is_optimal:
                raise np.linalg.LinAlgError("The program may be infeasible.")
            rows, columns = np.union1d(rows, more_rows), np.union1d(columns, more_columns)
            matrix = -np.c_[self._block(rows, columns), widening[rows]]
            cost = np.append(costs[columns], price)
            result = linprog(cost, matrix, bounds[rows], method="highs-ds", options=OPTIONS)
            if result.status:
                raise np.linalg.LinAlgError(result.message)
            z, w = zero.copy(), zero.copy()
            z[columns], t, w[rows] = result.x[:-1], result.x[-1], -result.ineqlin.marginals
            (x, slacks), (y, reduced) = self._primal(z, t), self._dual(w)
            # Complementary slackness: what has left the basis is exactly zero.
            left, loosened = self._support[w[:k] > 0], self._tight[z[:k] > 0]
            x[left], y[loosened] = self._signed(z)[left], self._signed(w)[loosened]

    def _signed(self, values: np.ndarray) -> np.ndarray:
        return values[self._k : self._k + self._d] - values[self._k + self._d :]

    def _primal(self, z: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """x, and the slack of every row, where the columns have the values z."""
        x, lam = self._signed(z), self._lam + t
        residual = self._target - x[x != 0] @ self._sigma[x != 0]
        basic = self._inverse @ (residual[self._tight] - self._y_signs * (lam - z[: self._k]))
        residual -= basic @ self._of_support
        x[self._support] += basic
        return x, np.r_[self._x_signs * basic, lam - residual, lam + residual]

    def _dual(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y, and the reduced cost of every column, where the rows have the multipliers w."""
        y = self._signed(w)
        gradient = y[y != 0] @ self._sigma[y != 0]
        basic = (self._x_signs * (1 - w[: self._k]) - gradient[self._support]) @ self._inverse
        gradient += basic @ self._of_tight
        y[self._tight] += basic
        return y, np.r_[self._y_signs * basic, 1 - gradient, 1 + gradient]

    def _block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """How the slacks of these rising rows move with these rising columns."""
        basics, constraints, sides = self._parts(rows)
        slacks, features, signs = self._parts(columns)
        entering = -self._inverse @ (self._of_tight[:, features] * signs)
        moves = np.hstack([self._inverse[:, slacks] * self._y_signs[slacks], entering])
        fitted = self._of_support[:, constraints].T @ moves
        fitted[:, len(slacks) :] += self._sigma[np.ix_(constraints, features)] * signs
        return np.vstack([self._x_signs[basics, None] * moves[basics], sides[:, None] * fitted])

    def _parts(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of rows or columns: the places in the basis; and the other ones' features and signs."""
        minus, features = np.divmod(at[at >= self._k] - self._k, self._d)
        return at[at < self._k], features, 1 - 2 * minus


def _nearest(values: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, bool]:
    """The lowest values but NaN and the `known` ones, and whether any is below zero."""
    values[known] = np.nan
    violated = int(np.sum(values < -VIOLATION))
    lowest = np.argsort(values)[: min(2 * violated + 5, _BATCH) if len(known) else _BATCH]
    return lowest[~np.isnan(values[lowest])], violated > 0
