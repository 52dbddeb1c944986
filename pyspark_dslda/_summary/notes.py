"""What a user should hear about a fit: warnings, and lesser remarks."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyspark_dslda._messages import Message, option
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._algorithm.local import mean_kurtosis
from pyspark_dslda.core._moments.sample import kurtosis
from pyspark_dslda.core._path.selection import Selection
from pyspark_dslda.core._path.shortlist import z_statistics
from pyspark_dslda.core._ways.result import Fit

_HEAVY_TAILS = 20.0  # a kurtosis; the Gaussian's is 3, and the exponential's 9
_COPY = 1 - 1e-9  # a correlation
_CLEAR = 4.0  # standard errors of a difference of class means
_LEAK_ROWS = 20  # With fewer, a column may be constant within each class by chance.
_WEIGHTS = {
    "sqrt": "{@featureTransform='sqrt'} is on: coefficients refer to the features' signed square "
    "roots.",
    "normal": "{@featureTransform='normal'} is on: coefficients refer to the features' normal "
    "scores.",
    "curves": "The coefficient of a curved column is that of a straight line which moves the "
    "score as much. curveTable() has the curves.",
    "steps": "The coefficient of a column in bins is that of a straight line which moves the score "
    "as much. curveTable() has the steps.",
}


def warnings_of(fit: Fit, features: Features, classes: int) -> Iterator[str]:
    if absent := [str(label) for label in np.flatnonzero(fit.marginals.padded(classes).rows == 0)]:
        text = "No row has label {labels}, so the model never predicts it."
        yield Message(text, "absent_class", labels=some(absent))
    if not len(fit.model.features):
        text = "No features are left, so every row gets one class: {why}."
        yield Message(text, "empty", why=_why_empty(fit))
    if (path := fit.selection) and len(
        against := np.setdiff1d(signed_features(path)[1], path.entered)
    ):
        text = (
            "These features clearly go against {@increasingFeatures} or {@decreasingFeatures}, and "
            "get no weight: {names}. Those speak of the second class: check that it is the event."
        )
        yield Message(text, "against_sign", names=some(features.named(path.columns[against])))
    if features.nominal:
        text = (
            "These features are codes of categories, but were fitted as numbers: {names}. Put a "
            "OneHotEncoder after StringIndexer."
        )
        yield Message(text, "nominal", names=some(features.named(features.nominal)))


def signed_features(selection: Selection) -> tuple[np.ndarray, np.ndarray]:
    """Those whose class means clearly agree with their signs, and those that clearly do not."""
    marginals, settings = selection.pool.marginals, selection.settings
    at = np.array(settings.increasing + settings.decreasing, int)
    z = np.copysign(z_statistics(marginals)[at], marginals.offsets[-1, at])
    z *= selection.shortlist.signs[at]
    return at[z > _CLEAR], at[z < -_CLEAR]


def _why_empty(fit: Fit) -> str:
    if fit.selection and fit.selection.shortlist.signs.any():
        return Message("none has the sign of {@increasingFeatures} or {@decreasingFeatures}")
    if not fit.round or not fit.marginals.offsets.any():
        return "the classes have the same means"
    if fdr := fit.round.settings.fdr:
        text = "none is significant at {rate}. Raise {@fdr}, or add rows"
        return Message(text, rate=option("fdr", fdr))
    if not fit.round.average.coefficients.any():
        return Message(
            "the penalty is above every difference of class means. Lower {@regScale} or {@regParam}"
        )
    text = "no coefficient is above the threshold {t:.3g}. Lower {@hardThreshold}"
    return Message(text, t=fit.round.threshold)


def remarks_of(fit: Fit, settings: Settings, features: Features) -> Iterator[str]:
    if path := fit.selection:
        yield from _on_the_path(path, features)
    if (step := fit.logistic) and step.penalty == np.inf:
        text = "The logistic step did not help on held-out rows, so it was not taken."
        yield Message(text, "no_logistic_step")
    elif step and not step.converged:
        text = "The logistic step was still gaining when it stopped. Raise {@logisticPull}."
        yield Message(text, "not_converged")
    yield from _on_the_values(fit, features)
    kind = fit.view.transform.kind
    is_shaped = path and not np.array_equal(path.directions.features, path.entered)
    if kind in ("sqrt", "normal") or is_shaped or (kind == "steps" and len(fit.selected)):
        yield Message(_WEIGHTS[kind], "transform")
    if skipped := fit.view.scans[0].skipped:
        text = "{rows} rows with missing or infinite values were skipped."
        yield Message(text, "skipped", rows=skipped)
    unused = settings.given("precisionRegScale", "precisionRegParam", "precisionRegScaleGrid")
    if unused and settings.method != "debiased":
        text = "{method} solves no CLIME, so {name} had no effect."
        method = option("method", settings.method)
        yield Message(text, "unused", method=method, name=option(unused[0]))
    if screening := fit.screening:
        text = (
            "The fit was screened: {kept:,} of {width:,} features were kept, in {scans} scans. The "
            "last check found {found} features left out that violate the constraint."
        )
        sizes = {"kept": len(fit.columns), "width": features.width, "scans": screening.scans}
        yield Message(text, "screened", **sizes, found="no" if screening.clean else "some")


def _on_the_values(fit: Fit, features: Features) -> Iterator[str]:
    own = fit.marginals.columns(fit.model.features)
    leaks = fit.selected[own.variances <= 1e-12 * own.shares @ own.offsets**2]
    if len(leaks) and own.rows.sum() >= _LEAK_ROWS:
        text = (
            "These features are constant within each class, and may be copies of the label: "
            "{names}. Leave out any that is not known when you predict."
        )
        yield Message(text, "leak", names=some(features.named(leaks)))
    heavy = heavy_tailed(fit, _HEAVY_TAILS) if fit.view.transform.kind == "none" else []
    weights = own.shares @ fit.model.coefficients[: len(own.shares)] ** 2 * own.variances
    if weights @ np.isin(fit.selected, heavy) > weights.sum() / 2:
        text = (
            "Most of the score comes from features with heavy tails, which suit a line badly: "
            "{names}. Try {@featureTransform='normal'}."
        )
        yield Message(text, "heavy_tails", names=some(features.named(heavy)))
    if fences := fit.view.fences:
        text = (
            "Values far outside the rest were fitted as the median, in {names}. A row that has one "
            "still gets an extreme score, so mend them at their source."
        )
        yield Message(text, "outliers", names=some(features.named(fences.features)))


def _on_the_path(selection: Selection, features: Features) -> Iterator[str]:
    settings, entered, columns = selection.settings, selection.entered, selection.columns
    idle = np.setdiff1d(np.array(settings.forced, int), entered).tolist()
    # A column of 1 or blank is constant, and acts through the feature of its gaps or of a code.
    flagged = {name.rpartition("=")[0] for name in features.named(columns[entered])}
    varies = selection.pool.marginals.varies
    if idle := [j for j in idle if varies[j] or features.named([columns[j]])[0] not in flagged]:
        text = (
            "These forced features are against their sign or constant, and get no weight: {names}."
        )
        yield Message(text, "forced_constant", names=some(features.named(columns[idle])))
    if pairs := {frozenset(at): features.named(columns[at]) for at in _copies(selection)}:
        text = (
            "A forced feature is a duplicate, and shares its weight with any copy that is "
            "selected: {pairs}."
        )
        yield Message(text, "forced_copy", pairs=some([*map(" and ".join, pairs.values())], "; "))
    first = {j: own[0] for own in (*settings.columns, *settings.groups) for j in own}
    size, longest = len({first.get(j, j) for j in entered}), max(t.size for t in selection.trials)
    if settings.prune and size < min(settings.top or 0, longest):
        text = (
            "The list has {size} of the {top} that {@numTopFeatures} allows, as longer ones did no "
            "better on held-out rows. {@refinePrune=False} fills it."
        )
        yield Message(text, "short_list", size=size, top=settings.top)


def _copies(selection: Selection) -> Iterator[list[int]]:
    """Each forced feature with one that it duplicates, other than the dummies of its own group."""
    scales, groups = selection.pool.marginals.scales(), selection.settings.groups
    for j in selection.settings.forced:
        alike = np.flatnonzero(np.abs(selection.pool.sigma[j]) / scales / scales[j] > _COPY)
        own = next((group for group in groups if j in group), (j,))
        alike = alike[selection.shortlist.leads_of(alike) == alike]
        for other in np.setdiff1d(alike, own)[:1]:
            yield [j, int(other)]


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
