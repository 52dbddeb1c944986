"""`dslda site`."""

from argparse import Namespace
from dataclasses import replace

from pyspark.sql import SparkSession

from pyspark_dslda import SiteSummary
from pyspark_dslda._tables.encoder import encode, named
from pyspark_dslda._tables.files.storage import Storage
from pyspark_dslda._tables.labels import label_column
from pyspark_dslda._tables.table import listing
from pyspark_dslda.cli._exchange import Plan, check_output, read, write
from pyspark_dslda.cli._inputs import prepare
from pyspark_dslda.cli._progress import describe
from pyspark_dslda.cli._results import Result


def site(spark: SparkSession, args: Namespace) -> Result:
    storage = Storage(spark)
    check_output(storage, args.output, [args.input, args.labels, args.plan], args)
    plan = read(storage, Plan, args.plan)
    try:
        summary, notes = _summarize(spark, args, plan)
    except ValueError as error:
        if repr(args.name) in str(error):
            raise
        raise ValueError(f"site {args.name!r}: {error}") from error
    write(storage, summary, args.output, args)
    fields = {"site": summary.site, "round": summary.round, "rows": summary.numRows}
    lines = [
        f"Wrote the round {summary.round} summary of {summary.numRows:,} rows at {summary.site!r}. "
        "It holds statistics, and no row.",
        f"Send {args.output} to the coordinator, who runs: dslda combine SUMMARY... --plan PLAN "
        "--model DIR",
    ]
    return Result({**fields, "output": args.output}, lines, notes)


def _summarize(spark: SparkSession, args: Namespace, plan: Plan) -> tuple[SiteSummary, list[str]]:
    schema = plan.schema()
    prepared = prepare(spark, args, schema, labelled=True, new_levels=False)
    table, found, encoding = prepared.table, prepared.found, prepared.encoding
    assert prepared.label is not None
    how = encoding.decimal, encoding.missing, "have the coordinator plan with that class, "
    label, _ = label_column(table, found, prepared.label, schema.labels, *how)
    table.frame = table.frame.select("*", label).where("label IS NOT NULL")

    # A column's gaps take this site's mean. Too few values would show in it, so they are left out.
    counts, means, scarce, features = [], [], [], []
    for feature, place in zip(encoding.features, prepared.places, strict=False):
        if feature.levels is None and place in found.columns:
            reading = found.columns[place].readings[encoding.decimal]
            enough = reading.fitted >= max(args.min_rows, 1)
            counts.append(reading.fitted * enough)
            means.append(reading.total / reading.fitted if enough else None)
            scarce += [] if enough else [feature.column]
            feature = replace(
                feature, mean=means[-1] if enough else plan.fills.get(feature.column, 0.0)
            )
        features.append(feature)
    if scarce:
        table.notes.append(
            f"{listing(scarce)}: fewer than {max(args.min_rows, 1)} values here, so none is used, "
            "and the other sites' mean stands in"
        )
    describe(spark, "summarizing")
    rows = encode(table, replace(encoding, features=features), ["label"], set(scarce))
    fields = plan.estimator.summarize(
        named(rows, encoding), args.name, plan.request, args.min_rows
    )._fields
    # The stand-in differs between round 1 and the later ones, and so would the fingerprint.
    fields["fingerprint"] = [] if scarce else fields["fingerprint"]
    columns = {"plan": plan.id, "valueCounts": counts, "valueMeans": means}
    return SiteSummary({**fields, **columns}), table.notes
