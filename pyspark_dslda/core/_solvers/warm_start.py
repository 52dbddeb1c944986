"""Warm starts for SciPy's HiGHS, which has none of its own.

A program is rewritten in the dictionary of a basis (Chvátal, "Linear Programming", 1983): that of
the lasso's solution, which is feasible, and near the optimum. The basic variables are then the
slacks, so HiGHS starts there. Only the rows and columns of the dictionary that are near a pivot go
in, and more where those prove too few.
"""

import numpy as np
from scipy.linalg.lapack import dpstrf
from scipy.optimize import linprog

from pyspark_dslda.core._solvers import lasso
from pyspark_dslda.core._solvers.certificate import Claims
from pyspark_dslda.core._solvers.highs import OPTIONS, VIOLATION, solve_working_sets

_WORTH_WARMING = 32  # features in a solution; smaller programs are quicker many at a call
_BATCH = 60  # rows, and columns, that join at a time


def solve_from_lasso(sigma: np.ndarray, targets: np.ndarray, lam: float, most: float) -> Claims:
    """Claims for a few programs, of up to `most` features. What fails goes to the working sets."""
    room = 1.25 * most  # A support can grow past its final size on the way.
    claims, done = lasso.settle(sigma, targets, lam, room)
    is_large = np.count_nonzero(claims.primal, axis=1) >= _WORTH_WARMING
    is_large &= lasso.is_modest(sigma, claims.primal, np.abs(targets).max(axis=1))
    for at in np.flatnonzero(is_large & ~done):
        if found := Dictionary(sigma, targets[at], lam, claims.primal[at]).optimum(room):
            (claims.primal[at], claims.dual[at]), done[at] = found, True
    claims.too_dense = np.count_nonzero(claims.primal, axis=1) > most
    claims[~done] = solve_working_sets(sigma, targets[~done], lam, most, claims[~done])
    return claims


class Dictionary:
    """min ‖x‖₁ subject to ‖Σx − b‖∞ ≤ λ + t, around k features and their own constraints.

    Its k + 2d rows are the signs of the basic x, and then each constraint's two sides. Its k + 2d
    columns are the slacks of the tight constraints, and then each feature's two signs. The
    artificial variable t keeps any part of it feasible.
    """

    def __init__(self, sigma: np.ndarray, target: np.ndarray, lam: float, x: np.ndarray) -> None:
        self._sigma, self._target, self._lam = sigma, target, lam
        # Of collinear features, a pivoted Cholesky factor keeps as many as a basis can hold.
        at = np.flatnonzero(x)
        _, order, rank, _ = dpstrf(sigma[np.ix_(at, at)], tol=1e-9 * sigma.diagonal()[at].max())
        self._support = np.sort(at[order[:rank] - 1])
        self._signs = np.sign(x[self._support])
        self._k, self._d = len(self._support), len(target)
        self._of_support = sigma[self._support]
        self._inverse = np.linalg.inv(self._of_support[:, self._support])

    def optimum(self, max_support: float) -> tuple[np.ndarray, np.ndarray] | None:
        """x and y; or, with an x of over `max_support` features, as far as it got."""
        k, d, zero = self._k, self._d, np.zeros(self._k + 2 * self._d)
        (x, bounds), (y, costs) = self._primal(zero, 0.0), self._dual(zero)
        widening = self._primal(zero, 1.0)[1] - bounds
        price = 1e3 * (1 + np.abs(y).sum())  # of t; λ's own is ‖y‖₁
        limits = 0, 10 * max(np.abs(x).max(), self._lam)  # keep a part with few rows bounded
        # Dividing by these makes the slacks, and the reduced costs, comparable. The basis's own
        # rows and columns are not in the dictionary.
        row_units = np.r_[np.full(k, 2 * np.median(np.abs(bounds[:k]))), np.full(2 * d, self._lam)]
        column_units = np.r_[np.full(k, 2 * np.median(np.abs(costs[:k]))), np.ones(2 * d)]
        basis = k + self._support + d * (self._signs < 0)
        row_units[basis] = column_units[basis] = np.nan

        rows = columns = np.zeros(0, dtype=int)
        slacks, reduced, t = bounds, costs, 0.0
        while np.count_nonzero(x) <= max_support:
            more_rows, too_few_rows = _nearest(slacks / row_units, rows)
            more_columns, too_few_columns = _nearest(reduced / column_units, columns)
            if not (too_few_rows or too_few_columns):
                return (x, y) if t <= VIOLATION * self._lam else None
            rows, columns = np.union1d(rows, more_rows), np.union1d(columns, more_columns)
            matrix = -np.c_[self._block(rows, columns), widening[rows]]
            cost = np.append(costs[columns], price)
            result = linprog(
                cost, matrix, bounds[rows], bounds=limits, method="highs-ds", options=OPTIONS
            )
            if result.status:
                return None
            z, w = zero.copy(), zero.copy()
            z[columns], t, w[rows] = result.x[:-1], result.x[-1], -result.ineqlin.marginals
            (x, slacks), (y, reduced) = self._primal(z, t), self._dual(w)
            # Complementary slackness: what has left the basis is exactly zero.
            left, loosened = self._support[w[:k] > 0], self._support[z[:k] > 0]
            x[left], y[loosened] = self._signed(z)[left], self._signed(w)[loosened]
        return x, y

    def _signed(self, values: np.ndarray) -> np.ndarray:
        return values[self._k : self._k + self._d] - values[self._k + self._d :]

    def _primal(self, z: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        """x, and the slack of every row, where the columns have the values z."""
        x, lam = self._signed(z), self._lam + t
        residual = self._target - x[x != 0] @ self._sigma[x != 0]
        basic = self._inverse @ (residual[self._support] - self._signs * (lam - z[: self._k]))
        residual -= basic @ self._of_support
        x[self._support] += basic
        return x, np.r_[self._signs * basic, lam - residual, lam + residual]

    def _dual(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y, and the reduced cost of every column, where the rows have the multipliers w."""
        y = self._signed(w)
        gradient = y[y != 0] @ self._sigma[y != 0]
        basic = (self._signs * (1 - w[: self._k]) - gradient[self._support]) @ self._inverse
        gradient += basic @ self._of_support
        y[self._support] += basic
        return y, np.r_[self._signs * basic, 1 - gradient, 1 + gradient]

    def _block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """How the slacks of these rising rows move with these rising columns."""
        basics, constraints, sides = self._parts(rows)
        slacks, features, signs = self._parts(columns)
        entering = -self._inverse @ (self._of_support[:, features] * signs)
        moves = np.hstack([self._inverse[:, slacks] * self._signs[slacks], entering])
        fitted = self._of_support[:, constraints].T @ moves
        fitted[:, len(slacks) :] += self._sigma[np.ix_(constraints, features)] * signs
        return np.vstack([self._signs[basics, None] * moves[basics], sides[:, None] * fitted])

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
