"""What a user should hear about a fit: warnings, and lesser remarks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyspark_dslda._results.bends import gain_of_bends
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._algorithm.local import mean_kurtosis
from pyspark_dslda.core._moments.sample import kurtosis
from pyspark_dslda.core._path.selection import Selection
from pyspark_dslda.core._path.shortlist import SAMPLE_ROWS
from pyspark_dslda.core._ways.result import Fit

_HEAVY_TAILS = 20.0  # a kurtosis; the Gaussian's is 3, and the exponential's 9
_COPY = 1 - 1e-9  # a correlation
_LEAK_ROWS = 20  # With fewer, a column may be constant within each class by chance.


def warnings_of(fit: Fit, features: Features, classes: int) -> list[str]:
    alarms = []
    if absent := [str(label) for label in np.flatnonzero(fit.marginals.padded(classes).rows == 0)]:
        alarms.append(f"No row has label {some(absent)}, so the model never predicts it.")
    if not len(fit.model.features):
        alarms.append(f"No features are left, so every row gets one class: {_why_empty(fit)}.")
    if features.nominal:
        alarms.append(
            f"These features are codes of categories, but were fitted as numbers: "
            f"{some(features.named(features.nominal))}. Put a OneHotEncoder after StringIndexer."
        )
    return alarms


def _why_empty(fit: Fit) -> str:
    if not fit.round or not fit.marginals.offsets.any():
        return "the classes have the same means"
    if fdr := fit.round.settings.fdr:
        return f"none is significant at fdr={fdr:g}. Raise fdr, or add rows"
    if not fit.round.average.coefficients.any():
        return "the penalty is above every gap between class means. Lower regScale or regParam"
    return f"no coefficient is above the threshold {fit.round.threshold:.3g}. Lower hardThreshold"


def remarks_of(fit: Fit, settings: Settings, features: Features) -> list[str]:
    notes, marginals = _on_the_path(fit, features) + _on_the_logistic_step(fit), fit.marginals
    own = marginals.columns(fit.model.features)
    leaks = fit.selected[own.variances <= 1e-12 * own.shares @ own.offsets**2]
    if len(leaks) and marginals.rows.sum() >= _LEAK_ROWS:
        notes.append(
            f"These features are constant within each class, and may be copies of the label: "
            f"{some(features.named(leaks))}. Leave out any that is not known when you predict."
        )
    if fit.view.transform.kind == "none" and (heavy := heavy_tailed(fit, _HEAVY_TAILS)):
        notes.append(
            f"These features have heavy tails, which suit LDA badly: "
            f"{some(features.named(heavy))}. Try featureTransform='normal'."
        )
    if gain := _gain_of_curves(fit):
        notes.append(
            f"The classes do not follow the features in straight lines: on a sample, bends save "
            f"{gain:.0%} of the log loss. Try featureTransform='curves'."
        )
    if (kind := fit.view.transform.kind) == "curves":
        notes.append(
            "featureTransform='curves' is on: the coefficient of a column that bends is that of a "
            "straight line which moves the score as much. curveTable() has the curves."
        )
    elif kind != "none":
        what = "signed square roots" if kind == "sqrt" else "normal scores"
        notes.append(
            f"featureTransform={kind!r} is on: coefficients refer to the features' {what}."
        )
    if skipped := fit.view.scans[0].skipped:
        notes.append(f"{skipped} rows with missing or infinite values were skipped.")
    unused = settings.given("precisionRegScale", "precisionRegParam", "precisionRegScaleGrid")
    if unused and settings.method != "debiased":
        notes.append(f"method={settings.method!r} solves no CLIME, so {unused[0]} had no effect.")
    if screening := fit.screening:
        notes.append(
            f"The fit was screened: {len(fit.columns):,} of {features.width:,} features were "
            f"kept, in {screening.scans} scans. The last check found "
            f"{'no' if screening.clean else 'some'} features left out that violate the constraint."
        )
    return notes


def _on_the_path(fit: Fit, features: Features) -> list[str]:
    if not (selection := fit.selection):
        return []
    notes, settings, entered = [], selection.settings, selection.entered
    size = sum(step[0] in entered for step in selection.steps)
    if constant := np.setdiff1d(np.array(settings.forced, int), entered).tolist():
        names = features.named(selection.columns[constant])
        notes.append(f"These forced features are constant, and get no weight: {some(names)}.")
    if pairs := {frozenset(at): features.named(selection.columns[at]) for at in _copies(selection)}:
        listed = some([f"{one} and {other}" for one, other in pairs.values()], "; ")
        notes.append(
            f"A forced feature is a duplicate, and shares its weight with any copy that is "
            f"selected: {listed}."
        )
    if (
        settings.top
        and settings.prune
        and size < min(settings.top, max(t.size for t in selection.trials))
    ):
        notes.append(
            f"The list has {size} of the {settings.top} that numTopFeatures allows, as longer ones "
            "did no better on held-out rows. refinePrune=False fills it."
        )
    return notes


def _copies(selection: Selection) -> Iterator[list[int]]:
    """Each forced feature with one that it duplicates, other than the dummies of its own group."""
    scales, groups = selection.pool.marginals.scales(), selection.settings.groups
    for j in selection.settings.forced:
        alike = np.flatnonzero(np.abs(selection.pool.sigma[j]) / scales / scales[j] > _COPY)
        own = next((group for group in groups if j in group), (j,))
        for other in np.setdiff1d(alike, [*own, *selection.bends])[:1]:
            yield [j, int(other)]


def _on_the_logistic_step(fit: Fit) -> list[str]:
    if (step := fit.logistic) and step.pull == np.inf:
        return ["The logistic step did not help on held-out rows, so it was not taken."]
    if step and not step.converged:
        return ["The logistic step was still gaining when it stopped. Raise logisticPull."]
    return []


def _gain_of_curves(fit: Fit) -> float:
    selection = fit.selection
    if not (selection and selection.sample) or fit.round or fit.view.transform.kind != "none":
        return 0.0
    rows = selection.sample.trimmed(SAMPLE_ROWS).weighted()
    model = replace(fit.model, features=selection.columns.searchsorted(fit.selected))
    return gain_of_bends(model, rows)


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
