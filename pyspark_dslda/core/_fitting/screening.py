"""Choosing the features of wide data that Algorithm 1 runs on.

It starts from those whose class means differ. Then it fits, checks all the others against the
constraint of (3.1), and adds those that violate it: features that matter only jointly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pyspark_dslda.core._adaptive.chooser import Chooser
from pyspark_dslda.core._algorithm.driver import Fit, Recipe
from pyspark_dslda.core._algorithm.local import DEFAULT_PENALTIES
from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._fitting.gaps import GapPass, GapSums, Violations, violations
from pyspark_dslda.core._fitting.rounds import FirstRound, first_round
from pyspark_dslda.core._fitting.view import View

SCREENED_ABOVE = 15_000
_DEFAULT_SIZE, _DEFAULT_START, _LEAST_START = 3000, 1000, 10
_START_RATE = 0.1  # of false discoveries; a fit cannot tell them from true ones afterwards
_CHECK_LEVEL = 0.05  # the chance that a check finds a violation in pure noise
_MAX_FITS = 4
_WORTHWHILE_GAIN = 0.03


@dataclass
class Screening:
    features: np.ndarray  # rising
    doubts: np.ndarray  # for each, about the chance that it was kept by luck
    d: int
    scans: int
    clean: bool
    first: FirstRound  # on those features

    def discounted(self, fit: Fit) -> Fit:
        """Less sure by the share of the separation that comes from lucky features."""
        rule, total = fit.rule, fit.consensus.marginals
        parts = np.abs(total.shares @ (rule.coefficients * total.offsets[:, rule.features]))
        if not fit.recipe.calibrated or not parts.any():
            return fit
        real = max(1 - parts @ self.doubts[rule.features] / parts.sum(), 0.05)
        priors = (
            np.divide(fit.recipe.priors, np.sum(fit.recipe.priors))
            if fit.recipe.priors
            else total.shares
        )
        intercepts, present = rule.intercepts.copy(), total.classes
        intercepts[present] = real * intercepts[present] + (1 - real) * np.log(priors[present])
        return replace(fit, rule=Rule(rule.features, real * rule.coefficients, intercepts))


def screen(
    view: View, recipes: Sequence[Recipe], solver: str, size: int | None, means: GapSums | None
) -> Screening:
    """Keep at most `size` features. The last first round also serves `recipes`.

    `means` are those of all the features, if a scan has summed them already.
    """
    standardize, robust = recipes[0].standardize, any(recipe.robust for recipe in recipes)
    pilot = Recipe(
        DEFAULT_PENALTIES,
        standardize,
        robust,
        adaptive=standardize,
        calibrated=standardize,
        weighted=True,
    )
    start, size = -(-3 * size // 4) if size else _DEFAULT_START, size or _DEFAULT_SIZE
    kept, doubts = np.zeros(0, dtype=int), np.zeros(0)
    means = means or _sums(view, GapPass(view.sharding))
    found = violations(means, None, kept, start)
    fresh, scans = max(int(np.sum(_q_values(found) <= _START_RATE)), _LEAST_START), 1
    if not len(found.features):  # Nothing varies, as the fit will say.
        found = replace(found, features=np.zeros(1, dtype=int), p_values=np.ones(1))

    for _ in range(_MAX_FITS):
        kept = np.append(kept, found.features[:fresh])
        # A q-value averages over all stronger features, and about doubles for the feature itself.
        doubts = np.append(doubts, np.minimum(2 * _q_values(found)[:fresh], 1))[np.argsort(kept)]
        kept.sort()
        first = first_round(replace(view, features=kept), [pilot, *recipes], solver)
        view, fit = (
            replace(view, sharding=first.sharding),
            Chooser(first.estimates[None]).fit(pilot),
        )

        used, beta = fit.rule.features, fit.rule.coefficients
        centres = fit.consensus.marginals.means[:, used] @ beta.T
        rule, most = replace(fit.rule, features=kept[used]), max(len(kept), 50)
        sums = _sums(view, GapPass(view.sharding, rule, centres, first.excluded(None, fit)))
        sums.marginals = sums.marginals or means.marginals
        found = violations(sums, rule, kept, most)
        fresh, scans = (
            int(np.sum(found.p_values * found.tested <= _CHECK_LEVEL)),
            scans + first.scans + 1,
        )
        result = Screening(kept, doubts, found.d, scans, not fresh, first)
        if len(kept) + fresh > size:  # Those that the fit does not use make room.
            kept, doubts = kept[used], doubts[used]
            fresh = min(fresh, size - len(kept))
        if found.gains[:fresh].sum() < _WORTHWHILE_GAIN:
            break
    return result


def _sums(view: View, job: GapPass) -> GapSums:
    return reduce(GapSums.add, (sums for _, sums in view.run(job)), GapSums())


def _q_values(found: Violations) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values."""
    ratios = found.p_values * found.tested / np.arange(1, len(found.p_values) + 1)
    return np.minimum.accumulate(ratios[::-1])[::-1]
