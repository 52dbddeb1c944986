"""What there is to say about a fit: the data behind its summary, and the warnings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspark_dslda.core._algorithm import inference
from pyspark_dslda.core._algorithm.aggregate import MIN_ROWS, Consensus, effect_sizes
from pyspark_dslda.core._algorithm.driver import Fit, Recipe
from pyspark_dslda.core._algorithm.robust import site_distances
from pyspark_dslda.core._algorithm.rule import Rule, reported_contrasts
from pyspark_dslda.core._algorithm.unevenness import oddities
from pyspark_dslda.core._fitting.rounds import FirstRound
from pyspark_dslda.core._fitting.screening import Screening
from pyspark_dslda.core._moments.marginals import Marginals

_CONFOUNDING = 0.2  # By this many standard deviations, drift changes a gap between classes.
_SCREENED = "the features were screened on the same rows"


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
    screening: dict[str, Any] | None = (
        None  # With it, the lists above cover the kept features only.
    )


def describe(
    first: FirstRound,
    fit: Fit,
    screening: Screening | None,
    feature_names: list[str],
    class_names: list[str],
) -> tuple[SummaryData, list[str]]:
    """The summary, and those of its notes that deserve a warning."""
    recipe, untuned = fit.recipe, fit.untuned or fit.consensus
    table = _shard_table(first, recipe, fit.consensus)
    relaxed = sum(row["relaxed"] for row in table)
    doubt = _SCREENED if screening else _doubt(recipe, untuned, relaxed)
    alarms = _alarms(first, recipe, fit, table) + _unevenness(first, fit, feature_names)
    notes = _notes(first, fit, table, relaxed)
    if screening:
        check = "no" if screening.clean else "some"
        notes.append(
            f"The fit was screened: {len(screening.features):,} of {screening.d:,} features were "
            f"kept, in {screening.scans} scans. The last check found {check} features left out "
            "that violate the constraint."
        )
    if doubt and recipe.fdr:
        alarms.append(f"The false discovery rate may not hold: {doubt}.")
    if doubt:
        notes.append(f"Do not rely on p-values or intervals: {doubt}.")

    summary = SummaryData(
        featureNames=feature_names,
        classNames=class_names,
        classRows=first.total.rows.tolist(),
        numSkipped=first.census.skipped,
        scales=fit.consensus.marginals.scales().tolist(),
        threshold=fit.threshold,
        intervalsHold=doubt is None,
        notes=alarms + notes,
        shards=table,
        inference=_error_bars(untuned) if recipe.penalties.clime and not screening else None,
        tuning=fit.tuning,
        meanScore=_mean_score(fit.rule, first.total),
    )
    return summary, alarms


def _mean_score(rule: Rule, total: Marginals) -> float:
    """Of the model's first score, over the training rows."""
    scores = rule.coefficients @ (total.shares @ total.means)[rule.features] + rule.intercepts
    return float(reported_contrasts(len(scores))[0] @ scores)


def _error_bars(consensus: Consensus) -> dict[str, Any]:
    contrasts = reported_contrasts(len(consensus.coefficients))
    errors = inference.standard_errors(consensus, contrasts)
    return {
        "debiased": (contrasts @ consensus.coefficients).tolist(),
        "stdError": np.where(np.isfinite(errors), errors, None).tolist(),  # type: ignore[call-overload]
        "jointPValue": inference.p_values(consensus).tolist(),
    }


def _shard_table(first: FirstRound, recipe: Recipe, consensus: Consensus) -> list[dict[str, Any]]:
    estimates = first.estimates[None]
    distances, outliers = site_distances(estimates, consensus.coefficients)
    table, alone = [], len(estimates) == 1 and not first.sharding.by_site
    for at, (name, estimate) in enumerate(zip(estimates.names, estimates, strict=True)):
        direction, used = estimate.directions.get(consensus.penalties), bool(consensus.used[at])
        note = "left out of the means and the second round" if consensus.excluded[at] else ""
        if not used:
            note = f"fewer than {MIN_ROWS} rows" if direction else "only one class"
        lams = direction.lams if direction else (np.nan, np.nan)
        table.append(
            {
                "shard": "all rows" if alone else name,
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
            }
        )
    return table


def _doubt(recipe: Recipe, consensus: Consensus, relaxed: int) -> str | None:
    if not recipe.penalties.clime:
        return "only method='debiased' has them"
    doubt = inference.doubt_about_intervals(consensus, recipe.standardize)
    return doubt or ("some features are constant or collinear in a shard" if relaxed else None)


def _alarms(first: FirstRound, recipe: Recipe, fit: Fit, table: list[dict[str, Any]]) -> list[str]:
    alarms = []
    if unused := [f"{row['shard']} ({row['note']})" for row in table if not row["used"]]:
        alarms.append(
            f"{len(unused)} of {len(table)} shards gave no estimate: {_some(unused)}. Their rows "
            "count towards the class means only. See summary.shardTable()."
        )
    if (empty := (first.sharding.count or 0) - len(table)) > 0:
        alarms.append(f"{empty} shards got no rows. Lower numPartitions.")
    if excluded := sorted(first.excluded(None, fit)):
        alarms.append(
            f"These shards lie far from the rest, and are left out of the means and the second "
            f"round: {_some(excluded)}. Check their labels and units."
        )
    if recipe.robust and len(table) < 3:
        alarms.append("A median of fewer than 3 shards resists nothing. Set siteCol.")
    if absent := [str(label) for label in np.flatnonzero(first.total.rows == 0)]:
        alarms.append(f"No row has label {_some(absent)}, so the model never predicts it.")
    if not len(fit.rule.features):
        alarms.append(
            f"No features are left, so every row gets one class: {_why_empty(recipe, fit)}."
        )
    return alarms


def _unevenness(first: FirstRound, fit: Fit, features: list[str]) -> list[str]:
    shards, word = first.estimates[None].names, "site" if first.sharding.by_site else "shard"
    findings: dict[tuple[int, int], str] = {}
    for odd in oddities(first.estimates[None], dealt=first.sharding.count is not None):
        others = f"{word} {shards[1 - odd.shard]!r}" if len(shards) == 2 else f"the other {word}s"
        if odd.kind == "centre":
            side = "higher" if odd.size > 0 else "lower"
            how = f"is {abs(odd.size):.3g} standard deviations {side} than at {others}"
        elif odd.size < 1e-12:
            how = f"is constant, unlike at {others}"
        else:
            how = f"has {odd.size:.3g} times the spread that it has at {others}"
        # Of two shards, each is as far off as the other.
        findings.setdefault(
            (odd.feature, odd.shard if len(shards) > 2 else 0),
            f"{features[odd.feature]!r} at {word} {shards[odd.shard]!r} {how}",
        )
    alarms = []
    if findings:
        alarms.append(
            f"Some features are uneven: {_some(list(findings.values()), '; ')}. Check their "
            "units, and look for wild values or codes for a missing one."
            + " If they are right, refine=True fits as pooled rows would."
            * (not fit.refit)
        )
    pooled, within = fit.consensus.marginals, fit.consensus.within
    confounding = effect_sizes(pooled.offsets - within.offsets, pooled) / pooled.scales()
    worst = np.argsort(-confounding, kind="stable")[: np.sum(confounding > _CONFOUNDING)]
    if len(worst) and not fit.refit:
        alarms.append(
            f"The {word}s differ both in their class shares and in the level of "
            f"{_some([repr(features[j]) for j in worst])} (a batch effect), so one round can miss "
            "the fit on pooled rows. Set refine=True (--refine), or correct the levels first."
        )
    return alarms


def _why_empty(recipe: Recipe, fit: Fit) -> str:
    if not fit.consensus.marginals.offsets.any():
        return "the classes have the same means"
    if recipe.fdr:
        return f"none is significant at fdr={recipe.fdr:g}. Raise fdr, or add rows"
    if fit.refit and not recipe.threshold:
        return (
            "none stands out from the noise in the second round. Add rows, or set refinePrune=False"
        )
    if not fit.consensus.coefficients.any():
        return "the penalty is above every gap between class means. Lower regScale or regParam"
    return f"no coefficient is above the threshold {fit.threshold:.3g}. Lower hardThreshold"


def _notes(first: FirstRound, fit: Fit, table: list[dict[str, Any]], relaxed: int) -> list[str]:
    notes, recipe, key = [], fit.recipe, fit.consensus.penalties
    if (kind := fit.transform.kind) != "none":
        what = "signed square roots" if kind == "sqrt" else "normal scores"
        notes.append(
            f"featureTransform={kind!r} is on: coefficients refer to the features' {what}."
        )
    if first.census.skipped:
        notes.append(f"{first.census.skipped} rows with null, NaN or infinity were skipped.")
    if relaxed:
        notes.append(
            f"{relaxed} linear programs were infeasible or too dense, and were solved with a ridge."
        )
    if any(e.directions[key].raised for e in first.estimates[None] if e.directions):
        notes.append("The default penalties were raised to keep the solutions sparse.")
    outliers = [row["shard"] for row in table if row["outlier"]]
    if outliers and first.sharding.by_site and not recipe.robust:
        notes.append(
            f"These sites lie far from the rest: {_some(outliers)}. If their data may be faulty, "
            "use aggregation='median'."
        )
    return notes


def _some(names: Sequence[str], between: str = ", ") -> str:
    return between.join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
