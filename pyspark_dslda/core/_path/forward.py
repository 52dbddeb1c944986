"""Forward selection by Pillai's trace, as in stepwise discriminant analysis (Jennrich, 1977).

S is the candidates' correlation matrix within classes, and row k of W is √πₖ(μₖ − μ̄), standardized.
For a set of features let A = W(S + ρI)⁻¹Wᵀ. Pillai's trace is then tr A(I + A)⁻¹, and each step
adds the feature that raises it most. That takes one more row of a Cholesky factor of S + ρI.
"""

import numpy as np
from scipy.linalg import solve_triangular

from pyspark_dslda.core._algorithm.recipe import PathSettings
from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._moments.marginals import Marginals

_LEAST_RIDGE = 1e-9  # keeps duplicate columns and full dummy sets solvable


class Candidates:
    """The moments of c `features`: their `marginals`, and their (c, c) covariance `sigma`."""

    def __init__(
        self, features: np.ndarray, marginals: Marginals, sigma: np.ndarray, settings: PathSettings
    ) -> None:
        self.features, self.marginals, self.scales = features, marginals, marginals.scales()
        self.correlations = sigma / self.scales / self.scales[:, None]
        self.offsets = marginals.offsets / self.scales
        groups = [np.flatnonzero(np.isin(features, group)) for group in settings.groups]
        self.groups = [group for group in groups if len(group) > 1]
        #: For each feature, all that enter with it.
        self.entering = [np.array([j]) for j in range(len(features))]
        for group in self.groups:
            for member in group:
                self.entering[member] = group
        forced = (j for feature in settings.forced for j in np.flatnonzero(features == feature))
        self.forced = list(dict.fromkeys(int(self.entering[j][0]) for j in forced))
        self.full_size = len(features) - sum(len(group) - 1 for group in self.groups)

    def rule(self, at: np.ndarray, directions: np.ndarray) -> Rule:
        """Fisher's rule less its log priors, from standardized (K, len(at)) `directions`."""
        coefficients, marginals = directions / self.scales[at], self.marginals
        midpoints = marginals.means[:, at] - self.offsets[:, at] * self.scales[at] / 2
        return Rule(at, coefficients, -(coefficients * midpoints).sum(axis=1))


class ForwardSelection:
    """The path at one ridge. It grows as far as it is asked to, at O(c · size) a step."""

    def __init__(self, candidates: Candidates, ridge: float) -> None:
        self._candidates, self._ridge = candidates, max(ridge, _LEAST_RIDGE)
        count, self._roots = len(candidates.features), np.sqrt(candidates.marginals.shares)
        self.steps: list[np.ndarray] = []  # the features that each one added
        self._order: list[int] = []
        self._factor = np.empty((count, count))  # row i: column i of the Cholesky factor L
        self._whitened = np.empty((count, len(self._roots)))  # L⁻¹Wᵀ
        # What the features so far leave unexplained: of W, of (I + A)⁻¹ times that, and of S + ρI.
        self._residuals = self._roots[:, None] * candidates.offsets
        self._damped = self._residuals.copy()
        self._variances = candidates.correlations.diagonal() + self._ridge
        self._unexplained = np.count_nonzero(self._roots) - 1.0  # K − 1 less Pillai's trace
        self._is_single = np.array([len(each) == 1 for each in candidates.entering], dtype=bool)
        # Groups of one length are stacked, each with its block of what is left of S + ρI.
        self._stacks = []
        for length in sorted({len(group) for group in candidates.groups}):
            members = np.array([group for group in candidates.groups if len(group) == length])
            blocks = candidates.correlations[members[:, :, None], members[:, None]]
            self._stacks.append((members, blocks + self._ridge * np.eye(length)))

    def rule(self, size: int) -> Rule:
        """Ridge LDA on the first `size` steps, with the features in their order of entry."""
        candidates = self._candidates
        while len(self.steps) < min(size, candidates.full_size):
            forced = candidates.forced[len(self.steps) :]
            self.steps.append(candidates.entering[forced[0] if forced else self._best()])
            for feature in self.steps[-1]:
                self._pivot(feature)
        at = np.array(self._order[: sum(map(len, self.steps[:size]))], dtype=int)
        solved = self._whitened[: len(at)]
        if len(at):
            solved = solve_triangular(self._factor[: len(at), at], solved, check_finite=False)
        # The factor 1 + ρ makes the ridge shrink the correlations, and leave the variances.
        roots = np.where(self._roots > 0, self._roots, 1.0)[:, None]
        return candidates.rule(at, (1 + self._ridge) * solved.T / roots)

    def _best(self) -> int:
        """The next feature, or the first of the next group."""
        residuals, damped = self._residuals, self._damped
        # By Sherman and Morrison, a feature with residuals r and variance v raises the trace by
        # |(I + A)⁻¹r|² / (v + rᵀ(I + A)⁻¹r).
        explained = np.maximum(np.einsum("kj,kj->j", residuals, damped), 0)
        gains = np.einsum("kj,kj->j", damped, damped) / (self._variances + explained)
        noise = max(self._unexplained, 0) / self._candidates.marginals.size
        gains[~self._is_single] = -np.inf
        for members, blocks in self._stacks:
            left, right = (each.T[members] for each in (residuals, damped))
            inverses = np.linalg.pinv(blocks + left @ right.swapaxes(1, 2), hermitian=True)
            gain = (inverses @ right * right).sum(axis=(1, 2))
            # A long group would win by chance: each further member adds about (K − 1)/n in noise,
            # times the share of the classes' variance that is still unexplained.
            gain -= (members.shape[1] - 1) * noise
            gains[members[:, 0]] = np.where(np.isin(members[:, 0], self._order), -np.inf, gain)
        return int(gains.astype(np.float32).argmax())  # Of two copies, the first wins.

    def _pivot(self, j: int) -> None:
        done, root = len(self._order), np.sqrt(self._variances[j])
        row = self._candidates.correlations[j] - self._factor[:done, j] @ self._factor[:done]
        row /= root
        row[j] = root
        whitened, damped = self._residuals[:, j] / root, self._damped[:, j] / root
        self._residuals -= whitened[:, None] * row
        damping = 1 + max(whitened @ damped, 0)
        self._unexplained -= damped @ damped / damping
        moved = row + damped @ self._residuals / damping
        self._damped -= damped[:, None] * moved
        self._variances = np.maximum(self._variances - row**2, self._ridge)
        for members, blocks in self._stacks:
            blocks -= row[members][:, :, None] * row[members][:, None]
        self._factor[done], self._whitened[done], self._is_single[j] = row, whitened, False
        self._order.append(j)


class AllCandidates:
    """Stands in for `ForwardSelection` where nothing is selected, and one solve is enough."""

    def __init__(self, candidates: Candidates, ridge: float) -> None:
        at, ridge = np.arange(len(candidates.features)), max(ridge, _LEAST_RIDGE)
        ridged = (candidates.correlations + ridge * np.eye(len(at))) / (1 + ridge)
        self._rule = candidates.rule(at, np.linalg.solve(ridged, candidates.offsets.T).T)
        self.steps = [at]

    def rule(self, size: int) -> Rule:
        return self._rule
