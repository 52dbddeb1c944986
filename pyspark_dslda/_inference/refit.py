"""The path's list with no shrinkage, and its errors: the `refit` of a model's record."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pyspark_dslda._inference.contrasts import reported_contrasts
from pyspark_dslda._inference.gaussian_refit import Refit, gaussian_refit, within_sites
from pyspark_dslda._inference.logistic_refit import LogisticRefit, RowsLost
from pyspark_dslda._inference.reference_coding import (
    ANY_ROWS,
    Categories,
    ReferenceCoding,
    in_units,
    listed,
    rows_without,
)
from pyspark_dslda._messages import Message
from pyspark_dslda._settings.features import Features
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._ways.result import Fit

# The smallest class needs so many rows for each feature (Vittinghoff and McCulloch, 2007).
_ROWS_PER_FEATURE, _LEAST_ROWS = 5, 20
TOO_FEW = f"the smallest class needs {_ROWS_PER_FEATURE} rows a feature, and {_LEAST_ROWS} in all"
MOST_LOGISTIC = 200  # coefficients; a scan's time grows with their square
_MOST_INTERCEPTS = 2000  # of the sites; the Hessian is dense


def are_enough(rows: float, features: int) -> bool:
    """`rows` are those of the smallest class."""
    return rows >= max(_ROWS_PER_FEATURE * features, _LEAST_ROWS) - 1e-9


def has_enough_rows(fit: Fit) -> bool:
    return are_enough(1 / fit.marginals.mean_variances.max(), len(fit.model.features))


class ListRefit:
    """It keeps what it needs of a path's `fit`, and does no work until `record` is called."""

    def __init__(self, fit: Fit, features: Features, classes: int, has_rows: bool) -> None:
        assert fit.selection
        pool, places, sharding = fit.selection.pool, fit.places, fit.view.sharding
        own, sigma = pool.marginals.columns(places), pool.sigma[np.ix_(places, places)]
        ones = fit.view.narrowed(fit.selected).transform.apply(np.ones((1, len(sigma))))[0]
        means = own.rows @ own.means / own.rows.sum()
        self._coding = ReferenceCoding.of(_categories(fit, features), ones, own, sigma, means)
        self._sites = _site_marginals(fit, own) if sharding.by_site else {}
        self._present, self._model = own.classes, fit.model.padded(classes).coefficients
        self._sources, self._width = fit.sources, features.width
        self._shaped = fit.sources[fit.selected % fit.view.transform.stride > 0]
        self._is_chosen = _is_chosen(fit, features.width)
        self._is_grouped = bool(sharding.groups) and not sharding.fold_names  # A few are strata.

        later, self._logistic = len(own.classes) - 1, None
        has_rows &= fit.has_all_rows or not self._is_grouped  # Each group's score is kept.
        is_small = later * len(self._coding.basis) <= MOST_LOGISTIC
        if has_rows and is_small and later * len(self._sites) <= _MOST_INTERCEPTS:
            self._logistic = LogisticRefit(fit, own, self._sites, self._coding, self._is_grouped)

    def record(self) -> dict[str, Any]:
        """As docs/format.md describes it; empty if the list cannot be refitted. It may scan."""
        coding = self._coding
        moments = coding.marginals, coding.sigma
        if self._sites:
            sites = [in_units(each, self._present, coding.units) for each in self._sites.values()]
            moments = within_sites(*moments, sites)
        gaussian = gaussian_refit(*moments, coding.basis, coding.categories.levels)
        try:
            found, is_sampled = self._logistic and self._logistic.on_all_rows(gaussian), False
        except RowsLost as lost:
            is_sampled = bool(found := self._logistic and self._logistic.on_sample())
            text = (
                "The odds ratios are not those of all the training rows, as those have changed or "
                "cannot be read ({cause}). Read the summary, or save the model, while they can."
            )
            warnings.warn(Message(text, code="rows_lost", cause=lost), stacklevel=2)
        if self._is_grouped and not found:
            return {}

        # Hinges and steps are allowed for, and their columns get no numbers.
        columns, lines = np.unique(self._sources, return_index=True)
        is_shaped = np.isin(columns, self._shaped)
        values = coding.odds(found or gaussian) | self._as_coefficients(found or gaussian)
        return {
            "kind": "logistic" if found else "gaussian",
            "isChosen": self._is_chosen,
            "selectedShare": len(columns) / self._width if self._is_chosen else None,
            "isSampled": is_sampled,
            "bySite": bool(self._sites),
            "features": columns.tolist(),
        } | {
            name: np.where(is_shaped, np.array(None), np.array(own, object)[..., lines]).tolist()
            for name, own in values.items()
        }

    def _as_coefficients(self, found: Refit) -> dict[str, list[Any]]:
        """The refit, read as the model's coefficients are. A chosen list has no p-values."""
        coding, present, classes = self._coding, self._present, len(self._model)
        later, reported = np.eye(classes)[:, present[1:]], reported_contrasts(classes)
        centred = later - np.isin(range(classes), present)[:, None] * coding.marginals.shares[1:]
        estimates, errors = coding.read(found, reported @ centred)
        with np.errstate(invalid="ignore"):  # A reference level has no test.
            p_values = 2 * special.ndtr(-np.abs(estimates) / errors)
        bases, is_shown = coding.bases, coding.is_shown
        estimates += np.where(bases >= 0, (reported @ self._model * coding.units)[:, bases], 0)
        shown, joint = found.coefficients.T[is_shown], np.full(len(bases), np.nan)
        wald = (shown[:, None] @ np.linalg.pinv(found.covariances[is_shown]))[:, 0]
        joint[coding.places[is_shown]] = special.chdtrc(len(present) - 1, (wald * shown).sum(1))
        if self._is_chosen:
            p_values[:] = joint[:] = np.nan
        return {
            "estimates": listed(estimates / coding.units),
            "stdErrors": listed(errors / coding.units),
            "pValues": listed(p_values),
            "jointPValues": listed(joint),
        }


def _categories(fit: Fit, features: Features) -> Categories:
    """A level's column has one term, so the list is told by its columns."""
    gapped, places = list[int](), {j: at for at, j in enumerate(fit.columns.tolist())}
    for own in features.categories if fit.view.transform.kind in ("none", "sqrt") else ():
        is_known = places.keys() >= {*own}
        if is_known and rows_without(fit.marginals, [places[j] for j in own]) > ANY_ROWS:
            gapped += own
    return Categories(features, fit.sources.tolist(), {*gapped})


def _site_marginals(fit: Fit, pooled: Marginals) -> dict[str, Marginals]:
    """Of the list. A feature that the first round did not see has the pooled means."""
    assert fit.round and fit.selection
    estimates, found = fit.round.shards.estimates, {}
    is_seen = np.isin(fit.selected, fit.round.columns)
    places = fit.round.columns.searchsorted(fit.selected[is_seen])
    for site, estimate in zip(estimates.names, estimates, strict=True):
        if site not in fit.excluded:
            own, means = estimate.marginals.padded(len(pooled.rows)), pooled.means.copy()
            means[:, is_seen] = own.means[: len(means), places]
            found[site] = replace(own, means=means, variances=pooled.variances)
    # The path's own moments agree with its covariance, but may merge some sites.
    if fit.view.sharding.keeps_rows_home and len(parts := fit.selection.parts) == len(found):
        exact = (part.marginals.columns(fit.places).padded(len(pooled.rows)) for part in parts)
        return dict(zip(sorted(found), exact, strict=True))
    return found


def _is_chosen(fit: Fit, width: int) -> bool:
    """Whether these rows had a say in the list."""
    assert fit.selection
    settings = fit.selection.settings
    is_forced = np.isin(fit.selection.directions.features, settings.forced).all()
    return not (is_forced or (settings.keeps_all and len(fit.selection.columns) == width))
