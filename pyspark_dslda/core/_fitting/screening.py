"""Choosing the features of wide data that Algorithm 1 runs on.

It starts from those whose class means differ. Then it fits, checks all the others against the
constraint of (3.1), and adds those that violate it: features that matter only jointly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pyspark_dslda.core._adaptive.chooser import Chooser
from pyspark_dslda.core._algorithm.inference import discoveries
from pyspark_dslda.core._algorithm.local import DEFAULT_PENALTIES
from pyspark_dslda.core._algorithm.recipe import Recipe
from pyspark_dslda.core._fitting.first_round import FirstRound, first_round
from pyspark_dslda.core._fitting.gaps import GapPass, GapSums, violations
from pyspark_dslda.core._fitting.view import View
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._path.shortlist import sure_features

_DEFAULT_SIZE, _DEFAULT_START = 3000, 1000  # A first round on these takes a few seconds.
_PILOT_START = 200  # is enough where the path follows, as that takes its own candidates
_LEAST_START = 10  # so that there is a fit to check, even where nothing is significant
_START_RATE = 0.1  # of false discoveries; a fit cannot tell them from true ones afterwards
_CHECK_LEVEL = 0.05  # the chance that a check finds a violation in pure noise
_MAX_FITS = 4  # Each costs two scans, or two rounds between sites,
_WORTHWHILE_GAIN = 0.03  # so it must promise this share more separation.


@dataclass
class Screening:
    features: np.ndarray  # rising
    marginals: Marginals  # of all the features
    scans: int
    clean: bool  # whether the last check found no violation among the features that stay out
    first: FirstRound  # on `features`
    violators: np.ndarray  # for the path to take in, worst first


def screen(
    view: View,
    recipes: Sequence[Recipe],
    solver: str,
    size: int | None,
    means: GapSums,
    given: np.ndarray | None = None,
) -> Screening:
    """Keep at most `size` features, or those `given`. The last first round also serves `recipes`.

    `means` are those of all the features.
    """
    pilot, kept = pilot_of(recipes), np.zeros(0, dtype=int)
    # Where the path follows, the check need only find what the class means would not list.
    has_path = not size and any(recipe.refine != "no" for recipe in recipes)
    listed = sure_features(means.marginals) if has_path and means.marginals else kept
    start = -(-3 * size // 4) if size else _PILOT_START if has_path else _DEFAULT_START
    size = size or _DEFAULT_SIZE
    if given is not None and means.marginals:
        first = first_round(replace(view, features=given), [pilot, *recipes], solver)
        return Screening(given, means.marginals, len(view.scans), False, first, kept)
    found = violations(means, None, kept, start)
    rate = _START_RATE * len(found.p_values) / max(found.tested, 1)
    fresh, scans = max(int(discoveries(found.p_values, rate).sum()), _LEAST_START), 1
    if not len(found.features):  # Nothing varies, as the fit will say.
        found = replace(found, features=np.zeros(1, dtype=int), p_values=np.ones(1))

    for _ in range(_MAX_FITS):
        kept = np.union1d(kept, found.features[:fresh])
        first = first_round(replace(view, features=kept), [pilot, *recipes], solver)
        view, fit = (
            replace(view, sharding=first.sharding),
            Chooser(first.estimates[None]).fit(pilot),
        )

        used, beta = fit.rule.features, fit.rule.coefficients
        centres = fit.consensus.marginals.means[:, used] @ beta.T
        rule, most = replace(fit.rule, features=kept[used]), max(len(kept), 50)
        sums = gap_sums(view, GapPass(view.sharding, rule, centres, first.excluded(None, fit)))
        sums.marginals = sums.marginals or means.marginals
        found = violations(sums, rule, np.union1d(kept, listed), most)
        fresh = int(np.sum(found.p_values * found.tested <= _CHECK_LEVEL))
        scans += first.scans + 1
        assert sums.marginals
        if has_path:  # It can take them in with no further fit.
            is_all = fresh < most
            return Screening(kept, sums.marginals, scans, is_all, first, found.features[:fresh])
        result = Screening(kept, sums.marginals, scans, not fresh, first, kept[:0])
        if len(kept) + fresh > size:  # Those that the fit does not use make room.
            kept = kept[used]
            fresh = min(fresh, size - len(kept))
        if found.gains[:fresh].sum() < _WORTHWHILE_GAIN:
            break
    return result


def pilot_of(recipes: Sequence[Recipe]) -> Recipe:
    """The default fit of one round, whose rule the other features are checked against."""
    standardize, robust = recipes[0].standardize, any(recipe.robust for recipe in recipes)
    return Recipe(
        DEFAULT_PENALTIES,
        standardize,
        robust,
        adaptive=standardize,
        calibrated=standardize,
        weighted=True,
    )


def gap_sums(view: View, job: GapPass) -> GapSums:
    return reduce(GapSums.add, (sums for _, sums in view.run(job)), GapSums())
