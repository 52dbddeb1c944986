"""The pipeline stage that turns named columns into a feature vector."""

from collections.abc import Sequence
from dataclasses import replace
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
from scipy import sparse

from pyspark_dslda._cells.encoding import Encoding
from pyspark_dslda._cells.names import Columns
from pyspark_dslda._tables.reader import FeatureReader
from pyspark_dslda._tables.table import Table
from pyspark_dslda.spark._tables.rows import SparkRows, from_frame

FEATURES = "features"
NUMBERS = pa.list_(pa.float64())


class TableEncoder(Transformer, DefaultParamsReadable, DefaultParamsWritable):
    """The first stage of a saved `TableLDAModel`. It adds the column `features`.

    It is there for `PipelineModel.load`. `TableLDAModel` scores without it, and faster.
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
        reader = FeatureReader(table, encoding)
        if encoding.vector:
            place = Columns(table.names).find(encoding.vector, "the model needs it")
            return frame_of(table).selectExpr("*", f"c{place} AS v").toDF(*table.names, FEATURES)
        names = [{"idx": index, "name": name} for index, name in enumerate(encoding.names)]
        assert isinstance(table.rows, SparkRows)
        table.rows = replace(table.rows, width=reader.width)
        encoded = table.extended(partial(_dense, reader), [(FEATURES, NUMBERS)])
        return named_frame(
            encoded, {FEATURES: {"attrs": {"numeric": names}, "num_attrs": len(names)}}
        )


def frame_of(table: Table) -> DataFrame:
    assert isinstance(table.rows, SparkRows)
    return table.rows.frame


def named_frame(table: Table, attributes: dict[str, dict[str, Any]]) -> DataFrame:
    """The columns that have `attributes` get them as ML metadata; and if lists, become vectors."""
    places, columns = {name: at for at, name in enumerate(table.names)}, {}
    for name, about in attributes.items():
        own = F.col(column := f"c{places[name]}")
        own = array_to_vector(own) if table.types[places[name]] == NUMBERS else own
        columns[column] = own, {"ml_attr": about}
    frame = frame_of(table).withColumns({name: own for name, (own, _) in columns.items()})
    for name, (_, metadata) in columns.items():
        frame = frame.withMetadata(name, metadata)
    return frame.toDF(*table.names)


def as_lists(matrix: np.ndarray) -> pa.Array:
    starts = np.arange(len(matrix) + 1, dtype=np.int32) * matrix.shape[1]
    return pa.ListArray.from_arrays(starts, matrix.ravel())


def _dense(reader: FeatureReader, batch: pa.RecordBatch) -> Sequence[pa.Array]:
    x, _ = reader(batch)
    return [as_lists(x.toarray() if sparse.issparse(x) else x)]
