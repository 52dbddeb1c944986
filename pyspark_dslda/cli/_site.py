"""`dslda site`."""

from argparse import Namespace
from dataclasses import replace

from pyspark.sql import SparkSession

from pyspark_dslda import SiteSummary
from pyspark_dslda._cells.names import TURN_HINT, listing
from pyspark_dslda._tables.encoder import encode, named
from pyspark_dslda._tables.files.storage import Storage
from pyspark_dslda._tables.labels import label_column
from pyspark_dslda.cli._exchange import Plan, check_output, read, write
from pyspark_dslda.cli._inputs import prepare
from pyspark_dslda.cli._progress import describe
from pyspark_dslda.cli._results import Result

_MOSTLY_GAPS = 0.9  # A column with more is constant, for all that a fit can tell.


def site(spark: SparkSession, args: Namespace) -> Result:
    storage = Storage(spark)
    check_output(storage, args.output, [args.input, args.labels, args.plan], args)
    plan = read(storage, Plan, args.plan)
    try:
        summary, notes = _summarize(spark, args, plan)
    except ValueError as error:
        if repr(args.name) in str(error):
            raise
        message = str(error).replace(
            TURN_HINT, "If this site has no such values, add an empty column."
        )
        raise ValueError(f"site {args.name!r}: {message}") from error
    write(storage, summary, args.output, args)
    fields = {
        "site": summary.site,
        "round": summary.round,
        "rows": summary.numRows,
        "withheld": summary.withheld,
    }
    lines = [
        f"Wrote the round {summary.round} summary of {summary.numRows:,} rows at {summary.site!r}. "
        f"`dslda inspect {args.output}` says what it holds.",
        f"Send {args.output} to the coordinator, who runs: dslda combine SUMMARY... --plan PLAN "
        "--model DIR",
    ]
    return Result({**fields, "output": args.output}, lines, notes)


def _summarize(spark: SparkSession, args: Namespace, plan: Plan) -> tuple[SiteSummary, list[str]]:
    schema = plan.schema()
    prepared = prepare(spark, args, schema, labelled=True, new_levels=False)
    table, found, encoding = prepared.table, prepared.found, prepared.encoding
    assert prepared.label is not None
    how = encoding.decimal, encoding.rules, dict(args.map_label)
    remedy = "have the coordinator plan with that class, "
    label, class_rows = label_column(table, found, prepared.label, schema.labels, *how, remedy)
    table.frame = table.frame.select("*", label).where("label IS NOT NULL")
    rows, notes = sum(class_rows), table.notes
    if encoding.rules != schema.encoding.rules:
        notes.append(
            "the plan lacks your --missing, --not-missing or --replace, so the model will too; "
            "repeat them at predict and evaluate, or have the coordinator put them in the plan"
        )

    # A column's gaps take this site's mean. Too few values would show in it, so they are left out.
    readings = {
        feature.column: found.columns[place].readings[encoding.decimal]
        for feature, place in zip(encoding.features, prepared.places, strict=False)
        if feature.levels is None and place in found.columns
    }
    scarce = {name for name, each in readings.items() if each.fitted < max(args.min_rows, 1)}
    means = {name: each.mean for name, each in readings.items()}
    features = [replace(each, mean=means.get(each.column)) for each in encoding.features]
    describe(spark, "summarizing")
    frame = named(encode(table, replace(encoding, features=features), ["label"], scarce), encoding)
    limits = {"minRows": args.min_rows, "allowWideCovariance": args.allow_wide_covariance}
    summary = plan.estimator.summarize(frame, args.name, plan.request, **limits)

    # Of a withheld column, not even the number of values is sent.
    fields, hidden = summary._fields, set(summary.withheld)
    scarce |= {
        name for name in hidden & {*readings} if readings[name].fitted < (1 - _MOSTLY_GAPS) * rows
    }
    sent = [None if name in hidden | scarce else each for name, each in readings.items()]
    counts = [
        0 if name in scarce else each and each.fitted
        for name, each in zip(readings, sent, strict=True)
    ]
    if scarce:
        notes.append(
            f"{listing(sorted(scarce))}: too few values here, so none is used, and the other "
            "sites' mean stands in"
        )
    columns = {
        "plan": plan.id,
        "skippedRows": fields["skippedRows"] + found.rows - rows,
        "valueCounts": counts,
        "valueMeans": [each and each.mean for each in sent],
        "valueSpreads": [each and each.spread for each in sent],
    }
    return SiteSummary({**fields, **columns}), notes + summary._remarks()
