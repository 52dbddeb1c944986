"""What the commands print: the same facts as lines of text and as one JSON object."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspark_dslda._cells.schema import Labels
from pyspark_dslda._messages import code_of
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.record import ON_P_VALUES, is_rare
from pyspark_dslda._summary.summary import WAYS
from pyspark_dslda.cli._evidence import odds_lines, records, validation_lines
from pyspark_dslda.cli._layout import table

_SHOWN_FEATURES = 50
_SHOWN_SHARDS = 20
_SHOWN_CLASSES = 12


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
    summary, labels, classes = model.summary, model.labels, model.classNames
    kind, error, error_rows = measured or (None, None, None)
    binary = len(classes) == 2
    matrix, intercepts = model.coefficients(), model.reported_intercepts.tolist()
    names = model.features.all_names
    strengths = summary._strengths()
    selected, steady = list(strengths), summary._stability()
    shards = json.loads(summary.shardTable().to_json(orient="records"))
    facts = {site["shard"]: site for site in sites}
    shards = [shard | facts.get(shard["shard"], {}) for shard in shards]
    by_class = [{names[j]: float(row[j]) for j in selected if row[j]} for row in matrix]
    fields = {
        "rows": summary.numRows,
        "label": labels.column,
        "classes": classes,
        "positiveLabel": classes[1] if binary else None,
        "features": len(names),
        "intercept": intercepts[0] if binary else dict(zip(classes, intercepts, strict=True)),
        "coefficients": by_class[0] if binary else dict(zip(classes, by_class, strict=True)),
        "perStandardDeviation": {names[j]: weight for j, weight in strengths.items()},
        "stability": {names[j]: share for j, (share, _) in steady.items()},
        "standIns": {names[j]: other for j, (_, other) in steady.items() if other},
        "oddsRatios": records(summary.oddsRatioTable()),
        "aboutIntervals": summary.aboutIntervals,
        "validation": records(summary.validationTable()),
        "cohort": model.record.cohort,
        "groupErrors": summary.groupErrors,
        "way": summary.way,
        "numShards": summary.numShards,
        "regParam": summary.regParam,
        "precisionRegParam": summary.precisionRegParam,
        "hardThreshold": summary.hardThreshold,
        "solver": summary.solver,
        "numPrograms": summary.numPrograms,
        "error": error,
        "errorKind": kind,
        "errorRows": error_rows,
        "shards": shards,
        "chosenParams": summary.chosenParams,
        "model": path,
    }

    lines = [f"Trained on {summary.numRows:,} rows to predict {labels.column}.", ""]
    way = WAYS[summary.way or "one round"]
    counts = f"{len(selected):,} of {len(names):,} features"
    if model.features.categories:
        counts = f"{len(model.in_use):,} of {len(model.inputs.features):,} columns ({counts})"
    lines.append(f"Selected {counts} {way}, strongest first.")
    lines += filter(None, [summary._solved()])
    if binary:
        lines.append(f"A positive score means {classes[1]!r}, a negative one {classes[0]!r}.")
    else:
        lines.append(f"Each of the {len(classes)} classes has a score, and the highest wins.")
    columns = ["coefficient"] if binary else classes[:_SHOWN_CLASSES]
    rows = [
        [names[j], *_numbers(matrix[: len(columns), j]), f"{strengths[j]:+.2f}"]
        for j in selected[:_SHOWN_FEATURES]
    ]
    rows.append(["(intercept)", *_numbers(intercepts[: len(columns)]), ""])
    per_deviation = "per standard deviation" if binary else "largest per standard deviation"
    header, remarks = ["feature", *columns, per_deviation], [""] * (len(rows) + 1)
    if steady:
        header.append("folds that agree")
        rows[-1].append("")
        for at, (share, other) in enumerate(steady[j] for j in selected[:_SHOWN_FEATURES]):
            rows[at].append(f"{share:.0%}")
            remarks[at + 1] = f"others took {other}" if other else ""
    cells = zip(table(header, rows), remarks, strict=True)
    lines += [f"{line}  {remark}".rstrip() for line, remark in cells]
    if len(selected) > _SHOWN_FEATURES or len(classes) > _SHOWN_CLASSES:
        lines.append("  ... --json lists them all")
    lines += [*odds_lines(summary), "", *_shard_lines(shards, classes), ""]
    if errors := summary.groupErrors:
        rows = [[name, f"{value:.4f}"] for name, value in errors.items()]
        lines += [
            "Each group, under a model that never saw it:",
            *table(["group", "error"], rows),
            "",
        ]
    whose = {
        "held-out": "rows that the fit did not see",
        "cross-validated": "rows, each predicted by a fit that did not see it",
        "training": "rows that the model was fitted on (--holdout gives a fair estimate)",
    }
    # Where a class is rare, the error is about its share whatever the model does.
    has_rare = bool(is_rare(np.array(model.record.classRows)).any())
    if kind and area and has_rare and (kind == "held-out" or not model.record.validation):
        lines.append(f"{kind.capitalize()} area under ROC: {area:.4f}")
    lines += validation_lines(summary, area_first=has_rare)
    if kind:
        lines.append(f"{kind.capitalize()} error: {error:.4f} on the {error_rows:,} {whose[kind]}")
    lines.append(f"Saved the model to {path}")
    # No p-value is printed that does not hold, so no warning of them is needed.
    own = [note for note in summary.notes if code_of(note) != ON_P_VALUES]
    return Result(fields, lines, [*notes, *own])


def evaluation_result(
    evaluation: Any, labels: Labels, notes: list[str], shows_cells: bool = True
) -> Result:
    classes = labels.classes
    confusion = np.asarray(evaluation.confusionMatrix).astype(int).tolist()
    fields = {
        "rows": evaluation.numRows,
        "error": evaluation.error,
        "accuracy": evaluation.accuracy,
        "logLoss": evaluation.logLoss,
        "areaUnderROC": evaluation.areaUnderROC,
        "areaUnderPR": evaluation.areaUnderPR,
        "classes": classes,
        "confusionMatrix": confusion if shows_cells else None,
    }
    lines = [
        f"Error: {evaluation.error:.4f} on {evaluation.numRows:,} rows",
        f"Log loss: {evaluation.logLoss:.4f}",
    ]
    if evaluation.areaUnderROC is not None and np.isfinite(evaluation.areaUnderROC):
        lines.append(f"Area under ROC: {evaluation.areaUnderROC:.4f}")
        fields["positiveLabel"] = name = classes[evaluation.positiveClass]
        lines.append(f"Area under precision-recall, for {name!r}: {evaluation.areaUnderPR:.4f}")
    if shows_cells and len(classes) == 2 and np.sum(confusion, axis=1).all():
        found, k = np.diagonal(confusion) / np.sum(confusion, axis=1), evaluation.positiveClass
        specificity, sensitivity = found[1 - k], found[k]
        fields |= {"sensitivity": sensitivity, "specificity": specificity}
        lines.append(f"Sensitivity: {sensitivity:.4f}, specificity: {specificity:.4f}")
    remedy = (
        "--threshold sets the cut-off" if len(classes) == 2 else "--param priors weighs classes"
    )
    notes = (
        notes
        + [
            f"only {found:.0%} of {classes[k]!r} is found, however low the error is; {remedy}"
            for k, found in evaluation._missed_classes().items()
        ][:3]
    )
    if shows_cells and len(classes) <= _SHOWN_CLASSES:
        rows = [[name, *map(str, row)] for name, row in zip(classes, confusion, strict=True)]
        lines += ["", *table(["true \\ predicted", *classes], rows)]
    return Result(fields, lines, notes)


def _shard_lines(shards: list[dict[str, Any]], classes: list[str]) -> list[str]:
    def remark(shard: dict[str, Any]) -> str:
        flags = ["" if shard["used"] else "not used", "outlier" if shard["outlier"] else ""]
        return "; ".join(filter(None, [*flags, shard["note"]]))

    shown = shards
    if len(shards) > _SHOWN_SHARDS:
        shown = sorted(shards, key=lambda shard: not remark(shard))[:_SHOWN_SHARDS]
    header, rows = ["shard", "rows"], [[str(s["shard"]), f"{int(s['rows']):,}"] for s in shown]
    if "classShares" in shards[0]:
        names = classes[:_SHOWN_CLASSES]
        header = ["site", "rows", *names, "missing numbers", "own held-out error"]
        for row, site in zip(rows, shown, strict=True):
            row += [
                f"{share:.1%}" for share in [*site["classShares"], *[0] * len(names)][: len(names)]
            ]
            row += [
                f"{site['missingValues']:,}",
                "" if site["error"] is None else f"{site['error']:.3f}",
            ]
    remarks = ["", *map(remark, shown)]
    lines = [
        f"{line}  {text}".rstrip() for line, text in zip(table(header, rows), remarks, strict=True)
    ]
    more = [f"  ... and {len(shards) - len(shown):,} more"] if len(shown) < len(shards) else []
    used = sum(bool(shard["used"]) for shard in shards)
    return [f"Used {used:,} of {len(shards):,} shard(s).", *lines, *more]


def _numbers(values: Any) -> list[str]:
    return [f"{value:.5g}" for value in values]
