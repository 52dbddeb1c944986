"""The data behind a model's summary."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspark_dslda.core._algorithm import inference
from pyspark_dslda.core._algorithm.aggregate import MIN_ROWS, Consensus
from pyspark_dslda.core._algorithm.robust import site_distances
from pyspark_dslda.core._algorithm.rule import reported_contrasts
from pyspark_dslda.core._fitting.first_round import FirstRound
from pyspark_dslda.core._fitting.notes import Namer, ShardTable, remarks_of, warnings_of
from pyspark_dslda.core._fitting.outcome import Outcome
from pyspark_dslda.core._fitting.plan import SCREENED_ABOVE
from pyspark_dslda.core._path.choice import ERROR, LOSS, WEIGHT


@dataclass
class SummaryData:
    """Plain JSON values, under the names that they are saved by. docs/format.md has each."""

    featureNames: list[str]
    classNames: list[str]
    classRows: list[int]
    numSkipped: int
    scales: list[float]
    threshold: float | None
    intervalsHold: bool
    notes: list[str]
    shards: list[dict[str, Any]]
    inference: dict[str, Any] | None
    tuning: dict[str, Any] | None = None
    meanScore: float | None = None
    screening: dict[str, Any] | None = None  # With it, the lists above are of the kept features.
    way: str | None = None
    settings: dict[str, Any] | None = None
    path: dict[str, Any] | None = None
    stability: dict[str, Any] | None = None
    groupErrors: dict[str, float] | None = None
    means: list[float] | None = None  # of the selected features


def describe(
    outcome: Outcome, names: Namer, class_names: list[str]
) -> tuple[SummaryData, list[str]]:
    """The summary, and those of its notes that deserve a warning."""
    first, recipe, classes = outcome.first, outcome.fit.recipe, len(class_names)
    untuned = (outcome.untuned or outcome.fit).consensus
    table = _shard_table(first, outcome.fit.consensus)
    doubt = _doubt(outcome, untuned, table)
    alarms, notes = warnings_of(outcome, table, names, classes), remarks_of(outcome, table, names)
    if doubt and recipe.fdr:
        alarms.append(f"The false discovery rate may not hold: {doubt}.")
    if doubt:
        notes.append(f"Do not rely on p-values or intervals: {doubt}.")

    rule, total = (
        outcome.rule.padded(classes),
        outcome.marginals if outcome.screening else first.total,
    )
    means = (total.shares @ total.means)[rule.features]
    mean_scores = rule.coefficients @ means + rule.intercepts
    has_error_bars = recipe.penalties.clime and not outcome.screening
    summary = SummaryData(
        featureNames=names(outcome.columns),
        classNames=class_names,
        classRows=first.total.padded(classes).rows.tolist(),
        numSkipped=first.census.skipped,
        scales=outcome.marginals.scales().tolist(),
        threshold=outcome.fit.threshold,
        intervalsHold=doubt is None,
        notes=alarms + notes,
        shards=table,
        inference=_error_bars(untuned.padded(classes)) if has_error_bars else None,
        tuning=outcome.tuning,
        meanScore=float(reported_contrasts(classes)[0] @ mean_scores),
        means=means.tolist(),
        way=outcome.way,
        settings=_settings(outcome),
        path=_path(outcome, names),
        stability=_stability(outcome, names),
        groupErrors=_group_errors(outcome),
    )
    return summary, alarms


def _settings(outcome: Outcome) -> dict[str, Any]:
    """What was used, whether a Param gave it or the data chose it. λ and λ' are shards' means."""
    fit, selection = outcome.fit, outcome.selection
    recipe, (lam, precision_lam, ridge) = fit.recipe, fit.consensus.lams.tolist()
    settings = {
        "aggregation": "median" if recipe.robust else "precision" if recipe.weighted else "mean",
        "regParam": lam,
        "precisionRegParam": precision_lam if recipe.penalties.clime else None,
        "ridge": ridge or None,
        "hardThreshold": recipe.threshold if selection else fit.threshold,
        "fdr": recipe.fdr,
        "featureTransform": outcome.transform.kind,
        "refineSize": selection and selection.leaders,
        "refineRidge": selection and selection.trials[selection.chosen].ridge.rule,
        "numTopFeatures": recipe.path.top,
    }
    if selection and (used := selection.trials[selection.chosen].ridge).selection != used.rule:
        settings["selectionRidge"] = used.selection
    if (step := outcome.logistic) and step.pull < np.inf:
        settings |= {"logisticPull": step.pull, "logisticScans": step.scans}
    return {name: value for name, value in settings.items() if value is not None}


def _path(outcome: Outcome, names: Namer) -> dict[str, Any] | None:
    """A row for each size that was tested at the chosen ridge."""
    if not (selection := outcome.selection):
        return None
    best, rows, done = selection.trials[selection.chosen], [], 0
    is_tested = selection.tested_on != "nothing"
    for trial in (each for each in selection.trials if each.ridge == best.ridge):
        added = [j for step in selection.steps[done : trial.size] for j in step]
        error, loss = trial.means[[ERROR, LOSS]].tolist() if is_tested else (None, None)
        row = {"size": trial.size, "added": names(selection.columns[added])}
        rows.append(row | {"error": error, "logLoss": loss, "chosen": trial is best})
        done = trial.size
    return {"testedOn": selection.tested_on, "table": rows}


def _stability(outcome: Outcome, names: Namer) -> dict[str, Any] | None:
    if not (selection := outcome.selection) or not (found := selection.steadiness):
        return None
    return {
        "folds": found.folds,
        "features": selection.columns[selection.directions.features].tolist(),
        "shares": found.shares.tolist(),
        "standIns": [names([j])[0] if j >= 0 else None for j in found.stand_ins],
    }


def _group_errors(outcome: Outcome) -> dict[str, float] | None:
    """Where each group was a fold: its error under the model of the others."""
    groups, sums = outcome.first.sharding.fold_names, outcome.fold_sums
    if sums is None or len(groups) != len(sums):
        return None
    return dict(zip(groups, (sums[:, ERROR] / sums[:, WEIGHT]).tolist(), strict=True))


def _error_bars(consensus: Consensus) -> dict[str, Any]:
    contrasts = reported_contrasts(len(consensus.coefficients))
    errors = inference.standard_errors(consensus, contrasts)
    return {
        "debiased": (contrasts @ consensus.coefficients).tolist(),
        "stdError": np.where(np.isfinite(errors), errors, None).tolist(),  # type: ignore[call-overload]
        "jointPValue": inference.p_values(consensus).tolist(),
    }


def _shard_table(first: FirstRound, consensus: Consensus) -> ShardTable:
    estimates = first.estimates[None]
    distances, outliers = site_distances(estimates, consensus.coefficients)
    table = []
    for at, (name, estimate) in enumerate(zip(estimates.names, estimates, strict=True)):
        direction, used = estimate.directions.get(consensus.penalties), bool(consensus.used[at])
        note = "left out of the means and the second round" if consensus.excluded[at] else ""
        if not used:
            note = f"fewer than {MIN_ROWS} rows" if direction else "only one class"
        lams = direction.lams if direction else (np.nan, np.nan)
        table.append(
            {
                "shard": "all rows" if first.is_one_shard else name,
                "rows": int(estimate.marginals.rows.sum()),
                "classes": len(estimate.marginals.classes),
                "used": used,
                "regParam": None if np.isnan(lams[0]) else float(lams[0]),
                "precisionRegParam": None if np.isnan(lams[1]) else float(lams[1]),
                "ridge": direction.ridge or 0.0 if direction else 0.0,
                "relaxed": direction.relaxed if direction and used else 0,
                "distance": float(distances[at]),
                "outlier": bool(outliers[at]),
                "note": note,
                "error": direction.held_out.error if direction and direction.held_out else None,
            }
        )
    return table


def _doubt(outcome: Outcome, consensus: Consensus, table: ShardTable) -> str | None:
    """Why the error bars cannot be trusted, if they cannot."""
    recipe = outcome.fit.recipe
    if outcome.screening:
        can_do_without = outcome.width <= SCREENED_ABOVE
        return "the features were screened" + "; screenSize=0 gives error bars" * can_do_without
    if not recipe.penalties.clime:
        return "only method='debiased' has them"
    if doubt := inference.doubt_about_intervals(consensus, recipe.standardize):
        return doubt
    is_relaxed = any(row["relaxed"] for row in table)
    return "some features are constant or collinear in a shard" if is_relaxed else None
