"""The pipeline stage that turns named columns into a feature vector."""

import json
import pickle
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, pairwise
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

from pyspark_dslda._tables.cells import is_missing, key, missing_numbers, parse_numbers, trimmed
from pyspark_dslda._tables.table import (
    Columns,
    Table,
    Texts,
    array_of,
    from_frame,
    is_plain,
    is_vector,
    positional,
)
from pyspark_dslda.spark._engine.wire import loads

FORMAT_VERSION = 2
FEATURES = "features"

#: Cells in one Arrow batch.
BATCH_CELLS = 2_000_000


@dataclass(frozen=True)
class Feature:
    """A numeric column with the mean that fills its gaps, or a column of categories."""

    column: str
    mean: float | None = None
    levels: list[str] | None = None


@dataclass(frozen=True)
class Encoding:
    features: list[Feature] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    decimal: str = "."
    #: The column that already holds the vectors, in place of `features`.
    vector: str | None = None
    #: The number that stands for a word among numbers. Version 1 has none.
    replacements: dict[str, float] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return [self.vector] if self.vector else [feature.column for feature in self.features]

    @property
    def names(self) -> list[str]:
        """The name of each entry of the vector."""
        names = []
        for feature in self.features:
            levels = feature.levels
            names += (
                [feature.column] if levels is None else [f"{feature.column}={v}" for v in levels]
            )
        return names

    @property
    def places(self) -> dict[str, list[int]]:
        """The entries of the vector that each column makes."""
        sizes = [1 if each.levels is None else len(each.levels) for each in self.features]
        spans = zip(self.features, pairwise(accumulate(sizes, initial=0)), strict=True)
        return {feature.column: list(range(*span)) for feature, span in spans}

    def to_json(self) -> str:
        features = [vars(feature) for feature in self.features]
        return json.dumps({"formatVersion": FORMAT_VERSION, **vars(self), "features": features})

    @classmethod
    def from_json(cls, text: str) -> "Encoding":
        fields = json.loads(text)
        if fields.pop("formatVersion") > FORMAT_VERSION:
            raise ValueError("this stage was saved by a newer pyspark-dslda; upgrade to use it")
        return cls([Feature(**feature) for feature in fields.pop("features")], **fields)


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
    """The SQL expressions `keep`, and then the feature vector. `ignored` columns count as gaps."""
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
    encoder = pickle.dumps(_BatchEncoder(encoding, np.array(is_typed), texts, ignored))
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
    encoder = loads(pickled)
    step = max(1, BATCH_CELLS // encoder.width)  # Dummies can make a batch far wider.
    for whole in batches:
        for start in range(0, whole.num_rows, step):
            batch = whole.slice(start, step)
            matrix = encoder.encode(batch.column("typed"), batch.column("texts"))
            offsets = np.arange(0, matrix.size + 1, encoder.width, dtype=np.int32)
            values = pa.ListArray.from_arrays(offsets, matrix.ravel())
            names = [*batch.schema.names[:-2], "values"]
            yield pa.RecordBatch.from_arrays([*batch.columns[:-2], values], names)


class _BatchEncoder:
    def __init__(
        self, encoding: Encoding, is_typed: np.ndarray, texts: Texts, ignored: Collection[str]
    ) -> None:
        self.encoding, self.is_typed, self.texts = replace(encoding, features=[]), is_typed, texts
        features, self.columns = encoding.features, encoding.columns
        self.ignored = np.array([feature.column in ignored for feature in features])
        sizes = [1 if feature.levels is None else len(feature.levels) for feature in features]
        self.width = sum(sizes)
        self.starts = np.cumsum([0, *sizes[:-1]])
        self.is_number = np.array([feature.levels is None for feature in features])
        self.means = np.array([feature.mean or 0.0 for feature in features])
        self.levels = [{key(text): i for i, text in enumerate(f.levels or [])} for f in features]

    def encode(self, typed: pa.Array, texts: pa.Array) -> np.ndarray:
        rows, missing = len(typed), self.encoding.missing
        as_text = np.flatnonzero(~self.is_typed)
        cells, shape = trimmed(self.texts.cells(texts)), (rows, len(as_text))
        numbers = np.empty((rows, len(self.is_typed)))
        given = typed.flatten().to_numpy(zero_copy_only=False)
        numbers[:, self.is_typed] = given.reshape(rows, int(self.is_typed.sum()))
        parsed = parse_numbers(cells, self.encoding.decimal, self.encoding.replacements).reshape(
            shape
        )
        absent = is_missing(cells, missing, np.isnan(parsed).ravel()).reshape(shape)
        # Infinity stands for a word from here on, so that one check refuses both.
        numbers[:, as_text] = np.where(absent, np.nan, np.where(np.isnan(parsed), np.inf, parsed))
        if len(bad := np.flatnonzero(np.isinf(numbers).any(axis=0) & self.is_number)):
            column = self.columns[bad[0]]
            raise ValueError(f"column {column!r} holds a value that is not a finite number")
        gaps = np.isnan(numbers) | np.isin(numbers, missing_numbers(missing)) | self.ignored
        matrix = np.zeros((rows, self.width))
        filled = np.where(gaps, self.means, numbers)
        matrix[:, self.starts[self.is_number]] = filled[:, self.is_number]

        for place in np.flatnonzero(~self.is_number[as_text]):
            feature = as_text[place]
            coded = cells.take(np.arange(place, len(cells), len(as_text))).dictionary_encode()
            known = [self.levels[feature].get(key(t), -1) for t in coded.dictionary.to_pylist()]
            level = np.array(known)[coded.indices.to_numpy()]
            seen = np.flatnonzero(level >= 0)
            matrix[seen, self.starts[feature] + level[seen]] = 1.0
        return matrix
