"""`dslda predict`."""

from argparse import Namespace

from pyspark.ml.functions import vector_to_array
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from pyspark_dslda._tables.cells import key
from pyspark_dslda._tables.encoder import encode
from pyspark_dslda._tables.files.output import check_output_path, is_text, write_output
from pyspark_dslda._tables.files.storage import Storage
from pyspark_dslda._tables.table import Table, positional
from pyspark_dslda.cli._inputs import prepare
from pyspark_dslda.cli._progress import describe
from pyspark_dslda.cli._results import Result
from pyspark_dslda.cli._saved import load


def predict(spark: SparkSession, args: Namespace) -> Result:
    check_output_path(Storage(spark), args.output, args.input, args.overwrite)
    saved = load(spark, args.model)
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
