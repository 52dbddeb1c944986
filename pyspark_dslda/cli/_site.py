"""`dslda site`."""

from argparse import Namespace
from dataclasses import replace

from pyspark.sql import SparkSession

from pyspark_dslda import SiteSummary
from pyspark_dslda._cells.names import TURN_HINT
from pyspark_dslda._sites.disclosure import Limits
from pyspark_dslda._sites.verdict import GAP
from pyspark_dslda._tables.encoder import encode, named
from pyspark_dslda._tables.files.storage import Storage
from pyspark_dslda._tables.labels import label_column
from pyspark_dslda.cli._exchange import Plan, check_output, read, write
from pyspark_dslda.cli._inputs import prepare
from pyspark_dslda.cli._progress import describe
from pyspark_dslda.cli._results import Result
from pyspark_dslda.spark._site_fits import summarize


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
        "rowsLeftOut": summary._fields["rowsLeftOut"],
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

    describe(spark, "summarizing")
    marked = replace(encoding, features=[replace(each, mean=GAP) for each in encoding.features])
    frame = named(encode(table, marked, ["label"]), encoding)
    places = encoding.places
    numeric = [places[each.column][0] for each in encoding.features if each.levels is None]
    limits = Limits(args.min_rows, args.allow_wide_covariance)
    summary = summarize(plan.estimator, frame, args.name, plan.request, limits, numeric)
    skipped = summary._fields["skippedRows"] + found.rows - rows
    summary = SiteSummary({**summary._fields, "plan": plan.id, "skippedRows": skipped})
    return summary, notes + summary._remarks()
