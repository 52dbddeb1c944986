"""What a user should hear about a fit: warnings, and lesser remarks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyspark_dslda._messages import Message, option
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._summary.curvature import gain_of_bends
from pyspark_dslda.core._algorithm.local import mean_kurtosis
from pyspark_dslda.core._moments.sample import kurtosis
from pyspark_dslda.core._path.selection import Selection
from pyspark_dslda.core._path.shortlist import SAMPLE_ROWS
from pyspark_dslda.core._ways.result import Fit

_HEAVY_TAILS = 20.0  # a kurtosis; the Gaussian's is 3, and the exponential's 9
_COPY = 1 - 1e-9  # a correlation
_LEAK_ROWS = 20  # With fewer, a column may be constant within each class by chance.


def warnings_of(fit: Fit, features: Features, classes: int) -> list[str]:
    alarms: list[str] = []
    if absent := [str(label) for label in np.flatnonzero(fit.marginals.padded(classes).rows == 0)]:
        alarms.append(
            Message(
                "No row has label {labels}, so the model never predicts it.",
                code="absent_class",
                labels=some(absent),
            )
        )
    if not len(fit.model.features):
        alarms.append(
            Message(
                "No features are left, so every row gets one class: {why}.",
                code="empty",
                why=_why_empty(fit),
            )
        )
    if features.nominal:
        alarms.append(
            Message(
                "These features are codes of categories, but were fitted as numbers: {names}."
                " Put a OneHotEncoder after StringIndexer.",
                code="nominal",
                names=some(features.named(features.nominal)),
            )
        )
    return alarms


def _why_empty(fit: Fit) -> str:
    if fit.selection and fit.selection.shortlist.signs.any():
        return Message("none has the sign of {@increasingFeatures} or {@decreasingFeatures}")
    if not fit.round or not fit.marginals.offsets.any():
        return "the classes have the same means"
    if fdr := fit.round.settings.fdr:
        return Message(
            "none is significant at {rate}. Raise {@fdr}, or add rows", rate=option("fdr", fdr)
        )
    if not fit.round.average.coefficients.any():
        return Message(
            "the penalty is above every gap between class means. Lower {@regScale} or {@regParam}"
        )
    return Message(
        "no coefficient is above the threshold {t:.3g}. Lower {@hardThreshold}",
        t=fit.round.threshold,
    )


def remarks_of(fit: Fit, settings: Settings, features: Features) -> list[str]:
    notes, marginals = _on_the_path(fit, features) + _on_the_logistic_step(fit), fit.marginals
    own = marginals.columns(fit.model.features)
    leaks = fit.selected[own.variances <= 1e-12 * own.shares @ own.offsets**2]
    if len(leaks) and marginals.rows.sum() >= _LEAK_ROWS:
        notes.append(
            Message(
                "These features are constant within each class, and may be copies of the "
                "label: {names}. Leave out any that is not known when you predict.",
                code="leak",
                names=some(features.named(leaks)),
            )
        )
    if fit.view.transform.kind == "none" and (heavy := _ruling_tails(fit)):
        notes.append(
            Message(
                "Most of the score comes from features with heavy tails, which suit a line "
                "badly: {names}. Try {@featureTransform='normal'}.",
                code="heavy_tails",
                names=some(features.named(heavy)),
            )
        )
    if gain := _gain_of_curves(fit):
        notes.append(
            Message(
                "The classes do not follow the features in straight lines: on a sample, bends"
                " save {gain:.0%} of the log loss. Try {@featureTransform='curves'}.",
                code="not_linear",
                gain=gain,
            )
        )
    kind, path = fit.view.transform.kind, fit.selection
    if path and not np.array_equal(path.directions.features, path.entered):
        notes.append(
            Message(
                "The coefficient of a column that bends is that of a straight line which moves "
                "the score as much. curveTable() has the curves.",
                code="transform",
            )
        )
    elif kind in ("sqrt", "normal"):
        what = "signed square roots" if kind == "sqrt" else "normal scores"
        notes.append(
            Message(
                "{kind} is on: coefficients refer to the features' {what}.",
                code="transform",
                kind=option("featureTransform", kind),
                what=what,
            )
        )
    if fences := fit.view.fences:
        notes.append(
            Message(
                "Values far outside the rest were fitted as the median, in {names}. A row that "
                "has one still gets an extreme score, so mend them at their source.",
                code="outliers",
                names=some(features.named(fences.features)),
            )
        )
    if skipped := fit.view.scans[0].skipped:
        notes.append(
            Message(
                "{rows} rows with missing or infinite values were skipped.",
                code="skipped",
                rows=skipped,
            )
        )
    unused = settings.given("precisionRegScale", "precisionRegParam", "precisionRegScaleGrid")
    if unused and settings.method != "debiased":
        notes.append(
            Message(
                "{method} solves no CLIME, so {name} had no effect.",
                code="unused",
                method=option("method", settings.method),
                name=option(unused[0]),
            )
        )
    if screening := fit.screening:
        found = "no" if screening.clean else "some"
        notes.append(
            Message(
                "The fit was screened: {kept:,} of {width:,} features were kept, in {scans} "
                "scans. The last check found {found} features left out that violate the "
                "constraint.",
                code="screened",
                kept=len(fit.columns),
                width=features.width,
                scans=screening.scans,
                found=found,
            )
        )
    return notes


def _on_the_path(fit: Fit, features: Features) -> list[str]:
    if not (selection := fit.selection):
        return []
    notes: list[str] = []
    settings, entered = selection.settings, selection.entered
    first = {j: column[0] for column in settings.columns for j in column}
    first |= {j: group[0] for group in settings.groups for j in group}
    size = len({first.get(j, j) for j in entered})
    if constant := np.setdiff1d(np.array(settings.forced, int), entered).tolist():
        names = features.named(selection.columns[constant])
        notes.append(
            Message(
                "These forced features are against their sign or constant, and get no "
                "weight: {names}.",
                code="forced_constant",
                names=some(names),
            )
        )
    if pairs := {frozenset(at): features.named(selection.columns[at]) for at in _copies(selection)}:
        listed = some([f"{one} and {other}" for one, other in pairs.values()], "; ")
        notes.append(
            Message(
                "A forced feature is a duplicate, and shares its weight with any copy that is"
                " selected: {pairs}.",
                code="forced_copy",
                pairs=listed,
            )
        )
    if (
        settings.top
        and settings.prune
        and size < min(settings.top, max(t.size for t in selection.trials))
    ):
        notes.append(
            Message(
                "The list has {size} of the {top} that {@numTopFeatures} allows, as longer "
                "ones did no better on held-out rows. {@refinePrune=False} fills it.",
                code="short_list",
                size=size,
                top=settings.top,
            )
        )
    return notes


def _copies(selection: Selection) -> Iterator[list[int]]:
    """Each forced feature with one that it duplicates, other than the dummies of its own group."""
    scales, groups = selection.pool.marginals.scales(), selection.settings.groups
    for j in selection.settings.forced:
        alike = np.flatnonzero(np.abs(selection.pool.sigma[j]) / scales / scales[j] > _COPY)
        own = next((group for group in groups if j in group), (j,))
        alike = alike[selection.shortlist.leads_of(alike) == alike]
        for other in np.setdiff1d(alike, own)[:1]:
            yield [j, int(other)]


def _on_the_logistic_step(fit: Fit) -> list[str]:
    if (step := fit.logistic) and step.penalty == np.inf:
        return [
            Message(
                "The logistic step did not help on held-out rows, so it was not taken.",
                code="no_logistic_step",
            )
        ]
    if step and not step.converged:
        return [
            Message(
                "The logistic step was still gaining when it stopped. Raise {@logisticPull}.",
                code="not_converged",
            )
        ]
    return []


def _gain_of_curves(fit: Fit) -> float:
    selection = fit.selection
    if not (selection and selection.sample) or fit.round or fit.view.transform.kind != "none":
        return 0.0
    rows = selection.sample.trimmed(SAMPLE_ROWS).weighted()
    model = replace(fit.model, features=selection.columns.searchsorted(fit.selected))
    return gain_of_bends(model, rows)


def _ruling_tails(fit: Fit) -> list[int]:
    """The features with heavy tails, if they have most of the weight."""
    own, heavy = fit.marginals.columns(fit.model.features), heavy_tailed(fit, _HEAVY_TAILS)
    weights = own.shares @ fit.model.coefficients[: len(own.shares)] ** 2 * own.variances
    return heavy if weights @ np.isin(fit.selected, heavy) > weights.sum() / 2 else []


def heavy_tailed(fit: Fit, bar: float) -> list[int]:
    """The selected features, other than flags, whose kurtosis is above `bar`."""
    found = np.zeros(len(fit.selected))
    if (selection := fit.selection) and selection.sample:
        rows = selection.sample.rows()[0].columns(selection.columns.searchsorted(fit.selected))
        own = fit.marginals.columns(fit.model.features)
        found = kurtosis(rows, own) * own.continuous if len(found) else found
    elif made := fit.round:
        tails = mean_kurtosis(made.shards.estimates)
        return np.intersect1d(made.columns[tails > bar], fit.selected).tolist()
    return fit.selected[found > bar].tolist()


def some(names: Sequence[str], between: str = ", ") -> str:
    return between.join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
