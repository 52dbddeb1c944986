"""Intervals for the path's list: the refit, with a reference level for each category."""

from typing import Any

import numpy as np
from scipy import special

from pyspark_dslda._results.contrasts import reported_contrasts
from pyspark_dslda._results.levels import Levels, commonest
from pyspark_dslda._results.refit import Refit, gaussian_refit, logistic_refit
from pyspark_dslda._settings.features import Features
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._ways.result import Fit

# The smallest class needs so many rows for each feature (Vittinghoff and McCulloch, 2007).
ROWS_PER_FEATURE, LEAST_ROWS = 5, 20
_MOST_LOGISTIC = 100  # coefficients; more would slow the fit, and take the Gaussian refit
_FEW_WITHOUT = 10  # Fewer rows that have none of a category's levels join its reference.
_UNKNOWN = 100.0  # an error, in log odds for one standard deviation, that stands for infinity


def has_enough_rows(fit: Fit) -> bool:
    rows = 1 / fit.marginals.mean_variances.max()
    return rows >= max(ROWS_PER_FEATURE * len(fit.model.features), LEAST_ROWS) - 1e-9


def refit_of(fit: Fit, features: Features, classes: int) -> dict[str, Any] | None:
    """The record's `refit`, which docs/format.md describes."""
    if not (selection := fit.selection) or fit.view.transform.kind == "curves":
        return None
    if not len(fit.selected) or not has_enough_rows(fit):
        return None
    order = np.argsort(selection.columns)  # Sites' files of version 1 list them by rank.
    places, pool = order[selection.columns[order].searchsorted(fit.selected)], selection.pool
    levels, own = Levels(features.names, fit.selected.tolist()), pool.marginals.columns(places)
    units, present = _units(fit, levels, own), own.classes
    sizes = own.rows[present], own.weights[present], own.inverse_sizes[present]
    own = Marginals(*sizes, own.means[present] / units, own.variances / units**2)
    sigma = pool.sigma[np.ix_(places, places)] / units / units[:, None]

    # 1. One level of each whole category gives way to the rows that have none of its levels.
    counts = own.rows @ own.means
    basis, references = np.eye(len(sigma)), dict(levels.references)
    bases, is_fitted = np.full(len(sigma), -1), np.ones(len(sigma), bool)
    levels.add_unnamed(own, sigma)
    for category in levels.whole:
        base = commonest(category, counts)
        basis[base, category], bases[category] = -1, base
        is_fitted[base] = own.rows.sum() - counts[category].sum() >= _FEW_WITHOUT
        references |= dict.fromkeys(category, features.named([fit.selected[base]])[0])
    basis = basis[is_fitted]

    # 2. Refit, on rows if there are any.
    found, kind, sharding = None, "logistic", fit.view.sharding
    is_independent = not sharding.groups or bool(sharding.fold_names)  # A few groups are strata.
    if (sample := selection.sample) and len(basis) * (len(present) - 1) <= _MOST_LOGISTIC:
        rows, (drawn, copies) = sample.weighted().columns(places), sample.rows()
        groups = rows.groups if sample.complete and not is_independent else None
        x, labels = rows.x @ (basis / units).T, present.searchsorted(rows.labels)
        rows = Rows(x, labels, rows.weights, groups=groups)
        found = logistic_refit(rows, drawn.weights, copies, gaussian_refit(own, sigma, basis))
        is_independent |= found is not None and groups is not None
    if not is_independent:
        return None
    if not found:
        found, kind = gaussian_refit(own, sigma, basis, levels.categories), "gaussian"

    # 3. Read it as the model's coefficients are, and as odds against the first class.
    is_shown = (bases != np.arange(len(bases)))[is_fitted]
    at, scales = np.flatnonzero(is_fitted)[is_shown], own.scales()[is_fitted][is_shown]
    found = Refit(found.coefficients[:, is_shown], found.covariances[is_shown])
    later = np.eye(classes)[:, present[1:]]
    centred = later - np.isin(range(classes), present)[:, None] * own.shares[1:]
    reported, model = reported_contrasts(classes), fit.model.padded(classes).coefficients
    estimates, errors = _read(found, reported @ centred, at, scales, len(bases))
    with np.errstate(invalid="ignore"):  # A reference level has no test.
        p_values = 2 * special.ndtr(-np.abs(estimates) / errors)
    estimates += np.where(bases >= 0, (reported @ model * units)[:, bases], 0)
    estimates, errors = estimates / units, errors / units
    odds, odds_errors = _read(found, np.eye(len(present) - 1), at, scales, len(bases))
    wald = (found.coefficients.T[:, None] @ np.linalg.pinv(found.covariances))[:, 0]
    joint = np.full(len(bases), np.nan)
    joint[at] = special.chdtrc(len(present) - 1, (wald * found.coefficients.T).sum(axis=1))
    return {
        "kind": kind,
        "isChosen": _is_chosen(fit, features.width),
        "features": fit.selected.tolist(),
        "references": [references.get(j) for j in range(len(bases))],
        **{
            name: np.where(np.isfinite(values), values, np.array(None)).tolist()
            for name, values in [
                ("estimates", estimates),
                ("stdErrors", errors),
                ("pValues", p_values),
                ("logOdds", odds),
                ("logOddsErrors", odds_errors),
                ("jointPValues", joint),
            ]
        },
    }


def _units(fit: Fit, levels: Levels, own: Marginals) -> np.ndarray:
    """(k,): what the transform makes of a 0/1 feature's 1, and 1 for any other feature."""
    ones = fit.view.narrowed(fit.selected).transform.apply(np.ones((1, len(fit.selected))))[0]
    squares = own.variances + own.shares @ own.means**2
    is_flag = np.isclose(squares, ones * (own.shares @ own.means), atol=0)
    is_flag[[at for category in levels.categories for at in category]] = True
    return np.where(is_flag & (ones > 0), ones, 1.0)


def _read(
    found: Refit, contrasts: np.ndarray, at: np.ndarray, scales: np.ndarray, width: int
) -> np.ndarray:
    """(2, contrasts, width): estimates and their errors, with zeros for the reference levels."""
    result = np.zeros((2, len(contrasts), width))
    variances = np.einsum("ca,jab,cb->cj", contrasts, found.covariances, contrasts)
    errors = np.sqrt(variances.clip(min=0))
    result[0][:, at] = contrasts @ found.coefficients
    result[1][:, at] = np.where((errors > 0) & (errors * scales < _UNKNOWN), errors, np.inf)
    return result


def _is_chosen(fit: Fit, width: int) -> bool:
    """Whether these rows had a say in the list."""
    assert fit.selection
    settings = fit.selection.settings
    is_forced = np.isin(fit.selection.directions.features, settings.forced).all()
    return not (is_forced or (settings.keeps_all and len(fit.selection.columns) == width))
