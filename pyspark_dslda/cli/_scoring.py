"""`dslda predict`, `evaluate` and `report`: the commands that use a saved model."""

from argparse import Namespace
from functools import partial
from typing import Any

from pyspark.ml.functions import vector_to_array
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from ._cells import key
from ._encoder import encode
from ._inputs import prepare
from ._labels import label_column
from ._output import check_apart, check_output_path, is_text, write_output
from ._progress import describe
from ._results import Result, evaluation_result
from ._saved import SavedModel, load
from ._storage import Storage, Target
from ._table import Table, positional


def predict(spark: SparkSession, args: Namespace) -> Result:
    check_output_path(Storage(spark), args.output, args.input, args.overwrite)
    saved = _load(spark, args)
    prepared = prepare(spark, args, saved, labelled=False)
    table, classes = prepared.table, saved.labels.classes
    kept = positional(len(table.names))
    scored = saved.model.transform(encode(table, prepared.encoding, kept))

    added = ["prediction", *(f"probability_{name}" for name in classes)]
    taken = {key(name) for name in table.names}
    while taken & {key(name) for name in added}:
        added = [f"dslda_{name}" for name in added]
    label = F.array(*map(F.lit, classes))[F.col("prediction").cast("int")]
    if not is_text(args.output):
        label = label.cast(saved.labels.type)
    frame = scored.select(
        "*", label.alias("predicted"), vector_to_array(F.col("probability")).alias("shares")
    ).selectExpr(
        *kept,
        f"predicted AS c{len(kept)}",
        *(f"shares[{index}] AS c{len(kept) + 1 + index}" for index in range(len(classes))),
    )
    describe(spark, "writing the predictions")
    output = Table(frame, [*table.names, *added], table.format, table.separator)
    write_output(spark, output, prepared.encoding.decimal, args.output, args.input, args.overwrite)
    rows = prepared.found.rows
    fields = {"rows": rows, "output": args.output, "columns": added}
    return Result(fields, [f"Wrote {rows:,} predictions to {args.output}"], table.notes)


def evaluate(spark: SparkSession, args: Namespace) -> Result:
    saved = _load(spark, args)
    evaluation, notes = _evaluate(spark, args, saved)
    return evaluation_result(evaluation, saved.labels, notes)


def report(spark: SparkSession, args: Namespace) -> Result:
    from pyspark_dslda.report import render_report

    storage = Storage(spark)
    check_apart(storage, args.output, args.input)
    check = partial(storage.check_target, args.output, args.overwrite, Target("report"))
    check()
    saved = _load(spark, args)
    evaluation, notes = _evaluate(spark, args, saved) if args.input else (None, [])
    page = render_report(saved.model, evaluation, title=f"Predicting {saved.labels.column}")
    with storage.replacing(args.output, check) as fresh:
        storage.write(fresh, page.encode())
    return Result({"output": args.output}, [f"Wrote the report to {args.output}"], notes)


def _load(spark: SparkSession, args: Namespace) -> SavedModel:
    describe(spark, "loading the model")
    return load(spark, args.model)


def _evaluate(spark: SparkSession, args: Namespace, saved: SavedModel) -> tuple[Any, list[str]]:
    prepared = prepare(spark, args, saved, labelled=True)
    table, encoding = prepared.table, prepared.encoding
    assert prepared.label is not None
    label, _ = label_column(
        table, prepared.found, prepared.label, saved.labels, encoding.decimal, encoding.missing
    )
    table.frame = table.frame.select("*", label).where("label IS NOT NULL")
    describe(spark, "evaluating")
    return saved.model.evaluate(encode(table, encoding, ["label"])), table.notes
