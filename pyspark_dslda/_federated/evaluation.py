"""A site's evaluation of the study's model, and the coordinator's table of them."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from pyspark_dslda._federated.codec import digest
from pyspark_dslda._federated.documents import SiteEvaluation
from pyspark_dslda._federated.site import Site
from pyspark_dslda._federated.suppression import Suppression
from pyspark_dslda._model.additive import AdditiveModel, class_scores
from pyspark_dslda._settings.small_counts import is_small
from pyspark_dslda._summary.cohort import EVALUATED
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.validation import Scored, measure
from pyspark_dslda.core._classifier.calibration import calibrate
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Records

_DIGITS = 3  # More would begin to show single rows, and say nothing of the model.


class Measures(NamedTuple):
    values: dict[str, float]
    errors: dict[str, float]
    withheld: list[str]


def model_id(model: FittedModel) -> str:
    return digest([model.sources.tolist(), model.weights.tolist()])[:16]


def measures_at(site: Site, model: FittedModel, fills: np.ndarray) -> Measures:
    """Of the rows and features that the check leaves. `fills` are the model's.

    The rows that stand alone may be the model's surest or its worst. So a measure that their going
    has moved by more than its standard error is withheld.
    """
    kept, size = _scored(site, site.checked.suppression, model, fills), site.marginals.size
    values, errors = _measures(kept, model)
    whole, _ = _measures(_scored(site, Suppression(), model, fills), model)
    bars = dict.fromkeys(["observed", "expected"], _of_share(values["observed"], size))
    bars |= errors | {"error": _of_share(values["error"], size)}
    withheld = [k for k in bars if abs(values[k] - whole[k]) > bars[k] + 10**-_DIGITS / 2]
    withheld += ["slope"] * ("logLoss" in withheld)

    # So few rows that are wrong, or right, are a small cell, and count as the limit.
    wrong, rows, least = _is_wrong(kept, model).sum(), len(kept.labels), site.min_rows
    if is_small(wrong, least) or is_small(rows - wrong, least):
        values["error"] = max(min(max(wrong, least), rows - least), 0) / rows
        values |= {"observed": 1 - values["error"]} if model.numClasses > 2 else {}
    errors["error"] = _of_share(values["error"], size)
    values, errors = (
        {name: round(float(value), _DIGITS) for name, value in each.items() if name not in withheld}
        for each in (values, errors)
    )
    return Measures(values, errors, withheld)


def _of_share(share: float, rows: float) -> float:
    """Its standard error."""
    return np.sqrt(abs(share * (1 - share)) / rows)


def shown_features(
    model: AdditiveModel, fills: np.ndarray, is_hidden: np.ndarray, rows: Rows
) -> np.ndarray:
    """(n, k): the selected ones, with the (k,) `fills` for gaps, and the mean where hidden."""
    raw = rows.columns(model.selected).dense()
    x = model.basis(np.where(np.isnan(raw), fills, raw))
    return np.where(is_hidden, model.means, x) if is_hidden.any() else x


def _scored(site: Site, suppression: Suppression, model: FittedModel, fills: np.ndarray) -> Scored:
    is_hidden = np.isin(model.selected, suppression.features)
    terms = partial(_scores, model.on_features, fills[model.selected], is_hidden)
    parts = suppression.sums(site.whole, "scoring the rows", terms)["scores"]
    return Scored(*map(np.hstack, zip(*parts, strict=True)))


def _scores(
    model: AdditiveModel, fills: np.ndarray, is_hidden: np.ndarray, batches: Iterable[Rows]
) -> Records:
    for rows in batches:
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
    values = {name: value for name, (value, _) in found.items()}
    values["error"] = shares @ _is_wrong(scored, model)
    values["observed"] = shares @ (labels == 1) if len(scores) == 2 else 1 - values["error"]
    values["expected"] = shares @ (chances[1] if len(scores) == 2 else chances.max(axis=0))
    present = np.unique(labels)
    if len(present) > 1 and np.ptp(scores[present] - scores[present[0]], axis=1).any():
        centred = scores[present] - (scores[present] @ shares)[:, None]
        # So many rows leave Platt's targets and the prior on the offsets no say.
        values["slope"] = calibrate(centred, present.searchsorted(labels), shares, 1e6).slope
    return values, {name: spread for name, (_, spread) in found.items()}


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
            if name in known[0].std_errors:
                errors[name] = float(np.linalg.norm(shares * [e.std_errors[name] for e in known]))
    rows = [(e.site, e.numRows, e.measures, e.std_errors, e.withheld) for e in ordered]
    overall = None, sum(each.numRows for each in ordered), values, errors, list[str]()
    return [
        {"site": site, "rows": count, **{name: own.get(name) for name in EVALUATED}}
        | {"stdErrors": {n: spreads[n] for n in EVALUATED if n in spreads}, "withheld": withheld}
        for site, count, own, spreads, withheld in (*rows, overall)
    ]
