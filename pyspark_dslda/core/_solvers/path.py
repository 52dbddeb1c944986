"""The parametric simplex: start at λ = max|b| with x = 0, and lower λ one pivot at a time.

A basis is the support J, as many tight constraints I, their signs, and the inverse of Σ[I, J]
under rank-one updates. Nothing here guards against cycling or drift: the caller checks answers.
The kernel is scalar loops on preallocated arrays, which Numba compiles several times faster
than array expressions.
"""

import numpy as np

from pyspark_dslda.core._compiler import compiled
from pyspark_dslda.core._solvers.certificate import Claims, unit_scales

_PIVOT_TOLERANCE = 1e-11


def solve_path(
    sigma: np.ndarray, targets: np.ndarray, lam: float, max_support: float = np.inf
) -> Claims:
    claims, capacity = Claims.zeros(targets.shape), int(min(len(sigma), max_support)) + 1
    compiled(_follow_paths)(
        np.require(sigma, np.float64, ["C", "W", "A"]),
        unit_scales(sigma),
        np.require(targets, np.float64, ["C", "W", "A"]),
        float(lam),
        *vars(claims).values(),
        np.empty((capacity, capacity)),
        np.empty((10, len(sigma) + 1)),
        np.empty((2, capacity), dtype=np.int64),
    )
    return claims


def _follow_paths(
    sigma: np.ndarray,
    scales: np.ndarray,
    targets: np.ndarray,
    wanted: float,
    primal: np.ndarray,
    dual: np.ndarray,
    infeasible: np.ndarray,
    too_dense: np.ndarray,
    inverse: np.ndarray,
    floats: np.ndarray,
    ints: np.ndarray,
) -> None:
    d = len(scales)
    support, tight = ints[0], ints[1]
    # Indexed by position in the basis.
    x, dx, y, dy, column = floats[0], floats[1], floats[2], floats[3], floats[4]
    # Indexed by feature: b − Σx, Σy, the rate of change of either, and the signs (0 if not basic).
    residual, gradient, rate = floats[5], floats[6], floats[7]
    support_sign, tight_sign = floats[8], floats[9]

    for program in range(len(targets)):
        lam = wanted
        for i in range(d):
            residual[i] = targets[program, i]
            gradient[i] = support_sign[i] = tight_sign[i] = 0.0
            if abs(residual[i]) > lam:
                lam = abs(residual[i])
        k = 0

        for _ in range(50 * d + 100):
            if k == len(inverse):
                too_dense[program] = True
                break

            # Primal ratio test: lower λ until a constraint turns tight or a coefficient hits 0.
            for i in range(d):
                rate[i] = 0.0
            size = 0.0
            for p in range(k):
                value = 0.0
                for q in range(k):
                    value += inverse[p, q] * tight_sign[tight[q]]
                dx[p] = value
                size += abs(value) * scales[support[p]]
                row = sigma[support[p]]
                for i in range(d):
                    rate[i] -= value * row[i]
            step, new_row, old_column, row_sign = np.inf, -1, -1, 0.0
            for i in range(d):
                if abs(residual[i] + step * rate[i]) <= lam - step:
                    continue
                for sign in (1.0, -1.0):
                    closing, slack = 1.0 + sign * rate[i], lam - sign * residual[i]
                    if (
                        slack < step * closing
                        and tight_sign[i] != sign
                        and closing > _PIVOT_TOLERANCE * (1.0 + size * scales[i])
                    ):
                        step, new_row, row_sign = slack / closing, i, sign
            for p in range(k):
                closing = -support_sign[support[p]] * dx[p]
                if closing * scales[support[p]] > _PIVOT_TOLERANCE * size and -x[p] / dx[p] < step:
                    step, new_row, old_column = -x[p] / dx[p], -1, p
            if step < 0.0:
                step = 0.0

            if lam - step <= wanted + 1e-14 * lam:
                for p in range(k):
                    primal[program, support[p]] = x[p] + (lam - wanted) * dx[p]
                    dual[program, tight[p]] = y[p]
                break
            lam -= step
            for p in range(k):
                x[p] += step * dx[p]
            for i in range(d):
                residual[i] += step * rate[i]

            # The dual direction that keeps the rest of the support priced at ±1.
            moving = k
            if new_row >= 0:
                for q in range(k):
                    dy[q] = 0.0
                for p in range(k):
                    value = row_sign * sigma[new_row, support[p]]
                    for q in range(k):
                        dy[q] -= value * inverse[p, q]
                tight[k], y[k], dy[k], tight_sign[new_row] = new_row, 0.0, row_sign, row_sign
                moving += 1
            else:
                for q in range(k):
                    dy[q] = -support_sign[support[old_column]] * inverse[old_column, q]
                support_sign[support[old_column]] = 0.0

            # Dual ratio test: move until a feature prices in or a multiplier hits 0.
            for i in range(d):
                rate[i] = 0.0
            size = 0.0
            for q in range(moving):
                value = dy[q]
                size += abs(value) * scales[tight[q]]
                row = sigma[tight[q]]
                for i in range(d):
                    rate[i] += value * row[i]
            floor = _PIVOT_TOLERANCE * size
            step, new_column, old_row = np.inf, -1, -1
            for i in range(d):
                if abs(gradient[i] + step * rate[i]) <= 1.0:
                    continue
                if support_sign[i] == 0.0 and abs(rate[i]) > floor * scales[i]:
                    step, new_column = ((1.0 if rate[i] > 0 else -1.0) - gradient[i]) / rate[i], i
            for q in range(k):
                closing = -tight_sign[tight[q]] * dy[q]
                if closing * scales[tight[q]] > floor and -y[q] / dy[q] < step:
                    step, new_column, old_row = -y[q] / dy[q], -1, q
            if new_column < 0 and old_row < 0:
                infeasible[program] = True
                for q in range(moving):
                    dual[program, tight[q]] = dy[q]
                break
            if step < 0.0:
                step = 0.0
            for q in range(moving):
                y[q] += step * dy[q]
            for i in range(d):
                gradient[i] += step * rate[i]

            # A new row first enters with its own slack as the basic column, which borders the
            # inverse. Then that column, or the one that hit 0, is exchanged or struck out.
            if new_row >= 0:
                for q in range(k):
                    inverse[k, q], inverse[q, k] = row_sign * dy[q], 0.0
                inverse[k, k], old_column = 1.0, k
                k += 1
            for p in range(k):
                value = 0.0
                if new_column >= 0:
                    for q in range(k):
                        value += inverse[p, q] * sigma[new_column, tight[q]]
                else:
                    value = inverse[p, old_row]
                column[p] = value
            for q in range(k):
                dy[q] = inverse[old_column, q] / column[old_column]
            for p in range(k):
                value, row = column[p], inverse[p]
                for q in range(k):
                    row[q] -= value * dy[q]
            if new_column >= 0:
                for q in range(k):
                    inverse[old_column, q] = dy[q]
                support[old_column], x[old_column] = new_column, 0.0
                support_sign[new_column] = 1.0 if rate[new_column] > 0 else -1.0
            else:
                k -= 1
                tight_sign[tight[old_row]] = 0.0
                for q in range(k + 1):
                    inverse[old_column, q] = inverse[k, q]
                for p in range(k):
                    inverse[p, old_row] = inverse[p, k]
                support[old_column], x[old_column] = support[k], x[k]
                tight[old_row], y[old_row] = tight[k], y[k]
