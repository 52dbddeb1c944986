"""What a user should hear about a fit: warnings, and lesser remarks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyspark_dslda.core._algorithm.aggregate import effect_sizes
from pyspark_dslda.core._algorithm.unevenness import oddities
from pyspark_dslda.core._fitting.outcome import Outcome

_CONFOUNDING = 0.2  # By this many standard deviations, drift changes a gap between classes.
_FAR_FROM_GAUSSIAN = 0.1  # a `misfit` of held-out scores
_HEAVY_TAILS = 20.0  # a kurtosis; the Gaussian's is 3, and the exponential's 9

#: Gives the names of some features, from their indices into whole rows.
Namer = Callable[[Sequence[int] | np.ndarray], list[str]]
ShardTable = list[dict[str, Any]]


def warnings_of(outcome: Outcome, table: ShardTable, names: Namer, classes: int) -> list[str]:
    first, recipe, alarms = outcome.first, outcome.fit.recipe, []
    if unused := [f"{row['shard']} ({row['note']})" for row in table if not row["used"]]:
        alarms.append(
            f"{len(unused)} of {len(table)} shards gave no estimate: {_some(unused)}. Their rows "
            "count towards the class means only."
        )
    if (empty := (first.sharding.count or 0) - len(table)) > 0:
        alarms.append(f"{empty} shards got no rows. Lower numPartitions.")
    if excluded := sorted(first.excluded(None, outcome.fit)):
        alarms.append(
            f"These shards lie far from the rest, and are left out of the means and the second "
            f"round: {_some(excluded)}. Check their labels and units."
        )
    if recipe.robust and len(table) < 3:
        more = "Unset aggregation." if first.sharding.by_site else "Set siteCol."
        alarms.append("A median of fewer than 3 shards resists nothing. " + more)
    if absent := [str(label) for label in np.flatnonzero(first.total.padded(classes).rows == 0)]:
        alarms.append(f"No row has label {_some(absent)}, so the model never predicts it.")
    if not len(outcome.rule.features):
        alarms.append(f"No features are left, so every row gets one class: {_why_empty(outcome)}.")
    return alarms + _unevenness(outcome, names)


def _unevenness(outcome: Outcome, names: Namer) -> list[str]:
    first, fit = outcome.first, outcome.fit
    features = names(outcome.screening.features if outcome.screening else outcome.columns)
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
            * (not outcome.selection)
        )
    pooled, within = fit.consensus.marginals, fit.consensus.within
    confounding = effect_sizes(pooled.offsets - within.offsets, pooled) / pooled.scales()
    worst = np.argsort(-confounding, kind="stable")[: np.sum(confounding > _CONFOUNDING)]
    if len(worst) and not outcome.selection:
        alarms.append(
            f"The {word}s differ both in their class shares and in the level of "
            f"{_some([repr(features[j]) for j in worst])} (a batch effect), so one round can miss "
            "the fit on pooled rows. Set refine=True, or correct the levels first."
        )
    return alarms


def _why_empty(outcome: Outcome) -> str:
    fit = outcome.fit
    if not fit.consensus.marginals.offsets.any():
        return "the classes have the same means"
    if fit.recipe.fdr:
        return f"none is significant at fdr={fit.recipe.fdr:g}. Raise fdr, or add rows"
    if not fit.consensus.coefficients.any():
        return "the penalty is above every gap between class means. Lower regScale or regParam"
    return f"no coefficient is above the threshold {fit.threshold:.3g}. Lower hardThreshold"


def remarks_of(outcome: Outcome, table: ShardTable, names: Namer) -> list[str]:
    first, recipe, key = outcome.first, outcome.fit.recipe, outcome.fit.consensus.penalties
    notes, relaxed = _on_the_path(outcome, names), sum(row["relaxed"] for row in table)
    notes += _on_the_logistic_step(outcome)
    if heavy := _heavy_tailed(outcome):
        notes.append(
            f"These features have heavy tails, which suit LDA badly: {_some(names(heavy))}. Try "
            "featureTransform='normal'."
        )
    if (kind := outcome.transform.kind) != "none":
        what = "signed square roots" if kind == "sqrt" else "normal scores"
        notes.append(
            f"featureTransform={kind!r} is on: coefficients refer to the features' {what}."
        )
    if first.census.skipped:
        notes.append(f"{first.census.skipped} rows with missing or infinite values were skipped.")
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
    if screening := outcome.screening:
        notes.append(
            f"The fit was screened: {len(outcome.columns):,} of {outcome.width:,} features were "
            f"kept, in {screening.scans} scans. The last check found "
            f"{'no' if screening.clean else 'some'} features left out that violate the constraint."
        )
    return notes


def _on_the_path(outcome: Outcome, names: Namer) -> list[str]:
    notes, selection = [], outcome.selection
    varying = set(selection.columns.tolist() if selection else [])
    if constant := [j for j in outcome.fit.recipe.path.forced if j not in varying]:
        notes.append(
            f"These forced features are constant, and get no weight: {_some(names(constant))}."
        )
    if selection and selection.copies:
        pairs = {frozenset(each): names(selection.columns[list(each)]) for each in selection.copies}
        listed = _some([f"{one} and {other}" for one, other in pairs.values()], "; ")
        notes.append(
            f"A forced feature is a duplicate, and shares its weight with any copy that is "
            f"selected: {listed}."
        )
    return notes


def _on_the_logistic_step(outcome: Outcome) -> list[str]:
    first, step = outcome.first, outcome.logistic
    if step and step.pull == np.inf:
        return ["The logistic step did not help on held-out rows, so it was not taken."]
    if step and not step.converged:
        return [f"The logistic step was still gaining after {step.scans} scans, and stopped there."]
    if step or not outcome.fit.recipe.calibrated or first.sharding.keeps_rows_home:
        return []
    directions = (e.directions.get(outcome.fit.consensus.penalties) for e in first.estimates[None])
    by_shard = [each.held_out.misfit for each in directions if each and each.held_out]
    misfit = outcome.selection.misfit if outcome.selection else np.median(by_shard or [0.0])
    hint = "The held-out scores are far from Gaussian, so logisticRefit=True may lower the error."
    return [hint] if misfit > _FAR_FROM_GAUSSIAN else []


def _heavy_tailed(outcome: Outcome) -> list[int]:
    """The selected features that a transform would help, by the shards' mean kurtosis."""
    if outcome.transform.kind != "none":
        return []
    estimates, total = outcome.first.estimates[None], outcome.first.total
    kurtosis = np.zeros(len(total.variances))
    for estimate in (each for each in estimates if each.kurtosis is not None):
        own = estimate.marginals
        # A rare 0/1 feature has a high kurtosis too, but no transform changes it.
        mean, variance = own.shares @ own.means, own.variances + own.shares @ own.offsets**2
        counts = (
            (own.variances > 0) & estimate.known & ~np.isclose(variance, mean * (1 - mean), atol=0)
        )
        kurtosis += own.weights.sum() / total.weights.sum() * estimate.kurtosis * counts
    is_heavy = kurtosis > _HEAVY_TAILS
    kept = outcome.screening.features if outcome.screening else outcome.columns
    return np.intersect1d(kept[is_heavy], outcome.columns[outcome.rule.features]).tolist()


def _some(names: Sequence[str], between: str = ", ") -> str:
    return between.join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
