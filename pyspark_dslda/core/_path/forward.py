"""Forward selection by Pillai's trace, as in stepwise discriminant analysis (Jennrich, 1977).

S is the candidates' correlation matrix within classes, and row k of W is √πₖ(μₖ − μ̄), standardized.
For a set of features let A = W(S + ρI)⁻¹Wᵀ. Pillai's trace is then tr A(I + A)⁻¹, and each step
adds the feature that raises it most. That takes one more row of a Cholesky factor of S + ρI.
A feature that must have a sign enters only with it, and is 0 in a model that would reverse it.

All products are NumPy's. SciPy has a BLAS of its own, and where both run several threads, as on a
driver, taking turns between them doubles the time. Its `dtrsv` starts none.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas
from scipy.optimize import nnls

from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._path.shortlist import Shortlist

_LEAST_RIDGE = 1e-9  # in place of 0; it keeps duplicate columns and full dummy sets solvable
# Past this size, and unless the user has capped it, the best eighth more enter at once. That makes
# a long path a few matrix products, in place of a thousand steps.
_SINGLE_STEPS, _STRIDE = 49, 0.125
_LUCK = 2.0  # The largest of R χ² statistics is about this times log R.


class Candidates:
    """The moments of c `features`. `covariances(at)` gives those rows of their (c, c) matrix.

    A short path needs few of the rows, so each is computed when it is first asked for.
    """

    def __init__(
        self,
        features: np.ndarray,
        marginals: Marginals,
        covariances: Callable[[np.ndarray], np.ndarray],
        shortlist: Shortlist,
    ) -> None:
        settings = shortlist.settings
        self.features, self.marginals, self.scales = features, marginals, marginals.scales()
        self.top, self._covariances = settings.top, covariances
        self._rows: dict[int, np.ndarray] = {}
        self.offsets = marginals.offsets / self.scales
        self._midpoints = marginals.means - self.offsets * self.scales / 2
        groups = [np.flatnonzero(np.isin(features, group)) for group in settings.groups]
        self.groups = [group for group in groups if len(group) > 1]
        #: For each feature, all that enter with it.
        self.entering = list(np.arange(len(features))[:, None])
        for group in self.groups:
            for member in group:
                self.entering[member] = group
        forced = (j for feature in settings.forced for j in np.flatnonzero(features == feature))
        self.forced = list(dict.fromkeys(int(self.entering[j][0]) for j in forced))
        self.full_size = len(features) - sum(len(group) - 1 for group in self.groups)
        self.signs, leads = shortlist.signs[features], shortlist.leads_of(features)
        #: The basis functions that are no leads, and for each the first that enters with its own.
        self.followers = np.flatnonzero(leads != features)
        at = features.searchsorted(leads[self.followers])
        at = np.where(features[at] == leads[self.followers], at, self.followers)  # It is constant.
        self.leads = np.array([self.entering[j][0] for j in at], dtype=int)
        #: Which wait for their leads. A step needs none, nor does a hinge that must have a sign.
        self.waits = (self.signs[self.followers] == 0) & (not shortlist.has_steps)
        self.waits |= np.array([len(self.entering[j]) > 1 for j in at], dtype=bool)
        #: For each feature, the first of those that are one of the `top` with it.
        self.owners = np.array([own[0] for own in self.entering], dtype=int)
        for column in settings.columns:
            at = np.flatnonzero(np.isin(features, column))
            self.owners[at] = at[:1]
        self.owners[self.followers] = self.owners[self.leads]
        #: Among how many each is the best: all the hinges, or the steps or levels of its column.
        self.rivals = np.where(leads != features, len(self.followers), 1)
        if shortlist.has_steps:
            self.rivals = np.bincount(self.owners)[self.owners]

    def correlations(self, at: np.ndarray) -> np.ndarray:
        """(len(at), c)."""
        if new := [j for j in at.tolist() if j not in self._rows]:
            rows = self._covariances(np.array(new)) / self.scales / self.scales[new, None]
            self._rows.update(zip(new, rows, strict=True))
        return np.array([self._rows[j] for j in at.tolist()]).reshape(len(at), len(self.features))

    def ridge_model(self, at: np.ndarray, ridge: float) -> LinearModel:
        """Ridge LDA on the features `at`."""
        ridged, offsets = self.correlations(at).take(at, axis=1), self.offsets[:, at]
        ridged[np.diag_indices(len(at))] += ridge or _LEAST_RIDGE
        if not self.signs[at].any():
            return self.model(at, np.linalg.solve(ridged, offsets.T).T, ridge)
        solved = _solve_with_signs(ridged, offsets[1] - offsets[0], self.signs[at])
        first, second = self.marginals.shares
        return self.model(at[solved != 0], np.outer([-second, first], solved[solved != 0]), ridge)

    def model(self, at: np.ndarray, solved: np.ndarray, ridge: float) -> LinearModel:
        """Fisher's rule less its log priors, from the (K, len(at)) `solved` = (μ − μ̄)(S + ρI)⁻¹."""
        # The factor 1 + ρ makes the ridge shrink the correlations, and leave the variances.
        coefficients = (1 + ridge) * solved / self.scales[at]
        intercepts = -(coefficients * self._midpoints[:, at]).sum(axis=1)
        return LinearModel(at, coefficients, intercepts, self.signs[at])


def _solve_with_signs(sigma: np.ndarray, delta: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The β that minimises βᵀΣβ/2 − βᵀδ, with signs · β ≥ 0.

    With Σ = LLᵀ and D = diag(signs), it is Σ⁻¹(δ + Dλ), for the λ ≥ 0 that minimises
    ‖L⁻¹(δ + Dλ)‖: the dual is non-negative least squares (Lawson and Hanson, 1974).
    """
    values, vectors = np.linalg.eigh(sigma)  # Rounding may leave it short of a Cholesky factor.
    whiten, at = (vectors / np.sqrt(values.clip(min=_LEAST_RIDGE))).T, np.flatnonzero(signs)
    normals, whitened = whiten[:, at] * signs[at], whiten @ delta
    multipliers = nnls(normals, -whitened, maxiter=100 * len(at))[0]
    beta = (whitened + normals @ multipliers) @ whiten
    beta[at[(multipliers > 0) | (signs[at] * beta[at] < 0)]] = 0
    return beta


class ForwardSelection:
    """The path at one ridge. It grows as far as it is asked to, at O(c · size) a step."""

    def __init__(self, candidates: Candidates, ridge: float) -> None:
        self._candidates, self._ridge = candidates, (ridge or _LEAST_RIDGE)
        count, self._roots = len(candidates.features), np.sqrt(candidates.marginals.shares)
        self.steps: list[np.ndarray] = []  # the features that each one added
        self._order: list[int] = []
        self._factor = np.empty((count, count))  # row i: column i of the Cholesky factor L
        self._whitened = np.empty((count, len(self._roots)))  # L⁻¹Wᵀ
        # What the features so far leave unexplained: of W, of (I + A)⁻¹ times that, and of S + ρI.
        self._residuals = np.ascontiguousarray(self._roots[:, None] * candidates.offsets)
        self._damped = self._residuals.copy()
        self._variances = candidates.marginals.variances / candidates.scales**2 + self._ridge
        self._unexplained = np.count_nonzero(self._roots) - 1.0  # K − 1 less Pillai's trace
        self._has_entered = np.zeros(count, dtype=bool)
        self._barred = np.zeros(count)  # −∞ for what has entered, or can only enter in a group
        # Groups of one length are stacked, each with its block of what is left of S + ρI.
        self._stacks = []
        for length in sorted({len(group) for group in candidates.groups}):
            members = np.array([group for group in candidates.groups if len(group) == length])
            blocks = np.array([candidates.correlations(group)[:, group] for group in members])
            self._stacks.append((members, blocks + self._ridge * np.eye(length)))
            self._barred[members] = -np.inf

    def grow(self, size: int) -> None:
        """Take steps until there are at least `size` of them."""
        candidates = self._candidates
        while (done := len(self.steps)) < min(size, candidates.full_size):
            if done < len(candidates.forced):
                leaders = candidates.forced[done : done + 1]
            elif (gains := self._gains()).max() == -np.inf:
                return
            elif done < _SINGLE_STEPS or candidates.top:
                leaders = [int(gains.argmax())]  # Of two copies, the first wins.
            else:
                count = min(int(done * _STRIDE) + 1, np.sum(gains > -np.inf))
                leaders = np.argsort(-gains, kind="stable")[:count].tolist()
            self.steps += [candidates.entering[j] for j in leaders]
            features = np.concatenate(self.steps[done:])
            self._has_entered[features] = True
            waiting = [~np.isin(members[:, 0], features) for members, _ in self._stacks]
            stacks = zip(self._stacks, waiting, strict=True)
            self._stacks = [
                (m, b) if at.all() else (m[at], b[at]) for (m, b), at in stacks if at.any()
            ]
            if len(features) == 1 or not self._pivot_on_block(features):
                for feature in features[:, None]:
                    self._pivot(feature)

    def model(self, size: int, ridge: float) -> LinearModel:
        """LDA at any ridge on the first `size` steps, with the features in their order of entry."""
        self.grow(size)
        candidates = self._candidates
        at = np.array(self._order[: sum(map(len, self.steps[:size]))], dtype=int)
        if (ridge or _LEAST_RIDGE) != self._ridge or not len(at) or candidates.signs[at].any():
            return candidates.ridge_model(at, ridge)
        lower = self._factor[: len(at)].take(at, axis=1).T
        solved = [blas.dtrsv(lower, w, lower=True, trans=True) for w in self._whitened[: len(at)].T]
        roots = np.where(self._roots > 0, self._roots, 1.0)[:, None]
        return candidates.model(at, solved / roots, ridge)

    def statistics(self) -> np.ndarray:
        """For each feature so far, its statistic to enter: about χ² on K − 1 if it is noise."""
        gains = np.sum(self._whitened[: len(self._order)] ** 2, axis=1)
        marginals = self._candidates.marginals
        noise = 1 + (gains.cumsum() - gains) / (len(marginals.classes) - 1)
        return marginals.size * (1 + self._ridge) * gains / noise

    def _gains(self) -> np.ndarray:
        """(c,): what each feature would add to the trace. A group's is at its first member."""
        residuals, damped = self._residuals, self._damped
        # By Sherman and Morrison, a feature with residuals r and variance v raises the trace by
        # |(I + A)⁻¹r|² / (v + rᵀ(I + A)⁻¹r).
        explained = np.maximum(np.einsum("kj,kj->j", residuals, damped), 0)
        gains = np.einsum("kj,kj->j", damped, damped) / (self._variances + explained) + self._barred
        gains[self._candidates.signs * residuals[-1] < 0] = -np.inf
        for members, blocks in self._stacks:
            left, right = (each.T[members] for each in (residuals, damped))
            solved = np.linalg.solve(blocks + left @ right.swapaxes(1, 2), right)
            gain = (solved * right).sum(axis=(1, 2))
            # A long group would win by chance: each further member adds about (K − 1)/n in noise,
            # times the share of the classes' variance that is still unexplained.
            noise = max(self._unexplained, 0) / self._candidates.marginals.size
            gain -= (members.shape[1] - 1) * noise
            gains[members[:, 0]] = gain
        if len(self._candidates.followers):
            self._weigh_followers(gains)
        owners, top = self._candidates.owners, self._candidates.top
        if top and len(listed := np.unique(owners[self._has_entered])) == top:
            gains[~np.isin(owners, listed)] = -np.inf
        return gains.astype(np.float32)  # This makes ties of features that differ by rounding.

    def _weigh_followers(self, gains: np.ndarray) -> None:
        """Each must gain more than its best rival would by chance, and may await its lead."""
        candidates, followers = self._candidates, self._candidates.followers
        noise = max(self._unexplained, 0) / (len(candidates.marginals.classes) - 1)
        noise /= candidates.marginals.size * (1 + self._ridge)
        gains -= _LUCK * np.log(candidates.rivals) * noise
        is_waiting = candidates.waits & ~self._has_entered[candidates.leads]
        np.maximum.at(gains, candidates.leads[is_waiting], gains[followers[is_waiting]])
        gains[followers[is_waiting]] = -np.inf

    def _unexplained_rows(self, at: np.ndarray) -> np.ndarray:
        """(len(at), c): those rows of S, less what the features so far explain."""
        factor = self._factor[: len(self._order)]
        return self._candidates.correlations(at) - factor.take(at, axis=1).T @ factor

    def _pivot(self, at: np.ndarray) -> None:
        """Add the one feature `at`."""
        j, rows = at[0], self._unexplained_rows(at)
        root = np.sqrt(self._variances[j])
        rows /= root
        rows[0, j] = root
        whitened, damped = self._residuals[:, j] / root, self._damped[:, j] / root
        damping = 1 + max(whitened @ damped, 0)
        self._unexplained -= damped @ damped / damping
        self._residuals -= whitened[:, None] * rows
        moved = rows[0] + damped @ self._residuals / damping
        self._damped -= damped[:, None] * moved
        self._record(at, rows, whitened)

    def _pivot_on_block(self, at: np.ndarray) -> bool:
        """As `_pivot` on each in turn. It does nothing if some are all but collinear."""
        rows = self._unexplained_rows(at)
        block = rows[:, at]
        np.fill_diagonal(block, self._variances[at])
        try:
            lower = np.linalg.cholesky(block)
        except np.linalg.LinAlgError:
            return False
        if lower.diagonal().min() ** 2 < max(self._ridge / 2, 100 * _LEAST_RIDGE):
            return False
        inverse = np.linalg.inv(lower)
        rows, whitened = inverse @ rows, inverse @ self._residuals[:, at].T
        rows[:, at] = lower.T
        self._residuals -= whitened.T @ rows
        self._record(at, rows, whitened)
        so_far = self._whitened[: len(self._order)]
        damping = np.linalg.inv(np.eye(len(self._roots)) + so_far.T @ so_far)
        self._damped = damping @ self._residuals
        self._unexplained = damping.trace() - 1 - np.sum(self._roots == 0)
        return True

    def _record(self, at: np.ndarray, rows: np.ndarray, whitened: np.ndarray) -> None:
        """Append their `rows` of the factor."""
        span = slice(len(self._order), len(self._order) + len(at))
        self._factor[span], self._whitened[span], self._barred[at] = rows, whitened, -np.inf
        explained = np.einsum("ij,ij->j", rows, rows)
        self._variances = np.maximum(self._variances - explained, self._ridge)
        for members, blocks in self._stacks:
            parts = rows.T[members]
            blocks -= parts @ parts.swapaxes(1, 2)
        self._order += at.tolist()
