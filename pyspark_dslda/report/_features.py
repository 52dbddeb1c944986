"""The report's sections on what the model looks at: weights, curves and the scorecard."""

from collections.abc import Iterator

import pandas as pd

from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.odds import p_text
from pyspark_dslda._summary.scorecard import card_cells
from pyspark_dslda.report import _html, _plots

_TRANSFORMED = {"sqrt": "signed square root", "normal": "normal score"}


def features_section(model: FittedModel) -> Iterator[str]:
    if (selected := model.summary._selected_table()).empty:
        return
    yield _html.heading("What the model looks at")
    caption = (
        "A bar shows how far the log odds move when that feature rises by one standard deviation "
        "(its usual spread within a class) and the others stay the same."
    )
    if model.summary.intervalsHold:
        caption += " A line shows the doubt in it, and a dot the estimate with no shrinkage."
    yield _html.picture(_plots.plot_coefficients(model), "The strongest coefficients", caption)
    if (kind := model.record.featureTransform) in _TRANSFORMED:
        yield _html.paragraph(
            f"The feature transform “{kind}” is on. Each value is replaced by its "
            f"{_TRANSFORMED[kind]}, and the weights and standard deviations here refer to that."
        )
    yield from _curves(model) if model.record.curves else [_html.paragraph(_recipe(model))]
    yield from _weights(model, selected)
    if model.numClasses > 2:
        starts = zip(
            model.classNames, model.record.classRows, model.reported_intercepts, strict=True
        )
        rows = [[name, f"{n:,}", f"{start:.5g}" if n else "–"] for name, n, start in starts]
        yield _html.table(["Class", "Records learned from", "Starting score"], rows)


def _curves(model: FittedModel) -> Iterator[str]:
    target = f"“{model.classNames[1]}”" if model.numClasses == 2 else "each class"
    caption = (
        f"A curve shows how a column's value moves the log odds of {target}, against the average "
        "record. The curves of all the columns add up. Grey bars show where the records lie."
    )
    yield _html.picture(_plots.plot_curves(model), "The strongest curves", caption)
    yield _html.paragraph(
        "The weight of a curved column is that of a straight line which moves the score as "
        "much. To score a record, use the curves and not the weights."
    )


def _recipe(model: FittedModel) -> str:
    names, shifts = model.classNames, model.shifts
    if model.numClasses > 2:
        adjusted = ", once adjusted by the model's thresholds," if len(set(shifts)) > 1 else ""
        return (
            "Each class has a score: its starting score, plus each feature's value times its "
            f"weight for that class. The highest score{adjusted} gives the prediction."
        )
    cutoff = shifts[0] - shifts[1]
    decision = f"A score above {cutoff:.3g} predicts “{names[1]}”, and any other “{names[0]}”."
    if 0 in (model.params.get("thresholds") or []):
        decision = f"The model's thresholds make it predict “{names[cutoff < 0]}” at any score."
    start = model.intercepts[0]
    return (
        f"To score a record, start from {start:.5g} and add each feature's value times "
        f"its weight. {decision}"
    )


def _weights(model: FittedModel, selected: pd.DataFrame) -> Iterator[str]:
    names, two, stability = model.classNames, model.numClasses == 2, model.record.stability
    header = ["Feature", "Higher values point to" if two else "Class", "Weight"]
    header += ["Standard deviation", "Weight × standard deviation"]
    # A refit's intervals stand beside its odds ratios, where levels have their references.
    has_intervals = model.summary.intervalsHold and not model.record.refit
    header += ["95% interval of the weight", "p"] * has_intervals
    header += ["Folds that chose it too"] * bool(stability)
    rows = []
    for row in selected.itertuples():
        cells = [row.feature, names[int(row.coefficient > 0)] if two else row.label]
        cells += [f"{row.coefficient:.5g}", _html.number(row.scale)]
        cells.append(f"{row.coefficient * row.scale:+.2f}")
        if has_intervals:
            cells += [f"{_html.number(row.lower)} to {_html.number(row.upper)}", p_text(row.pValue)]
        if stability:
            other = f" (others took {row.standIn})" if isinstance(row.standIn, str) else ""
            cells.append(f"{row.stability:.0%}{other}")
        rows.append(cells)
    yield _html.table(header, rows, text_columns=2)
    if stability:
        yield _html.paragraph(
            f"The features were chosen anew in {stability['folds']} fold(s), each without some of "
            "the records. One that few folds chose may owe its place to chance, or to a near copy."
        )
    if has_intervals:
        yield _html.paragraph(
            "Each interval and p-value is for one feature on its own. Among many features, about "
            "one in twenty of those that do not matter has a p-value below 0.05 by chance."
        )


def scorecard_section(model: FittedModel) -> Iterator[str]:
    if not model.record.card:
        return
    event, (about, header, rows) = model.classNames[1], card_cells(model.scorecard_table())
    yield _html.heading("The scorecard")
    yield _html.paragraph(about)
    for name, verb in (("increasingFeatures", "fall"), ("decreasingFeatures", "rise")):
        if listed := [f"“{c}”" for c in model.columns if c in model.params.get(name, ())]:
            yield _html.paragraph(f"The odds of “{event}” may not {verb} with {', '.join(listed)}.")
    yield _html.table(header, rows, text_columns=2, folds=False)
