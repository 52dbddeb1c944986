"""Forward selection on the exact pooled moments, with its size and ridge chosen on folds."""

from dataclasses import replace

import numpy as np

from pyspark_dslda.core._algorithm.aggregate import UnusableShards
from pyspark_dslda.core._algorithm.inference import exact_estimate, significant_features
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._classifier.linear_model import fisher_model
from pyspark_dslda.core._moments.transform import TERMS
from pyspark_dslda.core._path.folds import Pool
from pyspark_dslda.core._path.selection import select
from pyspark_dslda.core._path.settings import PathSettings
from pyspark_dslda.core._path.shortlist import SUMMED, Ranking, Shortlist, shortlist
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.moments_pass import (
    MomentsPass,
    sample_size,
    site_folds,
    sum_moments,
)
from pyspark_dslda.core._ways.one_round import fit_one_round
from pyspark_dslda.core._ways.result import Fit, Screening
from pyspark_dslda.core._ways.second_round import shortfall

_MANY_FOLDS = 10  # Each has a covariance, so with more the shortlist shrinks, to bound the memory.


def fit_path(
    view: View,
    settings: PathSettings,
    round_settings: RoundSettings | None = None,
    screening: Screening | None = None,
) -> Fit:
    """With `round_settings`, one round over the shards comes first, and ranks the features."""
    first, why = None, None
    if round_settings:
        seen = view.narrowed(screening.features) if screening else view
        try:
            first = fit_one_round(seen, round_settings)
            view = view.after(first.view)
        except UnusableShards:
            if view.sharding.by_site or not settings.if_needed:  # Sites would confound the classes.
                raise
            why = "the shards are too small to link all the classes"
    if settings.if_needed and screening:
        why = "wide rows are screened first"
    elif settings.if_needed and first and first.round and not (why := shortfall(first.round)):
        return replace(
            first, why_rounds="the shards are large, and show no sign of needing another"
        )

    # 1. Sum the moments of all the features; or, once they have been ranked, of a shortlist.
    job = MomentsPass(view.sharding, sample_size=sample_size(view.sharding, settings))
    terms = view.features if view.transform.is_piecewise else None
    if first or screening:
        listed = _shortlist(view, settings, first, screening)
        if first and not len(listed.features):
            return first
        listed = listed if terms is None else listed.with_functions(terms, view.transform.kind)
        parts = sum_moments(view, _narrowed(job, view, listed, first))
        pool, debiased = Pool.total(parts), first.debiased if first else None
    else:
        parts = sum_moments(view, job)
        pool = Pool.total(parts)
        debiased = exact_estimate(pool.marginals, pool.sigma) if terms is None else None
        significant = significant_features(debiased) if debiased else np.zeros(0, int)
        known = pool.marginals if terms is None else pool.marginals.columns(terms % TERMS == 0)
        everything = np.arange(len(known.variances))
        listed = shortlist(Ranking(known, significant), settings, given=everything)
        listed = listed if terms is None else listed.with_functions(terms, view.transform.kind)

    # 2. Walk the path in each fold, choose a ridge and a size, and fit those on all the rows.
    has_own_folds = view.sharding.own_folds or view.sharding.fold_names
    selection = select(pool, parts, listed, None if has_own_folds else view.sharding.seed)

    # 3. Fisher's rule on the selected features, with the slope and offsets of the held-out rows.
    order = np.argsort(listed.features)
    columns, marginals = listed.features[order], pool.marginals.columns(order)
    coefficients = np.zeros_like(marginals.means)
    coefficients[:, selection.directions.features] = selection.directions.coefficients
    model = fisher_model(coefficients[:, order], marginals)
    model.intercepts += selection.directions.intercepts
    model.signs = listed.signs[order][model.features]
    if first and not screening:  # The summary describes all the features.
        model.features, columns, marginals = columns[model.features], first.columns, first.marginals
    fit = Fit(view, columns, marginals, model, first.round if first else None, selection, debiased)
    fit.fold_models, fit.fold_sums = selection.fold_models, selection.fold_sums
    return replace(fit, why_rounds=why)


def _shortlist(
    view: View, settings: PathSettings, first: Fit | None, screening: Screening | None
) -> Shortlist:
    known = screening or first
    assert known
    ranking = Ranking(known.marginals, np.zeros(0, int), is_screened=bool(screening))
    if first and (made := first.round):
        has_rule = made.settings.fdr or made.settings.threshold  # that draws up the list itself
        found = significant_features(made.average, first.model.features if has_rule else None)
        ranking.significant = first.columns[found]
        ranking.allowed = first.selected if has_rule else None
    if screening:
        ranking.significant = np.append(ranking.significant, screening.violators)

    sharding, terms = view.sharding, view.terms
    limits = [terms.most_candidates]
    if screening and screening.size:
        limits.append(screening.size)
    if has_many_folds := sharding.folds > _MANY_FOLDS:
        limits.append(int(SUMMED * (_MANY_FOLDS / sharding.folds) ** 0.5))
    given = terms.candidates if first or known.marginals.varies.any() else np.zeros(1, int)
    return shortlist(
        ranking,
        settings,
        limit=min(filter(None, limits), default=None),
        thrifty=sharding.keeps_rows_home or has_many_folds,
        within=view.sources,
        given=given if given is None or view.sources is None else view.sources[given],
    )


def _narrowed(job: MomentsPass, view: View, listed: Shortlist, first: Fit | None) -> MomentsPass:
    job = replace(job, columns=view.places(listed.features).tolist())
    if first and first.round and view.sharding.keeps_rows_home:
        job.site_folds = site_folds(first.round.shards.estimates.names)
        job.order = listed.order.tolist()
    return job
