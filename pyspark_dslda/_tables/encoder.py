"""The pipeline stage that turns named columns into a feature vector."""

import pickle
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.ml import Transformer
from pyspark.ml.functions import array_to_vector
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from pyspark_dslda._cells.encoding import BlockEncoder, Encoding
from pyspark_dslda._cells.names import Columns
from pyspark_dslda._tables.table import Table, array_of, from_frame, is_plain, is_vector, positional
from pyspark_dslda.spark._engine.wire import loads

FEATURES = "features"

#: Cells in one Arrow batch.
BATCH_CELLS = 2_000_000


class TableEncoder(Transformer, DefaultParamsReadable, DefaultParamsWritable):
    """The first stage of a model that `dslda train` saved. It adds the column `features`.

    Numeric columns may be typed or text, and a missing number becomes the training mean. Each
    category is one 0/1 feature; a missing or unseen category is all zeros.
    """

    # Saved metadata names the class by this path, which stays when files move.
    __module__ = "pyspark_dslda.cli"

    spec: Param[str] = Param(
        Params._dummy(), "spec", "the columns and their encoding, as JSON", TypeConverters.toString
    )

    def __init__(self, encoding: Encoding | None = None) -> None:
        super().__init__()
        if encoding is not None:
            self._set(spec=encoding.to_json())

    @property
    def encoding(self) -> Encoding:
        return Encoding.from_json(self.getOrDefault(self.spec))

    def _transform(self, dataset: DataFrame) -> DataFrame:
        table, encoding = from_frame(dataset, "table"), self.encoding
        if encoding.vector == FEATURES:
            return dataset
        if FEATURES in table.names:
            raise ValueError(f"the input already has a column {FEATURES!r}; rename it")
        encoded = encode(table, encoding, positional(len(table.names)))
        return named(encoded, encoding).toDF(*table.names, FEATURES)


def encode(
    table: Table, encoding: Encoding, keep: Sequence[str], ignored: Collection[str] = ()
) -> DataFrame:
    """The SQL expressions `keep`, and then the feature vector. `ignored` columns become 0."""
    places = Columns(table.names).find_all(encoding.columns, "the model needs it")
    for place in places:
        if not (is_vector if encoding.vector else is_plain)(table.types[place]):
            kind = table.types[place].simpleString()
            raise ValueError(f"column {table.names[place]!r} holds {kind}, unlike in training")
    if encoding.vector:
        return table.frame.selectExpr(*keep, f"{table.cell(places[0])} AS {FEATURES}")

    is_typed = [
        feature.levels is None and isinstance(table.types[place], T.NumericType)
        for feature, place in zip(encoding.features, places, strict=True)
    ]
    typed = [place for place, flag in zip(places, is_typed, strict=True) if flag]
    texts = table.texts([place for place, flag in zip(places, is_typed, strict=True) if not flag])
    packed = table.frame.selectExpr(
        *keep, f"{array_of(typed, 'double')} AS typed", f"{texts.sql} AS texts"
    )
    values = T.StructField("values", T.ArrayType(T.DoubleType()))
    schema = T.StructType([*packed.schema.fields[:-2], values])
    # As bytes, since Spark's own pickler is slow on many small objects.
    encoder = pickle.dumps((BlockEncoder(encoding, np.array(is_typed), ignored), texts))
    encoded = packed.mapInArrow(partial(_encode_partition, encoder), schema)
    sized = {"ml_attr": {"num_attrs": len(encoding.names)}}
    vector = array_to_vector(F.col("values")).alias(FEATURES, metadata=sized)
    return encoded.select("*", vector).drop("values")


def named(encoded: DataFrame, encoding: Encoding) -> DataFrame:
    """With the features' names as metadata. Thousands of them slow down every later step."""
    if encoding.vector:
        return encoded
    attributes = [{"idx": index, "name": name} for index, name in enumerate(encoding.names)]
    metadata: dict[str, Any] = {"attrs": {"numeric": attributes}, "num_attrs": len(attributes)}
    return encoded.withMetadata(FEATURES, {"ml_attr": metadata})


def _encode_partition(
    pickled: bytes, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    encoder, texts = loads(pickled)
    step = max(1, BATCH_CELLS // encoder.width)  # Dummies can make a batch far wider.
    for whole in batches:
        for start in range(0, whole.num_rows, step):
            batch = whole.slice(start, step)
            typed = batch.column("typed").flatten().to_numpy(zero_copy_only=False)
            typed = typed.reshape(batch.num_rows, len(typed) // batch.num_rows)
            matrix = encoder.encode(typed, texts.cells(batch.column("texts")))
            offsets = np.arange(0, matrix.size + 1, encoder.width, dtype=np.int32)
            values = pa.ListArray.from_arrays(offsets, matrix.ravel())
            names = [*batch.schema.names[:-2], "values"]
            yield pa.RecordBatch.from_arrays([*batch.columns[:-2], values], names)
