"""What the commands print: the same facts as lines of text and as one JSON object."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspark_dslda._cells.schema import Labels
from pyspark_dslda._messages import code_of, worded
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.record import ON_P_VALUES, is_rare
from pyspark_dslda._summary.scorecard import card_cells
from pyspark_dslda._summary.summary import WAYS
from pyspark_dslda._summary.validation import period_cells
from pyspark_dslda.cli._evidence import odds_lines, records, validation_lines
from pyspark_dslda.cli._layout import table
from pyspark_dslda.cli._wording import COMMAND_LINE

_SHOWN_FEATURES = 50
_SHOWN_SHARDS = 20
_SHOWN_CLASSES = 12
#: What --json gives just as the summary, or the evaluation, has it.
_OF_SUMMARY = (
    *("aboutIntervals", "groupErrors", "way", "numShards", "regParam", "precisionRegParam"),
    *("hardThreshold", "solver", "numPrograms", "chosenParams"),
)
_OF_EVALUATION = ("error", "accuracy", "logLoss", "areaUnderROC", "areaUnderPR")
_ROWS_OF_ERROR = {
    "held-out": "rows that the fit did not see",
    "cross-validated": "rows, each predicted by a fit that did not see it",
    "training": "rows that the model was fitted on (--holdout gives a fair estimate)",
}


@dataclass(frozen=True)
class Result:
    fields: dict[str, Any]
    lines: list[str]
    notes: list[str]


def training_result(
    model: FittedModel,
    measured: tuple[str, float, int] | None,
    path: str,
    notes: list[str],
    sites: Sequence[dict[str, Any]] = (),
    area: float | None = None,
) -> Result:
    """`sites` are further facts of each shard, under its name. `area` goes with `measured`."""
    summary, classes, facts = model.summary, model.classNames, {s["shard"]: s for s in sites}
    kind, error, error_rows = measured or (None, None, None)
    shards = [shard | facts.get(shard["shard"], {}) for shard in records(summary.shardTable())]
    fields, selection = _selection(model)
    fields |= {name: getattr(summary, name) for name in _OF_SUMMARY} | {
        "rows": summary.numRows,
        "label": model.labels.column,
        "classes": classes,
        "oddsRatios": records(summary.oddsRatioTable()),
        "validation": records(summary.validationTable()),
        "periods": model.record.periods,
        "cohort": model.record.cohort,
        "error": error,
        "errorKind": kind,
        "errorRows": error_rows,
        "shards": shards,
        "model": path,
    }
    lines = [f"Trained on {summary.numRows:,} rows to predict {model.labels.column}.", ""]
    lines += [*selection, *odds_lines(summary), ""]
    if model.record.card:
        about, header, rows = card_cells(card := model.scorecard_table())
        fields |= {"scorecard": records(card), "scorecardEvent": card.attrs["event"]}
        lines += [about, *table(header, rows, text_columns=2), ""]
    lines += [*_shard_lines(shards, classes), ""]
    if rows := [[name, f"{value:.4f}"] for name, value in summary.groupErrors.items()]:
        lines.append("Each group, under a model that never saw it:")
        lines += [*table(["group", "error"], rows), ""]
    if periods := model.record.periods:
        lines += [
            "Each period, under a model of the rows before it:",
            *table(*period_cells(periods)),
            "",
        ]
    # Where a class is rare, the error is about its share whatever the model does.
    has_rare = bool(is_rare(np.array(model.record.classRows)).any())
    if kind and area and has_rare and (kind == "held-out" or not model.record.validation):
        lines.append(f"{kind.capitalize()} area under ROC: {area:.4f}")
    lines += validation_lines(summary, area_first=has_rare)
    if kind:
        whose = f"{error_rows:,} {_ROWS_OF_ERROR[kind]}"
        lines.append(f"{kind.capitalize()} error: {error:.4f} on the {whose}")
    # No p-value is printed that does not hold, so no warning of them is needed.
    own = [note for note in summary.notes if code_of(note) != ON_P_VALUES]
    if not summary.intervalsHold and (why := [n for n in summary.notes if n not in own]):
        fields["aboutIntervals"] = worded(why[-1], COMMAND_LINE)  # Its own points to those notes.
    return Result(fields, [*lines, f"Saved the model to {path}"], [*notes, *own])


def _selection(model: FittedModel) -> tuple[dict[str, Any], list[str]]:
    """The selected features, strongest first."""
    summary, classes, names = model.summary, model.classNames, model.features.all_names
    matrix, intercepts = model.coefficients(), model.reported_intercepts
    strengths, steady, is_binary = summary._strengths(), summary._stability(), len(classes) == 2

    def by_class(values: list[Any]) -> Any:
        return values[0] if is_binary else dict(zip(classes, values, strict=True))

    fields = {
        "positiveLabel": classes[1] if is_binary else None,
        "features": len(names),
        "intercept": by_class([*intercepts]),
        "coefficients": by_class(
            [{names[j]: row[j] for j in strengths if row[j]} for row in matrix]
        ),
        "perStandardDeviation": {names[j]: weight for j, weight in strengths.items()},
        "stability": {names[j]: share for j, (share, _) in steady.items()},
        "standIns": {names[j]: other for j, (_, other) in steady.items() if other},
    }
    counts = f"{len(strengths):,} of {len(names):,} features"
    if model.features.categories:
        counts = f"{len(model.in_use):,} of {len(model.inputs.features):,} columns ({counts})"
    lines = [f"Selected {counts} {WAYS[summary.way or 'one round']}, strongest first."]
    lines += filter(None, [summary._solved()])
    if is_binary:
        lines.append(f"A positive score means {classes[1]!r}, a negative one {classes[0]!r}.")
        header = ["feature", "coefficient", "per standard deviation"]
    else:
        lines.append(f"Each of the {len(classes)} classes has a score, and the highest wins.")
        header = ["feature", *classes[:_SHOWN_CLASSES], "largest per standard deviation"]
    rows = []
    for j in [*strengths][:_SHOWN_FEATURES]:
        share, other = steady.get(j, (0, None))
        folds = [f"{share:.0%}" if steady else "", f"others took {other}" if other else ""]
        rows.append([names[j], *_numbers(matrix[:, j]), f"{strengths[j]:+.2f}", *folds])
    rows.append(["(intercept)", *_numbers(intercepts), "", "", ""])
    lines += table([*header, "folds that agree" if steady else "", ""], rows)
    if len(strengths) > _SHOWN_FEATURES or len(classes) > _SHOWN_CLASSES:
        lines.append("  ... --json lists them all")
    return fields, lines


def _numbers(by_class: np.ndarray) -> list[str]:
    return [f"{value:.5g}" for value in by_class[:_SHOWN_CLASSES]]


def _shard_lines(shards: list[dict[str, Any]], classes: list[str]) -> list[str]:
    header, rows = ["shard", "rows"], []
    if are_sites := "classShares" in shards[0]:
        classes = classes[:_SHOWN_CLASSES]
        header = ["site", "rows", *classes, "missing numbers", "own held-out error"]
    for shard in shards:
        row = [str(shard["shard"]), f"{int(shard['rows']):,}"]
        if are_sites:
            shares, error = [*shard["classShares"], *[0] * len(classes)], shard["error"]
            row += [f"{share:.1%}" for share in shares[: len(classes)]]
            row += [f"{shard['missingValues']:,}", "" if error is None else f"{error:.3f}"]
        flags = ["" if shard["used"] else "not used", "outlier" if shard["outlier"] else ""]
        rows.append([*row, "; ".join(filter(None, [*flags, shard["note"]]))])
    if (more := len(rows) - _SHOWN_SHARDS) > 0:
        rows = sorted(rows, key=lambda row: not row[-1])[:_SHOWN_SHARDS]
    used = f"Used {sum(bool(shard['used']) for shard in shards):,} of {len(shards):,} shard(s)."
    return [used, *table([*header, ""], rows), *[f"  ... and {more:,} more"] * (more > 0)]


def evaluation_result(
    evaluation: Any, labels: Labels, notes: list[str], shows_cells: bool = True
) -> Result:
    classes, confusion = labels.classes, np.asarray(evaluation.confusionMatrix).astype(int)
    fields = {"rows": evaluation.numRows, **{n: getattr(evaluation, n) for n in _OF_EVALUATION}}
    fields |= {"classes": classes, "confusionMatrix": confusion.tolist() if shows_cells else None}
    lines = [
        f"Error: {evaluation.error:.4f} on {evaluation.numRows:,} rows",
        f"Log loss: {evaluation.logLoss:.4f}",
    ]
    if evaluation.areaUnderROC is not None and np.isfinite(evaluation.areaUnderROC):
        lines.append(f"Area under ROC: {evaluation.areaUnderROC:.4f}")
        fields["positiveLabel"] = name = classes[evaluation.positiveClass]
        lines.append(f"Area under precision-recall, for {name!r}: {evaluation.areaUnderPR:.4f}")
    if shows_cells and len(classes) == 2 and confusion.sum(axis=1).all():
        found, k = confusion.diagonal() / confusion.sum(axis=1), evaluation.positiveClass
        fields |= {"sensitivity": found[k], "specificity": found[1 - k]}
        lines.append(f"Sensitivity: {found[k]:.4f}, specificity: {found[1 - k]:.4f}")
    if shows_cells and len(classes) <= _SHOWN_CLASSES:
        rows = [[name, *map(str, row)] for name, row in zip(classes, confusion, strict=True)]
        lines += ["", *table(["true \\ predicted", *classes], rows)]
    how = "--threshold sets the cut-off" if len(classes) == 2 else "--param priors weighs classes"
    missed = [
        f"only {found:.0%} of {classes[k]!r} is found, however low the error is; {how}"
        for k, found in evaluation._missed_classes().items()
    ]
    return Result(fields, lines, notes + missed[:3])
