"""A site's evaluation of the study's model, and the coordinator's table of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from scipy.special import softmax

from pyspark_dslda._model.additive import AdditiveModel, class_scores
from pyspark_dslda._results.model import FittedModel
from pyspark_dslda._results.validation import Scored, measure
from pyspark_dslda._sites import asks
from pyspark_dslda._sites.documents import Document, digest
from pyspark_dslda._sites.site import Site
from pyspark_dslda._sites.verdict import Guarded
from pyspark_dslda.core._classifier.calibration import calibrate
from pyspark_dslda.core._scans.runner import Partition, Pass, Records
from pyspark_dslda.core._scans.view import View

_DIGITS = 3  # More would begin to show single rows, and say nothing of the model.
#: What an evaluation holds. The first three come with a standard error.
MEASURES = ("error", "logLoss", "areaUnderROC", "observed", "expected", "slope")


class SiteEvaluation(Document):
    _kind = "site evaluation"
    _keys: ClassVar = {
        **dict.fromkeys(("site", "model"), str),
        **dict.fromkeys(("classNames", "classRows", "withheld", "checkedTogether"), list),
        **dict.fromkeys(("measures", "stdErrors"), dict),
    }

    @property
    def site(self) -> str:
        return self._fields["site"]

    @property
    def numRows(self) -> int:
        return sum(self._fields["classRows"])

    @property
    def withheld(self) -> list[str]:
        """Those of the model's features that counted as in the average training row."""
        return self._fields["withheld"]

    @property
    def likelihood(self) -> dict[str, Any] | None:
        return self._fields.get("likelihood")


def model_id(model: FittedModel) -> str:
    return digest([model.sources.tolist(), model.weights.tolist()])[:16]


def evaluate_at(site: Site, name: str, model: FittedModel, fills: np.ndarray) -> dict[str, Any]:
    """Its fields, of the rows and features that the check leaves. `fills` are the model's."""
    verdict = site.checked.verdict
    is_hidden = np.isin(model.sources, verdict.features)
    view = View(Guarded.filled(site.whole, verdict, fills), asks.BY_SITE)
    ((_, scored),) = view.run(_ScorePass(model.on_features, is_hidden))
    found = measure([scored])
    values = {name: value for name, (value, _) in found.items()} | _calibration(scored)
    errors = {name: error for name, (_, error) in found.items()}

    # The error counts what the model predicts, which its thresholds may move.
    is_wrong = (scored.scores + np.c_[model.shifts]).argmax(axis=0) != scored.labels
    error = np.average(is_wrong, weights=scored.weights)
    error = _shown_error(error, is_wrong.sum(), len(is_wrong), site.limits.min_rows)
    values["error"], errors["error"] = error, np.sqrt(error * (1 - error) / site.marginals.size)
    if model.numClasses > 2:
        values["observed"] = 1 - error
    fields = {key: value for key, value in site.fields.items() if key != "fingerprint"}
    return {
        "site": name,
        "model": model_id(model),
        "classNames": model.classNames,
        **fields,
        "withheld": model.features.named(np.unique(model.sources[is_hidden])),
        "measures": {key: round(float(value), _DIGITS) for key, value in values.items()},
        "stdErrors": {key: round(float(value), _DIGITS) for key, value in errors.items()},
    }


def _shown_error(error: float, wrong: int, rows: int, least: int) -> float:
    """So few rows that are `wrong`, or right, are a small cell, and count as `least`."""
    is_small = 0 < wrong < least or 0 < rows - wrong < least
    return max(min(max(wrong, least), rows - least), 0) / rows if is_small else error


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
    model: AdditiveModel
    is_hidden: np.ndarray  # for each of the model's basis functions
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
    different shares of the classes.
    """
    ordered = sorted(evaluations, key=lambda each: each.site)
    if repeated := [a.site for a, b in pairwise(ordered) if a.site == b.site]:
        raise ValueError(f"The evaluation of site {repeated[0]!r} is repeated. Give it once.")
    rows = [
        {
            "site": each.site,
            "rows": each.numRows,
            **{name: each._fields["measures"].get(name) for name in MEASURES},
            "stdErrors": each._fields["stdErrors"],
            "withheld": each.withheld,
        }
        for each in ordered
    ]
    overall = {"site": None, "rows": sum(row["rows"] for row in rows)}
    errors = {}
    for name in MEASURES:
        known = [row for row in rows if row[name] is not None]
        shares = np.array([row["rows"] for row in known]) / sum(row["rows"] for row in known)
        overall[name] = float(shares @ [row[name] for row in known]) if known else None
        if known and name in known[0]["stdErrors"]:
            own = [row["stdErrors"][name] for row in known]
            errors[name] = float(np.linalg.norm(shares * own))
    return [*rows, {**overall, "stdErrors": errors, "withheld": []}]
