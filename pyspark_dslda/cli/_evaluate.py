"""`dslda evaluate`."""

from argparse import Namespace
from typing import Any

from pyspark.sql import SparkSession

from pyspark_dslda._tables.encoder import encode
from pyspark_dslda._tables.labels import label_column
from pyspark_dslda.cli._inputs import prepare
from pyspark_dslda.cli._progress import describe
from pyspark_dslda.cli._results import Result, evaluation_result
from pyspark_dslda.cli._saved import SavedModel, load


def evaluate(spark: SparkSession, args: Namespace) -> Result:
    saved = load(spark, args.model)
    evaluation, notes = evaluate_input(spark, args, saved)
    return evaluation_result(evaluation, saved.labels, notes)


def evaluate_input(
    spark: SparkSession, args: Namespace, saved: SavedModel
) -> tuple[Any, list[str]]:
    prepared = prepare(spark, args, saved, labelled=True)
    table, encoding = prepared.table, prepared.encoding
    assert prepared.label is not None
    label, _ = label_column(
        table, prepared.found, prepared.label, saved.labels, encoding.decimal, encoding.missing
    )
    table.frame = table.frame.select("*", label).where("label IS NOT NULL")
    describe(spark, "evaluating")
    return saved.model.evaluate(encode(table, encoding, ["label"])), table.notes
