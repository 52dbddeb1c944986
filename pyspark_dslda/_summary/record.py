"""The data behind a model's summary."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import compress
from typing import Any

import numpy as np

from pyspark_dslda._inference.contrasts import reported_contrasts
from pyspark_dslda._inference.debiased import doubt_about_intervals, error_bars
from pyspark_dslda._inference.refit import MOST_LOGISTIC, TOO_FEW, ListRefit, has_enough_rows
from pyspark_dslda._messages import Message, option
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._settings.small_counts import is_small
from pyspark_dslda._settings.ways import names_the_papers_round
from pyspark_dslda._summary.cohort import cohort_of, parts_of_fit
from pyspark_dslda._summary.curves import by_column, describe_curves
from pyspark_dslda._summary.notes import heavy_tailed, remarks_of, some, warnings_of
from pyspark_dslda._summary.shards import (
    ShardTable,
    programs_of,
    shard_remarks,
    shard_table,
    shard_warnings,
)
from pyspark_dslda._summary.stability import stability_of
from pyspark_dslda._summary.tuning import tuning_of
from pyspark_dslda._summary.validation import validation_of
from pyspark_dslda.core._classifier.held_out import ERROR, LOSS, WEIGHT
from pyspark_dslda.core._fitting.screening import WIDEST_UNSCREENED
from pyspark_dslda.core._ways.result import Fit

_RARE = 0.4  # of the mean class: with two classes, a fifth of the rows
_NOT_GAUSSIAN = 4.5  # a kurtosis; the Gaussian's is 3, and the exponential's 9
#: The code of the notes that concern only a reader who is shown p-values or intervals.
ON_P_VALUES = "p_values"


@dataclass
class SummaryData:
    """Plain values, under the names that they are saved by. docs/format.md has each."""

    classRows: list[int]
    numSkipped: int
    featureTransform: str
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
    programs: dict[str, Any] | None = None  # what the shards solved
    curves: dict[str, Any] | None = None
    refit: dict[str, Any] | None = None  # of the path's list; empty if it could not be made
    validation: dict[str, list[float]] | None = None
    cohort: dict[str, Any] | None = None
    #: The labelled rows of the training table, held out or not, and the sum of their scores' sizes
    inputSums: list[float] | None = None
    positive: int = 1  # of two classes, the one that precision and recall are of
    foldsAreSites: bool = False  # whether tuning dealt whole sites to its folds
    stretched: bool = False  # whether each interval takes in the model's coefficient
    periods: list[dict[str, Any]] | None = None  # under timeCol, the measures in each
    bins: list[dict[str, Any]] | None = None  # for drift: of each input in use, and of the score
    card: list[dict[str, Any]] | None = None  # the rows of the scorecard, less their points
    rareLevels: Sequence[int] = ()  # features whose names `shareable` has yet to hide
    unchecked: bool = False  # An earlier release showed what `shareable` has yet to drop.
    #: Not saved. By name, the parts that are slow to make: each gives some of the fields above.
    pending: Mapping[str, Callable[[], dict[str, Any]]] = field(default_factory=dict)

    def settled(self, *parts: str) -> "SummaryData":
        """Itself, with these parts made, or all. Until the refit is, its intervals do not hold."""
        for part in self.pending.keys() & (parts or self.pending):
            values = self.pending[part]()
            vars(self).update(values, notes=self.notes + values.get("notes", []))
            self.pending = {name: each for name, each in self.pending.items() if name != part}
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.settled())

    @property
    def kept(self) -> np.ndarray:
        """The indices of the features that it describes."""
        return np.array(self.screening["features"] if self.screening else range(len(self.scales)))


def is_rare(sizes: np.ndarray) -> np.ndarray:
    """For each class: whether it is so small that missing all of it leaves the error low."""
    return (sizes > 0) & (sizes < _RARE * sizes[sizes > 0].mean())


def training_means(fit: Fit) -> np.ndarray:
    """Of the features in the fit's model."""
    total = fit.round.shards.total if fit.round and not fit.screening else fit.marginals
    return (total.shares @ total.means)[fit.model.features]


def describe(
    fit: Fit,
    settings: Settings,
    features: Features,
    classes: int,
    has_rows: bool,
    fills: Mapping[int, float],
) -> tuple[SummaryData, list[str]]:
    """The summary, and those of its notes that deserve a warning.

    A fit on sites' summaries `has_rows` no more, so its list is refitted from moments. `fills` are
    the values that stand for a table's gaps, by feature.
    """
    scored, fit = fit, by_column(fit)
    table = shard_table(fit)
    alarms = [*shard_warnings(fit, table, features), *warnings_of(fit, features, classes)]
    notes = [*remarks_of(fit, settings, features), *shard_remarks(fit, table)]
    of_debiased = _doubt(fit, settings, table)
    if of_debiased and settings.fdr:
        text = "The false discovery rate may not hold: {why}."
        alarms.append(Message(text, code="false_discoveries", why=of_debiased))
    advice = _where_intervals_are(fit, settings, has_rows)
    pending = {}
    if not fit.selection:
        notes += _do_not_rely(of_debiased, advice)
    else:
        pending["refit"] = _refit(scored, features, classes, has_rows, advice)
        if fit.selection.tested_on == "sites":  # It selects again, without each site.
            pending["validation"] = cache(lambda: {"validation": validation_of(scored)})
    if fit.selection and fit.debiased and of_debiased:
        text = "debiasedPValue is only a rough guide: {why}."
        notes.append(Message(text, code=ON_P_VALUES, why=of_debiased))

    model = scored.model.padded(classes)
    mean_scores = model.coefficients @ training_means(scored) + model.intercepts
    debiased = None if fit.screening else fit.debiased
    census = fit.view.scans[0]
    class_rows = [census.class_rows[k] for k in range(classes)]
    summary = SummaryData(
        classRows=class_rows,
        numSkipped=census.skipped,
        featureTransform=fit.view.transform.kind,
        scales=fit.marginals.scales().tolist(),
        threshold=fit.round.threshold if fit.round else None,
        intervalsHold=not (fit.selection or of_debiased),
        notes=alarms + notes,
        shards=table,
        inference=error_bars(debiased.padded(classes)) if debiased else None,
        tuning=tuning_of(scored, settings),
        meanScore=float(reported_contrasts(classes)[0] @ mean_scores),
        screening=_screening(fit, settings, features),
        way=_way(fit, settings),
        settings=_settings(fit, settings),
        path=_path(fit, features),
        stability=stability_of(fit, features),
        foldsAreSites=bool((groups := fit.view.sharding.groups) and groups.are_sites),
        groupErrors=_group_errors(fit),
        curves=describe_curves(scored, classes, fills),
        refit={} if fit.selection else None,
        pending=pending,
        positive=int(not is_rare(np.array(class_rows))[0]) if classes == 2 else 1,
        validation=None if "validation" in pending else validation_of(scored),
        cohort=cohort_of(parts_of_fit(fit, features.width), features, fit.selected, classes),
        programs=programs_of(fit),
    )
    return summary, alarms


def _way(fit: Fit, settings: Settings) -> str:
    if fit.selection:
        return "path"
    return "paper" if names_the_papers_round(settings) else "one round"


def _screening(fit: Fit, settings: Settings, features: Features) -> dict[str, Any] | None:
    if not (screening := fit.screening):
        return None
    return {
        "scans": screening.scans,
        "clean": screening.clean,
        "listsAll": features.width <= WIDEST_UNSCREENED and settings.screenSize is None,
        "features": fit.columns.tolist(),
    }


def _settings(fit: Fit, settings: Settings) -> dict[str, Any]:
    """What was used, whether a Param gave it or the data chose it. λ and λ' are shards' means."""
    used: dict[str, Any] = {}
    if first := fit.round:
        given, (lam, precision_lam, ridge) = first.settings, first.average.lams.tolist()
        used |= {
            "aggregation": "median" if given.robust else "precision" if given.weighted else "mean",
            "regParam": lam,
            "precisionRegParam": precision_lam if given.penalties.clime else None,
            "ridge": ridge or None,
            "hardThreshold": given.threshold if fit.selection else first.threshold,
            "fdr": given.fdr,
        }
    used["featureTransform"] = fit.view.transform.kind
    if selection := fit.selection:
        ridges = selection.trials[selection.chosen].ridge
        used |= {
            "refineSize": selection.leaders,
            "refineRidge": ridges.model,
            "numTopFeatures": settings.numTopFeatures,
            "selectionRidge": ridges.selection if selection.is_relaxed else None,
        }
    if (step := fit.logistic) and step.penalty < np.inf:
        used |= {"logisticPull": step.penalty, "logisticScans": step.scans}
    return {name: value for name, value in used.items() if value is not None}


def _path(fit: Fit, features: Features) -> dict[str, Any] | None:
    """A row for each size that was tested at the chosen ridge."""
    if not (selection := fit.selection):
        return None
    best, rows, done = selection.trials[selection.chosen], [], 0
    further, seen = " (step)" if selection.shortlist.has_steps else " (bend)", set()
    is_tested = selection.tested_on != "nothing"
    for trial in (each for each in selection.trials if each.ridge == best.ridge):
        added = [j for step in selection.steps[done : trial.size] for j in step]
        if done and not added and trial is not best:
            continue  # The folds' paths were longer than that of all the rows.
        error, loss = trial.means[[ERROR, LOSS]].tolist() if is_tested else (None, None)
        names = features.named(selection.columns[added])
        for at, lead in enumerate(selection.shortlist.leads_of(np.array(added, int))):
            names[at] += further * (lead in seen)
            seen.add(lead)
        row = {"size": trial.size, "added": names}
        rows.append(row | {"error": error, "logLoss": loss, "chosen": trial is best})
        done = trial.size
    return {"testedOn": selection.tested_on, "table": rows}


def _group_errors(fit: Fit) -> dict[str, float] | None:
    """Where each group was a fold: its error under the model of the others, unless it is tiny."""
    groups, sums = fit.view.sharding.fold_names, fit.fold_sums
    if sums is None or len(groups) != len(sums):
        return None
    rows = sums[:, WEIGHT]
    if fit.selection and len(parts := fit.selection.parts) == len(groups):  # They know the counts.
        rows = np.array([part.marginals.rows.sum() for part in parts])
    errors = zip(groups, (sums[:, ERROR] / sums[:, WEIGHT]).tolist(), strict=True)
    return dict(compress(errors, ~is_small(rows.round())))


def _refit(
    fit: Fit, features: Features, classes: int, has_rows: bool, advice: str
) -> Callable[[], dict[str, Any]]:
    """It may scan the training rows, and must not keep the whole fit alive."""
    if not len(fit.selected) or not has_enough_rows(fit):
        why = TOO_FEW if len(fit.selected) else "the list is empty"
        return partial(_doubted, dict, {None: why}, advice)
    why = "rows of one group are not independent, and this fit cannot allow for that"
    doubts: dict[str | None, str] = {None: why}
    if odd := heavy_tailed(fit, _NOT_GAUSSIAN):
        names = some(features.named(j // fit.view.transform.stride for j in odd))
        doubts["gaussian"] = (
            f"they rest on moments, but some features are far from Gaussian: {names}"
        )
    refit = ListRefit(fit, features, classes, has_rows)
    return cache(partial(_doubted, refit.record, doubts, advice))


def _doubted(
    refit: Callable[[], dict[str, Any]], doubts: dict[Any, str], advice: str
) -> dict[str, Any]:
    """`doubts` are by the kind of refit."""
    found = refit()
    notes = _do_not_rely(doubts.get(found.get("kind")), advice)
    return {"refit": found, "intervalsHold": not notes, "notes": notes}


def _do_not_rely(why: str | None, advice: str) -> list[str]:
    text = "Do not rely on p-values or intervals: {why}.{advice}"
    return [Message(text, code=ON_P_VALUES, why=why, advice=advice)] if why else []


def _where_intervals_are(fit: Fit, settings: Settings, has_rows: bool) -> str:
    """Only where the advice can be taken, and the rows would do for the list."""
    if not has_rows:
        size = len(fit.selected) * (len(fit.marginals.classes) - 1)
        advice = " On the command line, the sites' evaluations (`dslda site --model`) give them."
        return advice if 0 < size <= MOST_LOGISTIC and has_enough_rows(fit) else ""
    if fit.selection or settings.method != "debiased" or not has_enough_rows(fit):
        return ""
    way = option("way", "path") if settings.given("way") else option("refine", True)
    return Message(" With {way}, the list has intervals of its own.", way=way)


def _doubt(fit: Fit, settings: Settings, table: ShardTable) -> str | None:
    """Why the debiased estimate's error bars cannot be trusted, if they cannot."""
    if fit.screening:
        return "the features were screened"
    if settings.method != "debiased":
        return Message("only {@method='debiased'} has them")
    if not fit.debiased:
        return "there is no debiased estimate"
    if doubt := doubt_about_intervals(fit.debiased, settings.standardization):
        return doubt if fit.round else "there are too few rows"
    is_relaxed = any(row["relaxed"] for row in table)
    return "some features are collinear in a shard" if is_relaxed else None
