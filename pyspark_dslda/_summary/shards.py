"""What a summary says of the shards: their table, what they solved, and notes on them."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np

from pyspark_dslda._messages import Message
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.small_counts import is_small
from pyspark_dslda._summary.notes import some
from pyspark_dslda._summary.unevenness import oddities
from pyspark_dslda.core._algorithm.aggregate import MIN_ROWS
from pyspark_dslda.core._algorithm.local import effect_sizes
from pyspark_dslda.core._algorithm.robust import site_distances
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._ways.result import Fit, Round

_CONFOUNDING = 0.2  # By this many standard deviations, drift changes a difference between classes.

ShardTable = list[dict[str, Any]]


def shard_table(fit: Fit) -> ShardTable:
    if not (made := fit.round):
        return [_row("all rows", fit.marginals)]
    estimates, average = made.shards.estimates, made.average
    distances, outliers = site_distances(estimates, average.coefficients)
    is_alone, table = len(estimates) == 1 and not made.shards.sharding.by_site, []
    for at, (name, estimate) in enumerate(zip(estimates.names, estimates, strict=True)):
        row = _row("all rows" if is_alone else name, estimate.marginals)
        row |= {
            "distance": 0.0 if is_small(row["rows"]) else float(distances[at]),
            "outlier": bool(outliers[at] | average.excluded[at]),
        }
        if direction := estimate.directions.get(average.penalties):
            lam, precision_lam = (
                None if np.isnan(each) else float(each) for each in direction.lams
            )
            row |= {"regParam": lam, "precisionRegParam": precision_lam}
            row["ridge"] = direction.ridge or 0.0
            row["relaxed"] = direction.relaxed if average.used[at] else 0
            row["error"] = direction.held_out.error if direction.held_out else None
        if not average.used[at]:
            note = f"fewer than {MIN_ROWS} rows" if direction else "only one class"
            row |= {"used": False, "note": note}
        elif average.excluded[at]:
            row["note"] = "left out of the means and the second round"
        table.append(row)
    return table


def _row(name: str, marginals: Marginals) -> dict[str, Any]:
    return {
        "shard": name,
        "rows": int(marginals.rows.sum()),
        "classes": len(marginals.classes),
        "used": True,
        "regParam": None,
        "precisionRegParam": None,
        "ridge": 0.0,
        "relaxed": 0,
        "distance": 0.0,
        "outlier": False,
        "note": "",
        "error": None,
    }


def programs_of(fit: Fit) -> dict[str, Any] | None:
    """How many linear programs went into the average and by which solvers, and how many not.

    It also has what the data chose: the penalties, and one round or two.
    """
    if not ((made := fit.round) or fit.why_rounds):
        return None
    count, closed, solvers = 0, 0, set()
    for estimate in compress(made.shards.estimates, made.average.used) if made else ():
        assert made
        direction = estimate.directions[made.average.penalties]
        if direction.ridge is not None:
            closed += 1
            continue
        classes, d = len(estimate.marginals.classes), len(estimate.marginals.variances)
        count += (1 if classes == 2 else classes) + (0 if np.isnan(direction.lams[1]) else d)
        solvers.add(direction.solver)
    return {
        "count": count,
        "solvers": sorted(filter(None, solvers)),
        "closedForms": closed,
        "chosen": bool(made and made.settings.chooses and not fit.selection),
        "whyRounds": fit.why_rounds,
    }


def shard_warnings(fit: Fit, table: ShardTable, features: Features) -> Iterator[str]:
    if not (made := fit.round):
        return
    sharding = made.shards.sharding
    unused = [f"{row['shard']} ({row['note']})" for row in table if not row["used"]]
    if unused and (sharding.by_site or not fit.selection):
        yield Message(
            "{count} of {shards} shards gave no estimate: {names}. Their rows count towards {use} "
            "only.",
            code="unused_shards",
            count=len(unused),
            shards=len(table),
            names=some(unused),
            use="the second round" if fit.selection else "the class means",
        )
    if (empty := (sharding.count or 0) - len(table)) > 0:
        text = "{count} shards got no rows. Lower {@numPartitions}."
        yield Message(text, code="empty_shards", count=empty)
    if excluded := sorted(fit.excluded):
        yield Message(
            "These shards lie far from the rest, and are left out of the means and the second "
            "round: {names}. Check their labels and units.",
            code="excluded_shards",
            names=some(excluded),
        )
    if made.settings.robust and len({*made.shards.estimates.names, *excluded}) < 3:
        yield Message(
            "A median of fewer than 3 shards resists nothing. {remedy}.",
            code="few_for_median",
            remedy=Message("Unset {@aggregation}" if sharding.by_site else "Set {@siteCol}"),
        )
    if len(table) > 1:
        yield from _unevenness(fit, made, features.named(made.columns))


def _unevenness(fit: Fit, made: Round, names: list[str]) -> Iterator[str]:
    shards = made.shards.estimates.names
    word, is_pair = "site" if made.shards.sharding.by_site else "shard", len(shards) == 2
    sizes = [each.marginals.rows.sum() for each in made.shards.estimates]
    findings: dict[tuple[int, int], str] = {}
    for _, shard, feature, how in oddities(made.shards.estimates, bool(made.shards.sharding.count)):
        if is_small(sizes[shard]) or (is_pair and is_small(min(sizes))):  # It would show a value.
            continue
        others = f"{word} {shards[1 - shard]!r}" if is_pair else f"the other {word}s"
        finding = f"{names[feature]!r} at {word} {shards[shard]!r} {how} {others}"
        findings.setdefault((feature, 0 if is_pair else shard), finding)  # Each is as far off.
    if findings:
        remedy = Message(" If they are right, {@refine=True} fits as pooled rows would.")
        yield Message(
            "Some features are uneven: {findings}. Check their units, and look for wild values or "
            "codes for a missing one.{remedy}",
            code="uneven",
            findings=some(list(findings.values()), "; "),
            remedy="" if fit.selection else remedy,
        )
    pooled, within = made.average.marginals, made.average.within
    confounding = effect_sizes(pooled.offsets - within.offsets, pooled) / pooled.scales()
    worst = np.argsort(-confounding, kind="stable")[: np.sum(confounding > _CONFOUNDING)]
    if len(worst) and not fit.selection:
        yield Message(
            "The {word}s differ both in their class shares and in the level of {names} (a batch "
            "effect), so one round can miss the fit on pooled rows. Set {@refine=True}, or correct "
            "the levels first.",
            code="batch_effect",
            word=word,
            names=some([repr(names[j]) for j in worst]),
        )


def shard_remarks(fit: Fit, table: ShardTable) -> Iterator[str]:
    if not (made := fit.round):
        return
    if not fit.selection and (relaxed := sum(row["relaxed"] for row in table)):
        text = "{count} linear programs were infeasible or too dense, and were solved with a ridge."
        yield Message(text, code="relaxed", count=relaxed)
    outliers = [row["shard"] for row in table if row["outlier"]]
    if outliers and made.shards.sharding.by_site and not made.settings.robust:
        yield Message(
            "These sites lie far from the rest: {names}. If their data may be faulty, use "
            "{@aggregation='median'}.",
            code="outlying_sites",
            names=some(outliers),
        )
    if made.settings.calibrated and not (fit.selection or made.shards.tests(made.average).shards):
        text = "No shard had enough rows to hold some out, so the probabilities are only rough."
        yield Message(text, code="rough_probabilities")
