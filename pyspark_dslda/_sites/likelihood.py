"""What an evaluation holds for the odds ratios, and the coordinator's step from those sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyspark_dslda._model.additive import AdditiveModel, class_scores
from pyspark_dslda._results.intervals import MOST_LOGISTIC, TOO_FEW, ReferenceCoding, are_enough
from pyspark_dslda._results.likelihood import EVERY_SITE, Design, Likelihood, LikelihoodPass, Point
from pyspark_dslda._results.model import FittedModel
from pyspark_dslda._results.odds import refit_table
from pyspark_dslda._sites import asks
from pyspark_dslda._sites.disclosure import check
from pyspark_dslda._sites.site import Site
from pyspark_dslda._sites.verdict import GAP, Guarded
from pyspark_dslda.core._classifier.loss import LogLoss
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.view import View

_LEAST_WEIGHT = 1e-100  # A row that the model is sure of must still weigh something.


def point_of(model: FittedModel, coefficients: Any = None) -> Point | None:
    """The model's own log odds, unless others are given. None if its list gets no refit."""
    classes = np.flatnonzero(model.record.classRows)
    is_of_study = "versions" in (model.record.cohort or {})
    if not is_of_study or not 0 < len(model.sources) * (len(classes) - 1) <= MOST_LOGISTIC:
        return None
    centre = model.means
    own = class_scores(np.c_[model.mean_scores, model.weights].T).T
    own = own[classes[1:]] - own[classes[0]]
    return Point(own if coefficients is None else np.array(coefficients, float), centre, classes)


@dataclass
class _Shown:
    """The model's features of some rows, with their mean for those that are hidden."""

    model: AdditiveModel
    fills: np.ndarray  # (k,)
    point: Point
    is_hidden: np.ndarray  # (k,)
    #: With one of the `_factors`, the rows are as the check must see them for that sum.
    factor: int | None = None

    def __call__(self, whole: Rows) -> Rows:
        raw = whole.columns(self.model.selected).dense()
        x = self.model.basis(np.where(raw == GAP, self.fills, raw))
        x = np.where(self.is_hidden, self.point.centre, x)
        if self.factor is None:
            return Rows(x, whole.labels, whole.weights)
        loss, _ = self.point.loss(Rows(x, whole.labels, whole.weights))
        weights = _factors(loss)[self.factor].clip(min=_LEAST_WEIGHT)
        x = np.where((raw == GAP) & ~self.is_hidden, GAP, x)
        return Rows(x, np.zeros_like(whole.labels), weights)


def _factors(loss: LogLoss) -> np.ndarray:
    """(·, n): how much each row counts in each part of g, then of H, and last of S."""
    p, (a, b) = loss.probabilities[1:], np.triu_indices(len(loss.targets) - 1)
    curves = np.abs(p[a] * (np.c_[a == b] - p[b])) * loss.weights
    return np.vstack([np.abs(loss.residuals[1:]), curves, curves * loss.weights])


def likelihood_at(
    site: Site, model: AdditiveModel, fills: np.ndarray, point: Point
) -> dict[str, Any] | None:
    """An evaluation's `likelihood`. None if the site may not send a covariance so wide.

    `site` must be checked as for a summary: with other rows left out, the two would show those.
    """
    features, verdict, own = model.selected, site.checked.verdict, site.marginals
    most = site.limits.most_candidates(int(own.rows.sum()))
    if most is not None and len(features) > most:
        return None
    is_hidden, later = np.isin(features, verdict.features), len(point.coefficients)
    is_weighted = not np.array_equal(own.weights, own.rows) or own.size != own.rows.sum()

    def view(factor: int | None = None) -> View:
        shown = _Shown(model.on_features, fills[features], point, is_hidden, factor)
        return View(Guarded(site.whole, verdict, shown), asks.BY_SITE)

    # These sums rest on the rows that the model doubts or gets wrong, which may be a few. So they
    # are checked under their own weights, and again whenever a feature's going changes those.
    factor, count = 0, later + later * (later + 1) // 2 * (1 + is_weighted)
    while factor < count:
        found = check(view(factor), site.limits.min_rows, keeps_rows=True).verdict.features
        found = found[~is_hidden[found]]
        is_hidden[found], factor = True, 0 if len(found) else factor + 1
    ((_, sums),) = view().run(LikelihoodPass(asks.BY_SITE, {EVERY_SITE: point}))
    return {
        "point": point.coefficients.tolist(),
        "classRows": site.checked.class_rows,
        "withheld": model.features.named(features[is_hidden]),
        "weight": sums.weight,
        "gradient": sums.score.tolist(),
        "hessian": sums.information.tolist(),
        "squares": sums.squares.tolist() if is_weighted else None,
    }


class Odds(NamedTuple):
    """One of: the `oddsRatioTable`; where the sites should sum next; or why there is neither."""

    table: pd.DataFrame | None = None
    point: list[list[float]] | None = None
    obstacle: str | None = None


def pooled_odds(model: FittedModel, sent: Sequence[dict[str, Any] | None]) -> Odds:
    """From each site's `likelihood`."""
    if not (first := point_of(model)):
        return Odds(
            obstacle=f"they need a list of 1 to {MOST_LOGISTIC} coefficients, from this release's "
            "`combine`"
        )
    if not (known := [each for each in sent if each]):
        return Odds(obstacle="no site sent the sums that they need")
    if any(each["point"] != known[0]["point"] for each in known):
        raise ValueError("The evaluations answer different plans. Give those of the last one.")
    point = point_of(model, known[0]["point"])
    assert point
    counts = [np.pad(each["classRows"], (0, model.numClasses))[point.classes] for each in known]
    if not are_enough((rows := np.sum(counts, axis=0)).min(), len(point.centre)):
        return Odds(obstacle=TOO_FEW)
    sums = reduce(Likelihood.add, map(_sums, known))

    # H holds weighted moments, which show the 0/1 features as well as any.
    moments = sums.information[: len(point.centre) + 1, : len(point.centre) + 1]
    moments = moments / max(moments[0, 0], 1e-300)
    sigma = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    means = point.centre + moments[:1, 1:]
    own = Marginals(rows.sum(keepdims=True), np.ones(1), np.ones(1), means, sigma.diagonal())
    ones = model.on_features.basis(np.ones((1, len(sigma))))[0]
    terms = ReferenceCoding.of(model.features, model.selected, ones, own, sigma, point.centre)
    constant = {EVERY_SITE: np.eye(1, 1 + len(sigma))}
    design = Design(terms.basis / terms.units, terms.is_flag, sigma, rows / rows.sum(), constant)
    is_last = not np.array_equal(point.coefficients, first.coefficients)
    if not (step := design.step({EVERY_SITE: sums}, {EVERY_SITE: point}, is_last)):
        return Odds(obstacle="the list separates the classes")
    if not step.refit:
        return Odds(point=step.coefficients.tolist())
    logs, errors = terms.read(step.refit, np.eye(len(rows) - 1))
    return Odds(refit_table(model, model.record, terms.references, logs, errors, 0.95))


def _sums(sent: dict[str, Any]) -> Likelihood:
    gradient, hessian = np.array(sent["gradient"]), np.array(sent["hessian"])
    squares = np.array(sent["squares"] or hessian)
    return Likelihood(sent["weight"], gradient, hessian, squares)
