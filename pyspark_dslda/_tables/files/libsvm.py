"""LIBSVM files. Spark's reader counts from 1, where scikit-learn and XGBoost count from 0."""

from functools import partial
from typing import Any

from pyspark.ml.linalg import Vectors, VectorUDT
from pyspark.sql import DataFrameReader
from pyspark.sql import functions as F

from pyspark_dslda._tables.table import ReadOptions, Table, from_frame
from pyspark_dslda.spark._persistence import literal


def read_libsvm(reader: DataFrameReader, files: list[str], options: ReadOptions) -> Table:
    paths = [*map(literal, files)]
    lines = reader.text(paths).select(
        F.expr("trim(regexp_replace(value, '#.*', ''))").alias("line")
    )
    has_zero = not lines.where(F.col("line").rlike(r"\s0:")).isEmpty()
    if has_zero and options.zero_based is False:
        raise ValueError(
            "the input counts its features from 0, and the training file from 1; write it so"
        )
    if not has_zero and not options.zero_based:
        if options.vector_size:
            reader = reader.option("numFeatures", options.vector_size)
        return from_frame(reader.format("libsvm").load(paths), "libsvm")

    last = F.regexp_extract("line", r"(\d+):\S+$", 1)
    found = lines.where(last != "").agg(F.max(last.cast("int"))).collect()[0][0]
    width = options.vector_size or (found or 0) + 1
    vectors = F.udf(partial(_vector, width), VectorUDT(), useArrow=False)("line")  # type: ignore[call-overload]
    about: dict[str, Any] = {"numFeatures": width}
    frame = lines.where("line != ''").select(
        F.regexp_extract("line", r"^\S+", 0).cast("double").alias("label"),
        vectors.alias("features", metadata=about),
    )
    table = from_frame(frame, "libsvm")
    table.zero_based = True
    return table


def _vector(width: int, line: str) -> Any:
    try:
        pairs = (cell.split(":") for cell in line.split()[1:])
        return Vectors.sparse(width, {int(index): float(value) for index, value in pairs})
    except (ValueError, AssertionError):
        raise ValueError(f"the line {line[:60]!r} is not LABEL INDEX:VALUE ...; mend it") from None
