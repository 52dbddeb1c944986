"""The report's section on the records that were scored."""

import math
from collections.abc import Iterator

from pyspark_dslda._summary.cohort import has_small_cell
from pyspark_dslda._summary.evaluation import Evaluation
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda.report import _html, _plots

_MAX_CONFUSION_CLASSES = 12
_SENSITIVITIES = (0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99)  # that the table of thresholds shows


def results_section(model: FittedModel, evaluation: Evaluation) -> Iterator[str]:
    names, confusion = model.classNames, evaluation.confusionMatrix
    truly, predicted, right = confusion.sum(axis=1), confusion.sum(axis=0), confusion.diagonal()
    counts = not model.params.get("weightCol")
    yield _html.heading("Results on the records scored")
    if has_small_cell(model.record, confusion):
        yield _html.paragraph("They are left out, as they would single out one or two records.")
        return
    overall = (
        f"The model was right on {_share(right.sum(), truly.sum(), counts)} of "
        f"{evaluation.numRows:,} records. Always predicting “{names[truly.argmax()]}” would be "
        f"right on {truly.max() / truly.sum():.1%}. "
    )
    if missed := evaluation._missed_classes():
        k = min(missed, key=missed.__getitem__)
        overall = f"The model found {_amount(right[k])} of the {_amount(truly[k])} “{names[k]}”. "
    yield _html.paragraph(
        overall + ("Brackets hold 95% intervals." if counts else "Records count by their weights.")
    )
    if len(names) == 2:
        measures = [
            ("Sensitivity", f"Of the truly “{names[1]}”, the share found", 1, truly),
            ("Specificity", f"Of the truly “{names[0]}”, the share found", 0, truly),
            ("Positive predictive value", f"How often “{names[1]}” is right", 1, predicted),
            ("Negative predictive value", f"How often “{names[0]}” is right", 0, predicted),
        ]
        rows = [[name, what, _share(right[k], of[k], counts)] for name, what, k, of in measures]
        yield _html.table(["Measure", "Meaning", "Result"], rows, text_columns=2)
    else:
        rows = []
        for k, name in enumerate(names):
            shares = (_share(right[k], of[k], counts) for of in (truly, predicted))
            rows.append([name, _amount(truly[k]), *shares])
        yield _html.table(["Class", "Records", "Share found", "Right when predicted"], rows)
    if len(names) <= _MAX_CONFUSION_CLASSES:
        rows = [[name, *map(_amount, row)] for name, row in zip(names, confusion, strict=True)]
        yield _html.table(["True class", *(f"Predicted “{name}”" for name in names)], rows)
    if len(names) == 2:
        yield _html.picture(
            _plots.plot_scores(model, evaluation),
            "The scores of each class",
            f"Records to the right of the cut-off are predicted “{names[1]}”. The less the two "
            "colours overlap, the better the model tells the classes apart.",
        )
    yield _html.picture(
        _plots.plot_calibration(evaluation),
        "The calibration of the probabilities",
        "Records are grouped by the probability that the model gave. Dots near the line mean that "
        "the probabilities can be taken at their word. Small dots stray by chance.",
    )
    if evaluation.roc is not None:
        yield _html.picture(
            _plots.plot_roc(evaluation),
            "The ROC curve",
            f"Moving the cut-off trades missed cases of “{names[1]}” against false alarms. An area "
            "of 1 under the curve is perfect, and 0.5 is no better than chance.",
        )
        yield _html.picture(
            _plots.plot_precision_recall(evaluation),
            "The precision-recall curve",
            f"For each share of “{names[evaluation.positiveClass]}” that is found, how often that "
            "prediction is right. Where the class is rare, this says more than the ROC curve.",
        )
        table = evaluation.thresholdTable()
        reached = [table.index[table["sensitivity"] >= aim].max() for aim in _SENSITIVITIES]
        rows = [
            [f"{threshold:.4g}", *(f"{rate:.1%}" for rate in rates)]
            for threshold, *rates in table.loc[list(dict.fromkeys(reached))].to_numpy()
        ]
        yield _html.table(["Threshold", "Sensitivity", "Specificity", "Precision"], rows)


def _share(part: float, whole: float, counts: bool) -> str:
    """With Wilson's interval, which holds for counts and not for sums of weights."""
    if not whole:
        return "–"
    if not counts:
        return f"{part / whole:.1%}"
    z = 1.96
    centre = (part + z**2 / 2) / (whole + z**2)
    reach = z * math.sqrt(part * (whole - part) / whole + z**2 / 4) / (whole + z**2)
    return f"{part / whole:.1%} ({max(centre - reach, 0):.1%} to {centre + reach:.1%})"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value == round(value) else _html.number(value)
