"""`dslda predict`."""

import json
from argparse import Namespace
from itertools import groupby

from pyspark.ml.functions import vector_to_array
from pyspark.sql import DataFrame, SparkSession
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
from pyspark_dslda.cli._saved import SavedModel, load
from pyspark_dslda.spark._scoring import PARTS


def predict(spark: SparkSession, args: Namespace) -> Result:
    check_output_path(Storage(spark), args.output, args.input, args.overwrite)
    check_apart(Storage(spark), args.output, args.labels)
    saved = load(spark, args.model, args.threshold)
    if args.explain:
        saved.model._scorer.known_means()  # Refuses an older model before the input is read.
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
    rows = encode(table, prepared.encoding, selected)
    scored = saved.model._transform(rows, keeps_parts=bool(args.explain))
    scored, reasons = _with_reasons(scored, saved, args.explain) if args.explain else (scored, {})

    added = ["prediction", *(f"probability_{name}" for name in classes), *reasons]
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
        *(
            f"{sql} AS c{len(names) + 1 + len(classes) + at}"
            for at, sql in enumerate(reasons.values())
        ),
    )
    describe(spark, "writing the predictions")
    output = Table(frame, [*names, *added], table.format, table.separator, packed=packed)
    write_output(spark, output, prepared.encoding.decimal, args.output, args.input, args.overwrite)
    count = prepared.found.rows
    fields = {"rows": count, "output": args.output, "columns": added}
    return Result(fields, [f"Wrote {count:,} predictions to {args.output}"], table.notes)


def _with_reasons(
    scored: DataFrame, saved: SavedModel, count: int
) -> tuple[DataFrame, dict[str, str]]:
    """With the columns ranked by their parts, and the SQL for each output column by its name."""
    owners = saved.model._scorer.names
    if not saved.encoding.vector:  # A category's dummies lie together, and add up to one part.
        column_of = [column for column, at in saved.encoding.places.items() for _ in at]
        owners = [column_of[j] for j in saved.model.selectedFeatures]
    spans, start = [], 1
    for name, members in groupby(owners):
        length = len(list(members))
        spans.append({"name": name, "start": start, "count": length})
        start += length
    listed = F.from_json(F.lit(json.dumps(spans)), "array<struct<name:string,start:int,count:int>>")
    part = f"aggregate(slice({PARTS}, s.start, s.count), 0D, (total, part) -> total + part)"
    parts = f"transform(spans, s -> named_struct('name', s.name, 'part', {part}))"
    ranked = f"array_sort({parts}, (a, b) -> int(signum(abs(b.part) - abs(a.part))))"
    scored = scored.withColumn("spans", listed).selectExpr(
        "*", f"explode(array({ranked})) AS ranked"
    )
    return scored, {
        f"{title}_{at + 1}": f"ranked[{at}].{field}"
        for at in range(min(count, len(spans)))
        for title, field in (("reason", "name"), ("part", "part"))
    }
