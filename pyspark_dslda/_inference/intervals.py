"""Intervals for the path's list: the refit, with a reference level for each category."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyspark_dslda._inference.contrasts import reported_contrasts
from pyspark_dslda._inference.gaussian_refit import Refit, gaussian_refit, within_sites
from pyspark_dslda._inference.levels import Categories, commonest, rows_without
from pyspark_dslda._inference.logistic_refit import logistic_refit, site_marginals
from pyspark_dslda._settings.features import Features
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._ways.result import Fit

# The smallest class needs so many rows for each feature (Vittinghoff and McCulloch, 2007).
_ROWS_PER_FEATURE, _LEAST_ROWS = 5, 20
TOO_FEW = f"the smallest class needs {_ROWS_PER_FEATURE} rows a feature, and {_LEAST_ROWS} in all"
MOST_LOGISTIC = 100  # coefficients; more would slow the fit, and take the Gaussian refit
_ANY = 1e-3  # of a row; less is rounding
_UNKNOWN = 100.0  # an error, in log odds for one standard deviation, that stands for infinity


def are_enough(rows: float, features: int) -> bool:
    """`rows` are those of the smallest class."""
    return rows >= max(_ROWS_PER_FEATURE * features, _LEAST_ROWS) - 1e-9


def has_enough_rows(fit: Fit) -> bool:
    return are_enough(1 / fit.marginals.mean_variances.max(), len(fit.model.features))


@dataclass
class ReferenceCoding:
    """The m terms that a list of k features is refitted on: `basis` @ (x / `units`).

    One level of each whole category gives way to the rows that have none of its levels.
    """

    units: np.ndarray  # (k,): what the transform makes of a 0/1 feature's 1, and otherwise 1
    marginals: Marginals  # in those units
    sigma: np.ndarray  # likewise
    categories: list[list[int]]
    references: list[str | None]  # (k,)
    bases: np.ndarray  # (k,): the place of the level that gave way for it, or −1
    places: np.ndarray  # (m,)
    basis: np.ndarray  # (m, k)
    is_flag: np.ndarray  # (m,)

    @classmethod
    def of(
        cls,
        features: Features,
        selected: np.ndarray,
        ones: np.ndarray,
        own: Marginals,
        sigma: np.ndarray,
        means: np.ndarray,
        gapped: Container[int] = (),
        least: float = _ANY,
    ) -> "ReferenceCoding":
        """`ones` is what the transform makes of a 1 in each `selected` feature. Their moments
        follow, and how common each level is. `gapped` is as in `Categories`. The rows that lack a
        category get a term only if they are at `least` so many.
        """
        levels = Categories(features, selected.tolist(), gapped)
        squares = own.variances + own.shares @ own.means**2
        is_flag = np.isclose(squares, ones * (own.shares @ own.means), atol=0)
        is_flag[[at for category in levels.categories for at in category]] = True
        units = np.where(is_flag & (ones > 0), ones, 1.0)
        own = _scaled(own, own.classes, units)
        sigma, counts = sigma / units / units[:, None], own.rows.sum() * means / units

        basis, references = np.eye(len(sigma)), dict(levels.references)
        bases, is_fitted = np.full(len(sigma), -1), np.ones(len(sigma), bool)
        levels.add_unnamed(own, sigma)
        for category in levels.whole:
            base = commonest(category, counts)
            basis[base, category], bases[category] = -1, base
            is_fitted[base] = rows_without(own, category) >= least
            references |= dict.fromkeys(category, features.named([selected[base]])[0])
        named, at = [references.get(j) for j in range(len(sigma))], np.flatnonzero(is_fitted)
        return cls(units, own, sigma, levels.categories, named, bases, at, basis[at], is_flag[at])

    @property
    def is_shown(self) -> np.ndarray:
        """(m,): not the rows that have no level."""
        return self.bases[self.places] != self.places

    def recoded(self, x: np.ndarray) -> np.ndarray:
        """The (n, k) features, with no level where a gap was filled with the levels' shares."""
        x = x.copy()
        for levels in self.categories:
            own = x[:, levels] / self.units[levels]
            x[np.ix_((np.minimum(abs(own), abs(own - 1)) > 1e-6).any(axis=1), levels)] = 0
        return x

    def read(self, found: Refit, contrasts: np.ndarray) -> np.ndarray:
        """(2, contrasts, k): estimates and their errors, with zeros for the reference levels."""
        result, at = np.zeros((2, len(contrasts), len(self.units))), self.places[self.is_shown]
        covariances = found.covariances[self.is_shown]
        errors = np.sqrt(np.einsum("ca,jab,cb->cj", contrasts, covariances, contrasts).clip(min=0))
        is_known = (errors > 0) & (errors * self.marginals.scales()[at] < _UNKNOWN)
        result[0][:, at] = contrasts @ found.coefficients[:, self.is_shown]
        result[1][:, at] = np.where(is_known, errors, np.inf)
        return result


def _scaled(own: Marginals, classes: np.ndarray, units: np.ndarray) -> Marginals:
    sizes = own.rows[classes], own.weights[classes], own.inverse_sizes[classes]
    return Marginals(*sizes, own.means[classes] / units, own.variances / units**2)


def refit_of(fit: Fit, features: Features, classes: int, has_rows: bool) -> dict[str, Any] | None:
    """The record's `refit`, which docs/format.md describes."""
    if not (selection := fit.selection):
        return None
    if not len(fit.selected) or not has_enough_rows(fit):
        return None
    places, pool = fit.places, selection.pool
    own, sigma = pool.marginals.columns(places), pool.sigma[np.ix_(places, places)]
    ones = fit.view.narrowed(fit.selected).transform.apply(np.ones((1, len(sigma))))[0]
    means, gapped = own.rows @ own.means / own.rows.sum(), _gapped(fit, features)
    terms = ReferenceCoding.of(features, fit.selected, ones, own, sigma, means, gapped)
    present, basis, units, bases = own.classes, terms.basis, terms.units, terms.bases
    sharding, is_chosen = fit.view.sharding, _is_chosen(fit, features.width)

    # 1. Refit, on the rows if it can be done.
    is_grouped = bool(sharding.groups) and not sharding.fold_names  # A few groups are strata.
    moments = terms.marginals, terms.sigma
    if sharding.by_site:
        moments = within_sites(*moments, [_scaled(s, present, units) for s in _sites(fit, own)])
    found, gaussian = None, gaussian_refit(*moments, basis, terms.categories)
    is_short = len(basis) * (len(present) - 1) <= MOST_LOGISTIC
    if is_short and has_rows and (fit.has_all_rows or not is_grouped):
        found = logistic_refit(
            fit,
            own,
            sigma,
            basis / units,
            terms.is_flag,
            terms.recoded,
            gaussian,
            is_grouped,
            is_chosen,
        )
    if is_grouped and not found:
        return None
    kind, found, own = "logistic" if found else "gaussian", found or gaussian, terms.marginals

    # 2. Read it as the model's coefficients are, and as odds against the first class.
    later = np.eye(classes)[:, present[1:]]
    centred = later - np.isin(range(classes), present)[:, None] * own.shares[1:]
    reported, model = reported_contrasts(classes), fit.model.padded(classes).coefficients
    estimates, errors = terms.read(found, reported @ centred)
    with np.errstate(invalid="ignore"):  # A reference level has no test.
        p_values = 2 * special.ndtr(-np.abs(estimates) / errors)
    estimates += np.where(bases >= 0, (reported @ model * units)[:, bases], 0)
    estimates, errors = estimates / units, errors / units
    odds, odds_errors = terms.read(found, np.eye(len(present) - 1))
    shown, joint = found.coefficients.T[terms.is_shown], np.full(len(bases), np.nan)
    wald = (shown[:, None] @ np.linalg.pinv(found.covariances[terms.is_shown]))[:, 0]
    joint[terms.places[terms.is_shown]] = special.chdtrc(len(present) - 1, (wald * shown).sum(1))
    if is_chosen:
        p_values[:] = joint[:] = np.nan
    return {
        "kind": kind,
        "isChosen": is_chosen,
        "selectedShare": len(fit.selected) / features.width if is_chosen else None,
        "isSampled": found.is_sampled,
        "bySite": sharding.by_site,
        "features": fit.selected.tolist(),
        "references": terms.references,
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


def _sites(fit: Fit, pooled: Marginals) -> list[Marginals]:
    """Of the list. The path's own moments agree with its covariance, but may merge some sites."""
    assert fit.selection
    sites, parts = [*site_marginals(fit, pooled).values()], fit.selection.parts
    if fit.view.sharding.keeps_rows_home and len(parts) == len(sites):
        return [part.marginals.columns(fit.places).padded(len(pooled.rows)) for part in parts]
    return sites


def _gapped(fit: Fit, features: Features) -> set[int]:
    """The features of the categories that some rows are known to lack."""
    if fit.view.transform.kind not in ("none", "sqrt"):
        return set()
    known = (own for own in features.categories if np.isin(own, fit.columns).all())
    places = {j: at for at, j in enumerate(fit.columns.tolist())}
    return {
        j
        for own in known
        if rows_without(fit.marginals, [places[j] for j in own]) > _ANY
        for j in own
    }


def _is_chosen(fit: Fit, width: int) -> bool:
    """Whether these rows had a say in the list."""
    assert fit.selection
    settings = fit.selection.settings
    is_forced = np.isin(fit.selection.directions.features, settings.forced).all()
    return not (is_forced or (settings.keeps_all and len(fit.selection.columns) == width))
