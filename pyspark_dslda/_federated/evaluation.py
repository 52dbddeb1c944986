"""A site's evaluation of the study's model, and the coordinator's table of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from pyspark_dslda._federated import queries
from pyspark_dslda._federated.codec import digest
from pyspark_dslda._federated.documents import SiteEvaluation
from pyspark_dslda._federated.site import Site
from pyspark_dslda._federated.suppression import SuppressingRunner, Suppression
from pyspark_dslda._model.additive import AdditiveModel, class_scores
from pyspark_dslda._settings.small_counts import is_small
from pyspark_dslda._summary.cohort import EVALUATED
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.validation import Scored, measure
from pyspark_dslda.core._classifier.calibration import calibrate
from pyspark_dslda.core._scans.runner import Partition, Pass, Records
from pyspark_dslda.core._scans.view import View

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
    kept = _scored(site, site.checked.suppression, model, fills)
    values, errors = _measures(kept, model, site.marginals.size)
    whole, _ = _measures(_scored(site, Suppression(), model, fills), model, site.marginals.size)
    of_share = np.sqrt(abs(values["observed"] * (1 - values["observed"])) / site.marginals.size)
    bars = {"observed": of_share, "expected": of_share, **errors}
    withheld = [k for k in bars if abs(values[k] - whole[k]) > bars[k] + 10**-_DIGITS / 2]
    withheld += ["slope"] * ("logLoss" in withheld)

    wrong, least = _is_wrong(kept, model).sum(), site.limits.min_rows
    values["error"] = error = _shown_error(values["error"], wrong, len(kept.labels), least)
    errors["error"] = np.sqrt(error * (1 - error) / site.marginals.size)
    if model.numClasses > 2:
        values["observed"] = 1 - error
    values, errors = (
        {name: round(float(value), _DIGITS) for name, value in each.items() if name not in withheld}
        for each in (values, errors)
    )
    return Measures(values, errors, withheld)


def _scored(site: Site, suppression: Suppression, model: FittedModel, fills: np.ndarray) -> Scored:
    view = View(SuppressingRunner.filled(site.source, suppression, fills), queries.BY_SITE)
    job = _ScorePass(model.on_features, np.isin(model.selected, suppression.features))
    ((_, scored),) = view.run(job)
    return scored


def _is_wrong(scored: Scored, model: FittedModel) -> np.ndarray:
    """By what the model predicts, which its thresholds may move."""
    return (scored.scores + np.c_[model.shifts]).argmax(axis=0) != scored.labels


def _measures(
    scored: Scored, model: FittedModel, size: float
) -> tuple[dict[str, float], dict[str, float]]:
    """Values, and standard errors for rows that are worth this `size`."""
    error = float(np.average(_is_wrong(scored, model), weights=scored.weights))
    found = measure([scored]) | {"error": [error, np.sqrt(error * (1 - error) / size)]}
    values = {name: value for name, (value, _) in found.items()} | _calibration(scored)
    if model.numClasses > 2:
        values["observed"] = 1 - error
    return values, {name: spread for name, (_, spread) in found.items()}


def _shown_error(error: float, wrong: int, rows: int, least: int) -> float:
    """So few rows that are `wrong`, or right, are a small cell, and count as `least`."""
    if is_small(wrong, least) or is_small(rows - wrong, least):
        return max(min(max(wrong, least), rows - least), 0) / rows
    return error


def _calibration(scored: Scored) -> dict[str, float]:
    """How often the second class came, and was expected to; with more, the predicted one.

    The `slope` is the factor that the scores would need here (Cox, 1958).
    """
    scores, labels, weights = scored
    shares, chances = weights / weights.sum(), softmax(scores, axis=0)
    expected = chances[1] if len(scores) == 2 else chances.max(axis=0)
    found = {"observed": shares @ (labels == 1), "expected": shares @ expected}
    present = np.unique(labels)
    if len(present) > 1 and np.ptp(scores[present] - scores[present[0]], axis=1).any():
        centred = scores[present] - (scores[present] @ shares)[:, None]
        # So many rows leave Platt's targets and the prior on the offsets no say.
        found["slope"] = calibrate(centred, present.searchsorted(labels), shares, 1e6).slope
    return found


@dataclass
class _ScorePass(Pass):
    model: AdditiveModel  # of the features
    is_hidden: np.ndarray  # for each of its selected ones
    description = "scoring the rows"

    def map(self, partition: Partition) -> Records:
        model = self.model
        for batch in partition.batches:
            for rows in batch.rows.columns(model.selected).dense_blocks():
                x = model.basis(rows.x)
                if self.is_hidden.any():
                    x = np.where(self.is_hidden, model.means, x)
                scores = class_scores(x @ model.weights.T + model.intercepts).T
                yield "scores", Scored(scores, rows.labels, rows.weights)

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Scored]:
        yield Scored(*map(np.hstack, zip(*values, strict=True)))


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
    rows = [_row(e.site, e.numRows, e.measures, e.std_errors, e.withheld) for e in ordered]
    return [*rows, _row(None, sum(each.numRows for each in ordered), values, errors, [])]


def _row(
    site: str | None,
    rows: int,
    values: dict[str, float],
    errors: dict[str, float],
    withheld: list[str],
) -> dict[str, Any]:
    return {
        "site": site,
        "rows": rows,
        **{name: values.get(name) for name in EVALUATED},
        "stdErrors": {name: errors[name] for name in EVALUATED if name in errors},
        "withheld": withheld,
    }
