"""`dslda report`."""

from argparse import Namespace
from functools import partial

from pyspark.sql import SparkSession

from pyspark_dslda._tables.files.output import check_apart
from pyspark_dslda._tables.files.storage import Storage, Target
from pyspark_dslda.cli._evaluate import evaluate_input
from pyspark_dslda.cli._results import Result
from pyspark_dslda.cli._saved import load


def report(spark: SparkSession, args: Namespace) -> Result:
    from pyspark_dslda.report import render_report  # Only this command needs matplotlib.

    storage = Storage(spark)
    for source in (args.input, args.labels):
        check_apart(storage, args.output, source)
    check = partial(storage.check_target, args.output, args.overwrite, Target("report"))
    check()
    saved = load(spark, args.model, args.threshold)
    evaluation, notes = evaluate_input(spark, args, saved) if args.input else (None, [])
    page = render_report(saved.model, evaluation, title=f"Predicting {saved.labels.column}")
    with storage.replacing(args.output, check) as fresh:
        storage.write(fresh, page.encode())
    return Result({"output": args.output}, [f"Wrote the report to {args.output}"], notes)
