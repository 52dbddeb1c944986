"""Error, log loss and the area under the ROC curve on held-out rows, with standard errors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyspark_dslda._summary.site_validation import sums_by_site
from pyspark_dslda.core._classifier.held_out import ERROR, LOSS, WEIGHT, mean_scores, row_scores
from pyspark_dslda.core._ways.result import Fit

#: With their titles.
MEASURES = {"error": "error", "logLoss": "log loss", "areaUnderROC": "area under ROC"}
_MOST_CLASSES = 100  # that are each ranked against the rest

#: For some of `MEASURES`: the value and its standard error.
Measured = dict[str, list[float]]


class Scored(NamedTuple):
    scores: np.ndarray  # (K, n)
    labels: np.ndarray
    weights: np.ndarray


def validation_of(fit: Fit) -> Measured | None:
    folds = [
        Scored(m.scores(rows.x), rows.labels, rows.weights) for m, _, rows in fit.fold_models()
    ]
    sums = fit.fold_sums
    if folds:
        found = measure(folds)
    elif (selection := fit.selection) and selection.tested_on == "sites":
        trial, root = selection.trials[selection.chosen], fit.marginals.size**0.5
        error, loss = trial.means[[ERROR, LOSS]].tolist()
        spreads = (error * (1 - error)) ** 0.5, float(trial.losses.std())
        # Moments give no area.
        found = {"error": [error, spreads[0] / root], "logLoss": [loss, spreads[1] / root]}
        sums = sums_by_site(selection)
    else:
        return None
    # These count the luck of the choice in, where it is known. Those of periods have other weights.
    if sums is not None and not fit.view.sharding.in_time:
        values, shares = mean_scores(sums), sums[:, WEIGHT] / sums[:, WEIGHT].sum()
        for name, at in (("error", ERROR), ("logLoss", LOSS)):
            error = found[name][1]
            # Rows of one group or site are not independent, but the folds are.
            if len(sums) > 1 and (fit.view.sharding.groups or not folds):
                apart = sums[:, at] / sums[:, WEIGHT].sum() - shares * values[at]
                error = max(error, float(np.linalg.norm(apart) / np.sqrt(1 - 1 / len(sums))))
            found[name] = [float(values[at]), error]
    if fit.tuning:
        found["error"][0] = fit.tuning.error
    return found


def periods_of(fit: Fit, starts: Sequence[str]) -> list[dict[str, Any]]:
    """The measures in each period but the first, under the model of those before it."""
    assert fit.selection
    found, parts = [], fit.selection.parts[1:]
    names = starts if len(starts) == len(parts) else [""] * len(parts)  # Weights of 0 emptied one.
    for start, part, (model, _, rows) in zip(names, parts, fit.fold_models(), strict=False):
        own = measure([Scored(model.scores(rows.x), rows.labels, rows.weights)])
        values = {name: own.get(name, [None])[0] for name in MEASURES}
        found.append({"from": start, "rows": int(part.marginals.rows.sum()), **values})
    return found


def period_cells(periods: Sequence[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of their table."""
    rows = [
        [
            own["from"],
            f"{own['rows']:,}",
            *("–" if own[n] is None else f"{own[n]:.3f}" for n in MEASURES),
        ]
        for own in periods
    ]
    return ["from", "rows", *MEASURES.values()], rows


def measure(folds: Sequence[Scored]) -> Measured:
    """The standard errors are those of means over independent rows, under fixed models."""
    weights = np.concatenate([fold.weights for fold in folds])
    shares = weights / weights.sum()
    by_row = np.hstack([row_scores(fold.scores, fold.labels) for fold in folds])
    found = {}
    for name, values in (("error", by_row[ERROR]), ("logLoss", by_row[LOSS])):
        mean = float(shares @ values)
        found[name] = [mean, float(np.linalg.norm(shares * (values - mean)))]
    if (classes := len(folds[0].scores)) > _MOST_CLASSES:
        return found
    ranked = [_log_odds(fold.scores) for fold in folds]
    areas = [_area(folds, ranked, label) for label in ([1] if classes == 2 else range(classes))]
    if known := [each for each in areas if each]:
        area, influences = (np.mean(each, axis=0) for each in zip(*known, strict=True))
        found["areaUnderROC"] = [float(area), float(np.linalg.norm(influences))]
    return found


def _log_odds(scores: np.ndarray) -> np.ndarray:
    """(K, n), in the order of the probabilities, without their ties at 0 and 1."""
    if len(scores) == 2:
        return scores - scores[::-1]
    shifted = scores - scores.max(axis=0)
    odds = np.exp(shifted)
    return shifted - np.log1p((odds * (shifted < 0)).sum(axis=0) + (shifted == 0).sum(axis=0) - 1)


def _area(
    folds: Sequence[Scored], ranked: Sequence[np.ndarray], label: int
) -> tuple[float, np.ndarray] | None:
    """Of one class against the rest, and each row's part in its error (DeLong et al., 1988).

    Rows are only compared within their fold, as the folds' scores are of different models.
    """
    places, sides = [], []
    for fold, scores in zip(folds, ranked, strict=True):
        is_own = fold.labels == label
        values, at = np.unique(scores[label], return_inverse=True)
        own, rest = (
            np.bincount(at, fold.weights * each, len(values)) for each in (is_own, ~is_own)
        )
        is_mixed = own.any() and rest.any()
        below_own, below_rest = ((w.cumsum() - w / 2) / (w.sum() or 1) for w in (own, rest))
        places.append(np.where(is_own, below_rest[at], 1 - below_own[at]))
        sides.append(np.array([is_own, ~is_own]) * fold.weights * is_mixed)
    place, weights = np.concatenate(places), np.hstack(sides)
    if not weights.any():
        return None
    shares = weights / weights.sum(axis=1, keepdims=True)
    area = float(shares[0] @ place)
    return area, shares.sum(axis=0) * (place - area)
