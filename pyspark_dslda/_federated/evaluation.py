"""A site's evaluation of the study's model, and the coordinator's table of them."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from pyspark_dslda._federated.codec import digest
from pyspark_dslda._federated.disclosure import check
from pyspark_dslda._federated.documents import SiteEvaluation
from pyspark_dslda._federated.site import Site
from pyspark_dslda._federated.suppression import Suppression, row_keys
from pyspark_dslda._model.additive import AdditiveModel, class_scores
from pyspark_dslda._settings.small_counts import is_small
from pyspark_dslda._summary.cohort import EVALUATED
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.validation import MEASURES, Scored, measure
from pyspark_dslda.core._classifier.calibration import calibrate
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Records

_DIGITS = 3  # More would begin to show single rows, and say nothing of the model.


class Measures(NamedTuple):
    values: dict[str, float]
    errors: dict[str, float]
    withheld: list[str]
    hidden: np.ndarray  # the features that counted as their mean in every row


def model_id(model: FittedModel) -> str:
    return digest([model.sources.tolist(), model.weights.tolist()])[:16]


def measures_at(site: Site, model: FittedModel, fills: np.ndarray) -> Measures:
    """Of the rows that a summary keeps, as the two files' counts would show any others.

    The rows that stand alone may be the model's surest or its worst. So a measure that the check
    has moved by more than its standard error is withheld. `fills` are the model's.
    """
    scored, summarized = partial(_scored, site, model, fills), site.checked.suppression
    whole, whole_errors = _measures(scored(Suppression(), Suppression()), model)

    def measures_without(hidden: Suppression) -> Measures:
        values, errors = _measures(kept := scored(summarized, hidden), model)
        rounded, wrong = (
            {k: round(float(v), _DIGITS) for k, v in values.items()},
            _is_wrong(kept, model),
        )
        if is_small(wrong.sum(), site.min_rows) or is_small((~wrong).sum(), site.min_rows):
            del rounded["error"]  # So few rows that are wrong, or right, are a small cell.
            if model.numClasses > 2:
                del rounded["observed"]
        sent = {
            name: value
            for name, value in rounded.items()
            if abs(values[name] - whole.get(name, np.inf))
            <= min(errors[name], whole_errors.get(name, 0)) + 10**-_DIGITS / 2
        }
        shown = {k: round(float(errors[k]), _DIGITS) for k in (*MEASURES, "slope") if k in sent}
        withheld = [name for name in whole if name not in sent]
        return Measures(sent, shown, withheld, np.intersect1d(model.selected, hidden.features))

    choices = [summarized]
    if np.isin(model.selected, site.withheld).any():
        # A score needs every feature, so it may be better to hide one only in the odd rows.
        unused = np.setdiff1d(np.arange(site.whole.width or 0), model.selected)
        start = Suppression(unused, summarized.keys)
        choices.insert(0, check(site.whole, site.min_rows, scored=start).suppression)
    return min(map(measures_without, choices), key=lambda found: len(found.withheld))


def shown_features(
    model: AdditiveModel, fills: np.ndarray, is_hidden: np.ndarray, rows: Rows
) -> np.ndarray:
    """(n, k): the selected ones, with the (k,) `fills` for gaps, and the mean where hidden."""
    raw = rows.columns(model.selected).dense()
    x = model.basis(np.where(np.isnan(raw), fills, raw))
    return np.where(is_hidden, model.means, x) if is_hidden.any() else x


def _scored(
    site: Site, model: FittedModel, fills: np.ndarray, kept: Suppression, hidden: Suppression
) -> Scored:
    """Of the rows that `kept` leaves. The features of `hidden` count as their mean in them all,
    and those of `kept` do so in the rows of `hidden`.
    """
    masks = [np.isin(model.selected, each.features) for each in (hidden, kept)]
    terms = partial(_scores, model.on_features, fills[model.selected], masks, hidden.keys)
    parts = kept.sums(site.whole, "scoring the rows", terms)["scores"]
    return Scored(*map(np.hstack, zip(*parts, strict=True)))


def _scores(
    model: AdditiveModel,
    fills: np.ndarray,
    masks: list[np.ndarray],
    odd_keys: np.ndarray,
    batches: Iterable[Rows],
) -> Records:
    for rows in batches:
        is_hidden = masks[0] | masks[1] & np.isin(row_keys(rows), odd_keys)[:, None]
        scores = shown_features(model, fills, is_hidden, rows) @ model.weights.T + model.intercepts
        yield "scores", [(class_scores(scores).T, rows.labels, rows.weights)]


def _is_wrong(scored: Scored, model: FittedModel) -> np.ndarray:
    """By what the model predicts, which its thresholds may move."""
    return (scored.scores + np.c_[model.shifts]).argmax(axis=0) != scored.labels


def _measures(scored: Scored, model: FittedModel) -> tuple[dict[str, float], dict[str, float]]:
    """Values and standard errors. `observed` and `expected` are of the second class, or with more
    classes of the predicted one. `slope` is the factor that the scores would need (Cox, 1958).
    """
    (scores, labels, weights), found = scored, measure([scored])
    shares, chances = weights / weights.sum(), softmax(scores, axis=0)
    is_wrong = _is_wrong(scored, model)
    pair = (labels == 1, chances[1]) if len(scores) == 2 else (~is_wrong, chances.max(axis=0))
    for name, by_row in zip(("error", "observed", "expected"), (is_wrong, *pair), strict=True):
        found[name] = [mean := shares @ by_row, float(np.linalg.norm(shares * (by_row - mean)))]
    present = np.unique(labels)
    if len(present) > 1 and np.ptp(scores[present] - scores[present[0]], axis=1).any():
        found["slope"] = _slope(scores[present], present.searchsorted(labels), shares)
    return {k: v[0] for k, v in found.items()}, {k: v[1] for k, v in found.items()}


def _slope(scores: np.ndarray, labels: np.ndarray, shares: np.ndarray) -> list[float]:
    """With its standard error, from the information that each class's offset leaves it."""
    scores = scores - (scores @ shares)[:, None]
    sign = np.copysign(1.0, shares @ scores[labels, np.arange(len(labels))])  # `calibrate` keeps it
    # So many rows leave Platt's targets and the prior on the offsets no say.
    found = calibrate(scores, labels, shares, 1e6, sign)
    p = softmax(found.scores, axis=0)
    weighted, centred = p * shares, scores - (p * scores).sum(axis=0)
    cross, offsets = (weighted * centred).sum(axis=1), np.diag(p @ shares) - weighted @ p.T
    information = (
        np.vdot(weighted, centred**2) - cross[1:] @ np.linalg.pinv(offsets[1:, 1:]) @ cross[1:]
    )
    return [found.slope, np.sqrt(shares @ shares / max(information, 1e-12))]


def evaluation_table(evaluations: Sequence[SiteEvaluation]) -> list[dict[str, Any]]:
    """A row for each site, and a last one, whose `site` is None, for them all.

    That one has means by rows. So its area is that within sites, and owes nothing to their
    different shares of the classes. It lacks any measure that some site has withheld.
    """
    ordered = sorted(evaluations, key=lambda each: each.site)
    if repeated := [a.site for a, b in pairwise(ordered) if a.site == b.site]:
        raise ValueError(f"The evaluation of site {repeated[0]!r} is repeated. Give it once.")
    values, errors = {}, {}
    for name in set(EVALUATED).difference(*(each.withheld_measures for each in ordered)):
        if known := [each for each in ordered if name in each.measures]:
            shares = np.array([each.numRows for each in known]) / sum(e.numRows for e in known)
            values[name] = float(shares @ [each.measures[name] for each in known])
            if all(name in each.std_errors for each in known):
                errors[name] = float(np.linalg.norm(shares * [e.std_errors[name] for e in known]))
    rows = [(e.site, e.numRows, e.measures, e.std_errors, e.withheld) for e in ordered]
    overall = None, sum(each.numRows for each in ordered), values, errors, list[str]()
    return [
        {"site": site, "rows": count, **{name: own.get(name) for name in EVALUATED}}
        | {"stdErrors": {n: spreads[n] for n in EVALUATED if n in spreads}, "withheld": withheld}
        for site, count, own, spreads, withheld in (*rows, overall)
    ]
