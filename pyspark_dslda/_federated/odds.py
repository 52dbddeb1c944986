"""What an evaluation holds for the odds ratios, and the coordinator's step from those sums."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from pyspark_dslda._federated.disclosure import check
from pyspark_dslda._federated.documents import NextEvaluation, SiteEvaluation, SiteLikelihood
from pyspark_dslda._federated.evaluation import shown_features
from pyspark_dslda._federated.site import Site
from pyspark_dslda._federated.upgrade import LAST_EVALUATION
from pyspark_dslda._inference.likelihood import EVERY_SITE, Design, Likelihood, Point
from pyspark_dslda._inference.reference_coding import Categories, ReferenceCoding
from pyspark_dslda._inference.refit import MOST_LOGISTIC, TOO_FEW, are_enough
from pyspark_dslda._model.additive import AdditiveModel, class_scores
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Records

_LEAST_WEIGHT = 1e-100  # A row that the model is sure of must still weigh something.
# A feature is credited with the effect of a withheld one that goes with it. That bias counts as
# further variance of the site's estimates, as if the square of their correlation were about this.
_CONFOUNDING = 0.15
# A site's group of levels stands for one of them if at most this share of its rows are of others.
# The intervals allow for those having odds that differ by up to this factor.
_MOST_MIXED, _MIXED_ODDS = 0.2, 10.0
_ONE_STEP = 0.2  # of a log odds ratio: about how far one Newton step from 0 may miss it


def point_of(model: FittedModel, again: NextEvaluation | None = None) -> Point | None:
    """With the model's own slopes, or those of `again`. None if its list gets no refit."""
    classes, is_of_study = np.flatnonzero(model.record.classRows), model.record.cohort or {}
    count = len(model.selected) * (len(classes) - 1)
    if not (is_of_study.get("fromFiles") and model.has_means and 0 < count <= MOST_LOGISTIC):
        return None
    own = class_scores(np.c_[model.mean_scores, model.weights].T).T
    own = own[classes[1:]] - own[classes[0]]
    return Point(again.start if again else own, model.means, classes)


def _likelihoods(shown: Callable[[Rows], Any], point: Point, batches: Iterable[Rows]) -> Records:
    return (("sums", point.likelihood(replace(r, x=shown(r), groups=None))) for r in batches)


def _as_summed(
    model: AdditiveModel, shown: Callable[[Rows], Any], point: Point, part: int, whole: Rows
) -> Rows:
    """The rows as the check must see them: weighted as in one `part` of g, H or, last of all, S."""
    loss, _ = point.loss(rows := replace(whole, x=shown(whole)))
    p, (a, b) = loss.probabilities[1:], np.triu_indices(len(loss.targets) - 1)
    curves = np.abs(p[a] * (np.c_[a == b] - p[b])) * loss.weights
    weights = np.vstack([np.abs(loss.residuals[1:]), curves, curves * loss.weights])[part]
    x = np.where(np.isnan(whole.columns(model.selected).dense()), np.nan, rows.x)
    return Rows(x, np.zeros_like(whole.labels), weights.clip(min=_LEAST_WEIGHT))


def likelihood_at(
    site: Site, model: FittedModel, fills: np.ndarray, point: Point
) -> SiteLikelihood | None:
    """At the site's own intercepts. None if it has one class, or may send no covariance so wide.

    It is of a summary's rows: with other rows left out, the two would show those. So a small cell
    costs a feature, though leaving out its rows would cost less.
    """
    features, own, most = model.selected, site.marginals, site.most_candidates
    if len(own.classes) < 2 or (most is not None and len(features) > most):
        return None
    is_hidden = np.isin(features, np.r_[site.withheld, site.in_small_cells(features)])
    shown = partial(shown_features, model.on_features, fills[features], is_hidden)
    is_weighted = not np.array_equal(own.weights, own.rows) or own.size != own.rows.sum()
    later, shares = len(point.coefficients), own.padded(model.numClasses).shares[point.classes]
    kept = site.checked.suppression

    def sums_at(point: Point) -> Likelihood:
        return kept.sums(site.whole, "the likelihood", partial(_likelihoods, shown, point))["sums"]

    # These sums rest on the rows that the model doubts or gets wrong, which may be a few. So they
    # are checked under their own weights, and again whenever a feature's going changes those.
    part, count = 0, later + later * (later + 1) // 2 * (1 + is_weighted)
    while part < count:
        point = point if part else point.refitted(sums_at, shares)
        view = kept.view(site.whole, partial(_as_summed, model.on_features, shown, point, part))
        found, part = check(view, site.min_rows, keeps_rows=True).suppression.features, part + 1
        if not is_hidden[found].all():
            is_hidden[found], part = True, 0
            is_hidden |= np.isin(features, site.in_small_cells(features[~is_hidden]))
    sums = sums_at(point)
    return SiteLikelihood(
        point=point.coefficients,
        has_own_intercept=True,
        class_rows=site.checked.class_rows,
        withheld=model.features.named(features[is_hidden]),
        weight=float(sums.weight),
        gradient=sums.score,
        hessian=sums.information,
        squares=sums.squares if is_weighted else None,
    )


class Odds(NamedTuple):
    """One of: a `refit` for `refit_table`; where the sites should sum next; or what stops both."""

    refit: dict[str, Any] | None = None
    again: NextEvaluation | None = None
    obstacle: str | None = None
    tied: Sequence[str] = ()  # the levels of the categories that have `_ties`


def pooled_odds(model: FittedModel, evaluations: Sequence[SiteEvaluation]) -> Odds:
    """One step of the logistic regression on the model's features, with each site's intercept."""
    if not (start := point_of(model)):
        return Odds(obstacle=f"they need a list of 1 to {MOST_LOGISTIC} coefficients")
    if not (sent := {each.site: each.likelihood for each in evaluations if each.likelihood}):
        return Odds(obstacle="no site sent the sums that they need")
    points = {site: replace(start, coefficients=own.point) for site, own in sent.items()}
    if len({(own.point[:, 1:].tobytes(), own.has_own_intercept) for own in sent.values()}) > 1:
        raise ValueError("The evaluations are of different plans. Give those of the last one.")
    counts = [np.pad(own.class_rows, (0, model.numClasses))[start.classes] for own in sent.values()]
    if not are_enough((rows := np.sum(counts, axis=0)).min(), len(start.centre)):
        return Odds(obstacle=TOO_FEW)

    sums = {site: _sums(own) for site, own in sent.items()}
    total, constant = reduce(add, sums.values()), np.eye(1, 1 + len(start.centre))
    coding, names = _coding(model, total, rows.sum()), model.features.named(model.selected)
    ties: list[_Tie] = []
    if by_site := sent[min(sent)].has_own_intercept:
        own_terms = {}
        ties = [
            tie for levels in coding.categories.levels for tie in _ties(model, coding, levels, sent)
        ]
        for site, own in sent.items():
            is_hidden, own_ties = np.isin(names, own.withheld), [t for t in ties if t.site == site]
            own_terms[site] = _own_terms(model, coding, is_hidden, own_ties)
            bias = _CONFOUNDING * _omitted_variance(model, coding, start, is_hidden)
            sums[site] = _sums(
                own, 1 / (1 + bias * own.hessian[0, 0] ** 2 / sums[site].squares[0, 0])
            )
            sums[site] = reduce(add, (tie.prior(own) for tie in own_ties), sums[site])
    else:
        sums, own_terms = {EVERY_SITE: total}, {EVERY_SITE: constant}
        points = {EVERY_SITE: points[min(points)]}
    design = Design(coding, rows / rows.sum(), own_terms)
    number = max(each.round for each in evaluations)
    if not (step := design.step(sums, points, is_last=number >= LAST_EVALUATION)):
        return Odds(obstacle="the list separates the classes")
    if step.refit:
        is_chosen = (model.record.refit or {}).get("isChosen", True)
        # Evaluations with one intercept for all give the table that they gave.
        share = len(model.selected) / model.features.width if is_chosen and by_site else None
        about = {"kind": "logistic", "isChosen": is_chosen, "selectedShare": share}
        tied = [names[at] for at in sorted({at for tie in ties for at in tie.levels})]
        return Odds(about | {"bySite": by_site} | coding.odds(step.refit), tied=tied)
    if number >= LAST_EVALUATION:
        return Odds(obstacle="the list all but separates the classes")
    moved = np.c_[start.coefficients[:, 0], step.slopes]
    return Odds(again=NextEvaluation(evaluations[0].model, moved, number + 1))


def _sums(sent: SiteLikelihood, share: float = 1.0) -> Likelihood:
    squares = sent.hessian if sent.squares is None else sent.squares
    return Likelihood(
        share * sent.weight, share * sent.gradient, share * sent.hessian, share * squares
    )


def _omitted_variance(
    model: FittedModel, coding: ReferenceCoding, start: Point, is_hidden: np.ndarray
) -> float:
    """About that of the log odds which a site's withheld features make, less its `_own_terms`."""
    slopes = start.coefficients[:, 1:] * is_hidden
    for levels in coding.categories.whole:
        if hidden := [at for at in levels if is_hidden[at]]:
            slopes[:, hidden] -= slopes[:, hidden].mean(axis=1, keepdims=True)
    scales = np.take(model.record.scales, model.record.kept.searchsorted(model.selected))
    return float((slopes**2 @ scales**2).max())


def _coding(model: FittedModel, total: Likelihood, rows: int) -> ReferenceCoding:
    """The moments in H show 0/1 features as well as any."""
    size = 1 + len(model.means)
    moments = total.information[:size, :size]
    moments = moments / max(moments[0, 0], 1e-300)
    sigma = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    means = model.means + moments[:1, 1:]
    own = Marginals(np.array([rows]), np.ones(1), np.ones(1), means, sigma.diagonal())
    ones = model.on_features.basis(np.ones((1, size - 1)))[0]
    places = model.inputs.places
    gapped = {j for own in model.inputs.features if own.keeps_gaps for j in places[own.column]}
    categories = Categories(model.features, model.selected.tolist(), gapped)
    # The sites' weights are small for some rows, so those without a level always get a term.
    return ReferenceCoding.of(categories, ones, own, sigma, model.means, -np.inf)


class _Tie(NamedTuple):
    """A site's own term for these `levels` is about `factor` times the coefficient `at`."""

    site: str
    levels: list[int]
    at: int
    factor: float
    variance: float

    def prior(self, sent: SiteLikelihood) -> Likelihood:
        """One more observation, of the site's usual weight: that the two do not differ."""
        z = self.factor * np.eye(sent.point.shape[1])[1 + self.at]
        misses, weight = sent.point @ z, _sums(sent).squares[0, 0] / sent.hessian[0, 0]
        precisions = weight / (self.variance + (_ONE_STEP * misses) ** 2)
        information = np.kron(np.diag(precisions), np.outer(z, z))
        return Likelihood(0, -np.outer(precisions * misses, z), information, weight * information)


def _ties(
    model: FittedModel, coding: ReferenceCoding, levels: list[int], sent: dict[str, SiteLikelihood]
) -> list[_Tie]:
    """For a category of which every site withheld a level, so that its ratios may be unknown.

    A site's rows that have none of the levels which it sent are one group. Round 1 gives each
    level's share of that group, and it may be nearly all of one withheld level, or of none.
    """
    names, cohort = model.features.named(model.selected[levels]), model.record.cohort or {}
    if not all({*names} & {*own.withheld} for own in sent.values()):
        return []
    found = []
    for first in cohort["sites"]:
        own = sent.get(first["site"])
        if not own or sum(first["classRows"]) != sum(own.class_rows):
            continue  # Round 1 says nothing of other rows.
        means = dict(zip(cohort["features"], first["means"], strict=True))
        shares, is_hidden = (
            np.array([means.get(n) for n in names], float),
            np.isin(names, own.withheld),
        )
        if is_hidden.all() or not (group := 1 - shares[~is_hidden].sum()) > 1e-9:
            continue
        shares = np.where(is_hidden, shares / group, 0)  # NaN if round 1 withheld it too
        share = shares[top := np.nan_to_num(shares).argmax()]
        factor, mixed = (1, 1 - share) if share > 0.5 else (share, shares.sum())
        if share > 0 and mixed <= _MOST_MIXED:
            reach = np.log1p(max(mixed, 0.01) * (_MIXED_ODDS - 1))  # two standard deviations
            at = levels[top]
            found.append(_Tie(first["site"], levels, at, factor * coding.units[at], reach**2 / 4))
    # The sites may all miss on the same side, so together they count as one.
    return [tie._replace(variance=tie.variance * len(found)) for tie in found]


def _own_terms(
    model: FittedModel, coding: ReferenceCoding, is_hidden: np.ndarray, ties: list[_Tie]
) -> np.ndarray:
    """On z: the constant; and for each category of which it withheld a level, the rows that have
    none of its other levels. Those would otherwise count as of the reference level.
    """
    terms = [np.eye(1 + len(is_hidden))[0]]
    for levels in coding.categories.levels:
        if is_hidden[levels].any() and not is_hidden[levels].all():
            shown = (np.isin(range(len(is_hidden)), levels) & ~is_hidden) / coding.units
            terms.append(np.r_[1 - shown @ model.means, -shown])
            for tie in (each for each in ties if each.levels == levels):
                # The site's sums have nothing at this place, so it can carry the tie's difference.
                terms[-1][1 + tie.at] = -1 / tie.factor
    return np.array(terms)
