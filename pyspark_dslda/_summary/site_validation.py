"""How the path does at a site that it never saw, from the sites' moments alone."""

import numpy as np

from pyspark_dslda.core._classifier.held_out import row_scores
from pyspark_dslda.core._classifier.linear_model import fisher_model
from pyspark_dslda.core._path.folds import MomentFold, Pool, candidates_of
from pyspark_dslda.core._path.selection import Selection, select

_MOST_CANDIDATES = 300  # With more, the repeats would take most of a fit's time.


def sums_by_site(selection: Selection) -> np.ndarray:
    """(folds, 4) sums of `row_scores`, where each fold is one or more whole sites.

    The folds that chose the list also set its slope and its priors, which flatters it where sites
    differ. So the whole selection is made again without each (Varma and Simon, 2006).
    """
    if len(selection.columns) > _MOST_CANDIDATES:
        return selection.trials[selection.chosen].sums
    sums, shortlist = [], selection.shortlist
    for part in selection.parts:
        pool = Pool.total(others := [each for each in selection.parts if each is not part])
        fold = MomentFold(candidates_of([pool], shortlist, pool.marginals), part)
        found = select(pool, others, shortlist, None).directions
        coefficients = np.zeros_like(pool.marginals.means)
        coefficients[:, found.features] = found.coefficients
        model = fisher_model(
            coefficients[:, fold.train.features], pool.marginals.columns(fold.train.features)
        )
        model.intercepts += found.intercepts
        sums.append(row_scores(fold.scores(model), fold.labels) @ fold.weights)
    return np.array(sums)
