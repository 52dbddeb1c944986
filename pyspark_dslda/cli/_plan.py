"""`dslda plan`."""

import shlex
from argparse import Namespace

from pyspark.sql import SparkSession

from pyspark_dslda._cells.names import listing
from pyspark_dslda._sites.study import study_settings
from pyspark_dslda._tables.files.storage import Storage
from pyspark_dslda.cli._exchange import Plan, check_output, write
from pyspark_dslda.cli._inspect import column_lines
from pyspark_dslda.cli._results import Result
from pyspark_dslda.cli._saved import Schema
from pyspark_dslda.cli._train import estimator_of, read_training_data
from pyspark_dslda.core._settings.features import Features, with_indices
from pyspark_dslda.spark import _columns


def plan(spark: SparkSession, args: Namespace) -> Result:
    estimator, storage = estimator_of(args), Storage(spark)
    study_settings(estimator._settings())
    if args.holdout:
        raise ValueError(
            "--holdout does not apply: a site holds rows out itself, and runs `evaluate`"
        )
    check_output(storage, args.output, [args.input, args.labels], args)
    data = read_training_data(spark, args, estimator.getOrDefault("maxFeatures"))
    width = _columns.width(data.frame, data.frame.schema["features"]) or 0
    # The sites would meet any conflict among the Params only after the plan has been sent.
    settings = study_settings(estimator.setParams(**data.params)._settings())
    with_indices(settings, Features(data.encoding.names or "features", width))
    params = {p.name: estimator.getOrDefault(p) for p in estimator.params if estimator.isSet(p)}
    params.pop("siteCol", None)
    made = Plan.of(Schema(data.encoding, data.labels, data.table, width), params)
    write(storage, made, args.output, args)

    lines = ["The plan holds these names, types and levels, and nothing else of the example:", ""]
    lines += column_lines(made)
    lines += ["", f"Send {args.output} to every site. {site_command(args.output, 1)}"]
    shown = {key: made._fields[key] for key in ("label", "features", "vector", "columns", "params")}
    notes = [note for note in data.notes if "missing value(s)" not in note]
    notes += [
        f"column {column!r}: only one row of the example has {listing(levels)}. If it is a real "
        "person's, the plan gives it away; make the example up, or pass "
        f"--drop {shlex.quote(column)}"
        for column, levels in data.lone_levels.items()
        if levels
    ]
    return Result({"plan": args.output, **shown}, lines, notes)


def site_command(path: str, number: int) -> str:
    name = path.rpartition("/")[2]
    return f"Each runs: dslda site INPUT --plan {name} --name NAME --output NAME-{number}.json"
