"""Guesses from the lasso,  min ½xᵀΣx − bᵀx + λ‖x‖₁.

Its solution meets the linear program's constraints, and where it is sparse it is mostly the
optimum too. It takes a few small linear systems, which NumPy solves for thousands of programs at
once. A guess counts for nothing until it has the linear program's certificate.
"""

import numpy as np
from scipy import sparse

from pyspark_dslda.core._solvers.certificate import Claims, certify, to_sparse, unit_scales
from pyspark_dslda.core._solvers.feature_sets import by_size, pattern, placed, values_on
from pyspark_dslda.core._solvers.rough import Rough

WORTH_GUESSING = 42  # With fewer programs at once, HiGHS alone is quicker.
_ROUNDS = 12
_FIRST_BATCH = 4
_WIDEST = 40  # Larger guesses are seldom right.
_RUNAWAY = 1e3  # An x this many times its b is no guess, but the sign of a singular system.
_ROUGH_RIDGE = 1e-6  # keeps copies of a feature from making a system singular


def guess(
    sigma: Rough, targets: sparse.csr_matrix, lam: float, max_support: float
) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """Rough solutions, and for each the features to look at exactly: its support and suspects."""
    x = features = sparse.csr_matrix(targets.shape)
    finished_x = finished_features = x
    pending = np.arange(targets.shape[0])
    for number in range(_ROUNDS):
        most = min(targets.shape[1], _FIRST_BATCH * 2 ** max(0, number - 1), int(max_support) + 1)
        suspects = sigma.suspects(x, targets, lam, x, most)
        runaway = _row_maxima(x) > _RUNAWAY * _row_maxima(targets)
        suspects.data[np.repeat(runaway, np.diff(suspects.indptr))] = 0
        suspects.eliminate_zeros()
        features = pattern(x) + pattern(suspects)
        suspects.data = np.sign(suspects.data) * (np.abs(suspects.data) > lam)
        suspects.eliminate_zeros()
        goes_on = (np.diff(suspects.indptr) > 0) & (np.diff(x.indptr) <= max_support)
        goes_on &= number < _ROUNDS - 1
        finished_x = placed(x[~goes_on], pending[~goes_on], finished_x)
        finished_features = placed(features[~goes_on], pending[~goes_on], finished_features)
        if not goes_on.any():
            break
        pending, targets = pending[goes_on], targets[goes_on]
        x = _descend(sigma, targets, lam, (x.sign() + suspects)[goes_on])
    return finished_x, finished_features


def count_sparse(sigma: Rough, targets: sparse.csr_matrix, lams: list[float], size: float) -> int:
    """For how many of the falling `lams` no guess has more than `size` features."""
    # b at λ has the support of b / λ at 1, so one run serves for all.
    x, _ = guess(sigma, sparse.vstack([targets / lam for lam in lams], "csr"), 1.0, size)
    small = (np.diff(x.indptr) <= size).reshape(len(lams), -1).all(axis=1)
    return int(np.argmin(np.append(small, False)))


def polish(
    blocks: np.ndarray, targets: np.ndarray, lam: float, signs: np.ndarray
) -> tuple[Claims, np.ndarray]:
    """The guesses with these signs on exact `blocks`, and which of them are proved there."""
    answers = _on_signs(blocks, targets, lam, signs)
    # The certificate's tolerance is relative, so it asks too little of a huge guess.
    units = unit_scales(blocks) ** 2
    modest = (np.abs(answers.dual) * units).max(axis=1) <= _RUNAWAY
    modest &= (np.abs(answers.primal) * units).max(axis=1) <= _RUNAWAY * np.abs(targets).max(axis=1)
    return answers, modest & certify(blocks, targets, lam, answers)


def settle(
    sigma: np.ndarray, targets: np.ndarray, lam: float, max_support: float
) -> tuple[Claims, np.ndarray]:
    """Guesses on a whole matrix, and which of them are proved."""
    rough, answers = Rough(sigma), Claims.zeros(targets.shape)
    x, _ = guess(rough, to_sparse(targets), lam, min(max_support, _WIDEST))
    proved = np.diff(x.indptr) <= max_support
    for programs, at in by_size(x):
        places = programs[:, None], x.indices[at]
        found, good = polish(rough.blocks(places[1]), targets[places], lam, np.sign(x.data[at]))
        answers.primal[places] = np.where(good[:, None], found.primal, x.data[at])
        answers.dual[places] = np.where(good[:, None], found.dual, x.data[at])
        proved[programs] &= good
    return answers, proved & certify(sigma, targets, lam, answers)


def _on_signs(
    blocks: np.ndarray, targets: np.ndarray, lam: float, signs: np.ndarray, ridge: float = 0.0
) -> Claims:
    """The x and y of each program, if its support is also its tight constraints, with `signs`."""
    inside, size = signs != 0, signs.shape[1]
    systems = blocks * (inside[:, :, None] & inside[:, None, :])
    systems[:, np.arange(size), np.arange(size)] += np.where(inside, ridge, 1.0)
    answers = Claims.zeros(signs.shape)
    try:
        both = np.linalg.solve(systems, np.stack([inside * targets - lam * signs, signs], axis=2))
    except np.linalg.LinAlgError:  # The zeros will fail the certificate, as any bad guess does.
        return answers
    answers.primal, answers.dual = both[:, :, 0].copy(), both[:, :, 1].copy()
    return answers


def _row_maxima(matrix: sparse.csr_matrix) -> np.ndarray:
    return abs(matrix).max(axis=1).toarray().ravel()


def _descend(
    sigma: Rough, targets: sparse.csr_matrix, lam: float, signs: sparse.csr_matrix
) -> sparse.csr_matrix:
    """Solve on the given signs, drop the features that come out with the other, and repeat."""
    x, b = signs.copy(), values_on(targets, signs)
    for _, at in by_size(signs):
        blocks, wanted = sigma.blocks(signs.indices[at]), signs.data[at]
        while len(at):
            x.data[at] = found = _on_signs(blocks, b[at], lam, wanted, _ROUGH_RIDGE).primal
            wrong = found * wanted < 0
            again = wrong.any(axis=1)
            at, blocks, wanted = at[again], blocks[again], (wanted * ~wrong)[again]
    x.eliminate_zeros()
    return x
