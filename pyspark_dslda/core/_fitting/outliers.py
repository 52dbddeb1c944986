"""Finding gross outliers in what a fit has gathered, so that it is made again without them."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

import numpy as np

from pyspark_dslda.core._algorithm.local import LocalEstimate
from pyspark_dslda.core._moments.outliers import Fences, fences_of
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._path.shortlist import SAMPLE_ROWS
from pyspark_dslda.core._scans.sample_pass import sample_folds
from pyspark_dslda.core._ways.result import Fit

# An outlier hides its feature from screening. Wide rows mostly have one unit, so a few features
# with this many times the median variance are worth a look.
_SUSPECT_VARIANCE, _MOST_SUSPECTS = 1e4, 20
_USUAL = 3.0  # standard deviations from a class mean


def fences_for(fit: Fit) -> Fences | None:
    """On the values of whole rows, before any transform."""
    found, view = [], fit.view
    if fit.round and fit.round.settings.penalties.are_set:  # They give the published estimate.
        return None
    if (path := fit.selection) and path.sample:
        found.append(
            _untransformed(fit, path.columns, fences_of(path.sample.rows()[0], path.pool.marginals))
        )
    elif (made := fit.round) and (sent := [e.fences for e in made.shards.estimates if e.fences]):
        agreed = _agreed(reduce(Fences.merged, sent), made.shards.estimates)
        found.append(_untransformed(fit, made.columns, agreed))
    if fit.screening and not view.sharding.keeps_rows_home:
        variances = (marginals := fit.screening.marginals).variances
        typical = np.median(variances[variances > 0]) if variances.any() else 0.0
        suspects = np.setdiff1d(
            np.flatnonzero(variances > _SUSPECT_VARIANCE * typical), fit.sources
        )
        if 0 < len(suspects) <= _MOST_SUSPECTS:
            plain = replace(view, features=suspects, transform=Transform())
            rows = Rows.join([*sample_folds(plain, SAMPLE_ROWS).values()])
            own = fences_of(rows, marginals.columns(suspects))
            found.append(replace(own, features=suspects[own.features]))
    return reduce(Fences.merged, found) if any(found) else None


def _agreed(fences: Fences, estimates: Iterable[LocalEstimate]) -> Fences:
    """Less the features for which one shard's outliers are usual values in another."""
    at, (low, high, _) = fences.features, fences.values.T
    kept = np.ones(len(at), dtype=bool)
    for each in estimates:
        own = each.marginals.columns(at)
        means, reach = own.means[own.classes], _USUAL * np.sqrt(own.variances)
        is_inside = (means.min(axis=0) - reach >= low) & (means.max(axis=0) + reach <= high)
        kept &= is_inside | np.isin(at, each.fences.features if each.fences else [])
    return Fences(at[kept], fences.values[kept])


def _untransformed(fit: Fit, columns: np.ndarray, fences: Fences) -> Fences:
    """Normal scores are bounded already, and so are curves, but for a straight column."""
    features, values, transform = columns[fences.features], fences.values, fit.view.transform
    kept = np.full(len(features), transform.kind != "normal")
    if transform.is_piecewise and transform.knots is not None:
        kept = np.isinf(transform.knots[fit.view.places(features), 1])
    if transform.kind == "sqrt":
        values = values * np.abs(values)
    return Fences(features[kept] // transform.stride, values[kept])
