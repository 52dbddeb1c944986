"""`dslda evaluate`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from pyspark.sql import SparkSession

from pyspark_dslda._tables.encoder import encode
from pyspark_dslda._tables.labels import label_column
from pyspark_dslda.cli._inputs import level_notes, prepare
from pyspark_dslda.cli._progress import describe
from pyspark_dslda.cli._results import Result, evaluation_result
from pyspark_dslda.cli._saved import SavedModel, load, lowest_hashes

_CHANCE_MATCHES = 0.2


def evaluate(spark: SparkSession, args: Namespace) -> Result:
    saved = load(spark, args.model, args.threshold)
    evaluation, notes = evaluate_input(spark, args, saved)
    return evaluation_result(evaluation, saved.labels, notes)


def evaluate_input(
    spark: SparkSession, args: Namespace, saved: SavedModel
) -> tuple[Any, list[str]]:
    prepared = prepare(spark, args, saved.schema, labelled=True)
    table, encoding = prepared.table, prepared.encoding
    assert prepared.label is not None
    label, _ = label_column(
        table,
        prepared.found,
        prepared.label,
        saved.labels,
        encoding.decimal,
        encoding.rules,
        dict(args.map_label),
    )
    table.notes += level_notes(prepared, saved.model)
    table.frame = table.frame.select("*", label).where("label IS NOT NULL")
    describe(spark, "evaluating")
    rows = encode(table, encoding, ["label"])
    evaluation = saved.model.evaluate(rows)
    if saved.row_hashes:
        share = len(lowest_hashes(rows, saved.row_hashes)) / len(saved.row_hashes)
        # A few matches may be rows that happen to repeat.
        if share > _CHANCE_MATCHES:
            evaluation = replace(evaluation, _training_share=share)
    if evaluation._training_share:
        table.notes.append("the input holds training rows, so the error is too low for new rows")
    return evaluation, table.notes
