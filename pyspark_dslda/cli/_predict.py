"""`dslda predict`."""

from argparse import Namespace

from pyspark.ml.functions import vector_to_array
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from pyspark_dslda._cells.names import Columns
from pyspark_dslda._cells.text import key
from pyspark_dslda._tables.encoder import encode
from pyspark_dslda._tables.files.output import check_apart, check_output_path, is_text, write_output
from pyspark_dslda._tables.files.storage import Storage
from pyspark_dslda._tables.table import Table, positional
from pyspark_dslda.cli._inputs import level_notes, prepare
from pyspark_dslda.cli._progress import describe
from pyspark_dslda.cli._results import Result
from pyspark_dslda.cli._saved import load


def predict(spark: SparkSession, args: Namespace) -> Result:
    check_output_path(Storage(spark), args.output, args.input, args.overwrite)
    check_apart(Storage(spark), args.output, args.labels)
    saved = load(spark, args.model)
    prepared = prepare(spark, args, saved.schema, labelled=False)
    table, classes = prepared.table, saved.labels.classes
    table.notes += level_notes(prepared, saved.model)
    names = [table.renamed.get(index, name) for index, name in enumerate(table.names)]
    kept, selected, packed = table.own_columns, table.own_columns, table.packed
    if args.transpose:  # Only the samples' names and descriptions, and not every gene.
        labelled = Columns(table.names).get(saved.labels.column)
        shown = sorted({*table.annotations, labelled or 0})
        names, kept, packed = [names[index] for index in shown], positional(len(shown)), 0
        selected = [
            f"{table.cell(index)} AS {name}" for index, name in zip(shown, kept, strict=True)
        ]
    scored = saved.model.transform(encode(table, prepared.encoding, selected))

    added = ["prediction", *(f"probability_{name}" for name in classes)]
    taken = {key(name) for name in names}
    while taken & {key(name) for name in added}:
        added = [f"dslda_{name}" for name in added]
    label = F.array(*map(F.lit, classes))[F.col("prediction").cast("int")]
    if not is_text(args.output):
        label = label.cast(saved.labels.type)
    frame = scored.select(
        "*", label.alias("predicted"), vector_to_array(F.col("probability")).alias("shares")
    ).selectExpr(
        *kept,
        f"predicted AS c{len(names)}",
        *(f"shares[{index}] AS c{len(names) + 1 + index}" for index in range(len(classes))),
    )
    describe(spark, "writing the predictions")
    output = Table(frame, [*names, *added], table.format, table.separator, packed=packed)
    write_output(spark, output, prepared.encoding.decimal, args.output, args.input, args.overwrite)
    rows = prepared.found.rows
    fields = {"rows": rows, "output": args.output, "columns": added}
    return Result(fields, [f"Wrote {rows:,} predictions to {args.output}"], table.notes)
