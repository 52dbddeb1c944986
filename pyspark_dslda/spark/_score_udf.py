"""A model's scores from Python workers, by a scalar UDF on Arrow batches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import NumericType, StructField
from scipy import sparse

from pyspark_dslda._cells.arrays import as_numbers
from pyspark_dslda._cells.encoding import CellReader, Encoding
from pyspark_dslda._model.additive import AdditiveModel, wrong_width
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda.spark import _columns

_OfValues = Callable[[np.ndarray], pa.Array]
_MOST_GATHERED = 2000  # entries that the JVM picks out of a dense vector; more are slow to plan


@dataclass(frozen=True)
class Outputs:
    """Side by side: a row's scores, any discriminant coordinates, and any contributions."""

    model: AdditiveModel
    axes: np.ndarray | None
    shifts: Sequence[float] | None  # for the contributions

    @classmethod
    def of(cls, model: FittedModel, projects: bool = False, explains: bool = False) -> "Outputs":
        if explains:
            model.check_means()
        axes, shifts = model.axes if projects else None, model.shifts if explains else None
        return cls(model.for_scoring(), axes, shifts)

    @property
    def has_more(self) -> bool:
        """Than the scores."""
        return self.axes is not None or self.shifts is not None

    def __call__(self, values: Any, is_null: Any = False) -> pa.Array:
        """Arrays, which are NaN for a row that cannot be scored."""
        parts = [self.model.scores(values)]
        with np.errstate(invalid="ignore"):
            if self.axes is not None:
                parts.append(self.model.basis(values) @ self.axes[:, 1:].T + self.axes[:, 0])
            if self.shifts is not None:
                parts.append(self.model.contributions(values, self.shifts))
        matrix = np.hstack(parts)
        matrix[is_null] = np.nan
        return as_lists(matrix)


def as_lists(matrix: np.ndarray) -> pa.Array:
    starts = np.arange(len(matrix) + 1, dtype=np.int32) * matrix.shape[1]
    return pa.ListArray.from_arrays(starts, matrix.ravel())


def arrow_udf(function: Callable[..., pa.Array], kind: str, arguments: Sequence[Column]) -> Column:
    """`function` takes and gives Arrow arrays. Before Spark 4.1 they go by way of pandas."""

    def on_arrow(*columns: pa.Array) -> pa.Array:
        return function(*columns)

    def on_pandas(*columns: pd.Series) -> pd.Series:
        return function(*map(_from_pandas, columns)).to_pandas()

    functions: Any = F  # Its overloads have no variant that goes by type hints.
    if hasattr(F, "arrow_udf"):
        return functions.arrow_udf(on_arrow, kind)(*arguments)
    return functions.pandas_udf(on_pandas, kind)(*arguments)


def _from_pandas(column: pd.Series) -> pa.Array:
    cells = pa.array(column)
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def as_cells(field: StructField, is_number: bool) -> Column:
    """As doubles or text, which reach a worker unchanged in every version of Spark."""
    is_typed = is_number and isinstance(field.dataType, NumericType)
    return _columns.column(field).cast("double" if is_typed else "string")


def of_columns(outputs: _OfValues, encoding: Encoding, fields: Sequence[StructField]) -> Column:
    """For a raw table. `fields` are the columns of the `encoding`."""
    pairs = zip(fields, encoding.features, strict=True)
    cells = [as_cells(field, feature.levels is None) for field, feature in pairs]
    function = partial(_score_columns, outputs, encoding)
    return arrow_udf(function, "array<double>", cells or [F.lit(0)])


def _score_columns(outputs: _OfValues, encoding: Encoding, *columns: pa.Array) -> pa.Array:
    rows, columns = len(columns[0]), columns[: len(encoding.features)]
    reader = CellReader(encoding, [column.type for column in columns])
    return outputs(reader.read_arrays(columns, rows))


def of_vectors(outputs: Outputs, vector: str) -> Column:
    """`vector` is a column as `_scoring` unwraps it. Of dense rows, only the entries in use go."""
    in_use, d = outputs.model.in_use, outputs.model.features.width
    values, sent = f"{vector}.values", np.arange(d)
    if 0 < len(in_use) <= min(_MOST_GATHERED, d * 3 // 4):
        picked, sent = ", ".join(f"get({values}, {j})" for j in in_use), in_use
        values = f"IF({vector}.type = 1, array({picked}), {values})"
    # A run of null lists takes Arrow's writer quadratic time.
    parts = [f"coalesce({each}, array())" for each in (f"{vector}.indices", values)]
    size = f"CASE WHEN {vector}.values IS NOT NULL THEN {size_of(vector)} END"
    function = partial(_score_vectors, outputs, sent)
    return arrow_udf(function, "array<double>", [*map(F.expr, [size, *parts])])


def size_of(vector: str) -> str:
    return f"coalesce({vector}.size, size({vector}.values))"


def _score_vectors(
    outputs: Outputs, sent: np.ndarray, sizes: pa.Array, indices: pa.Array, values: pa.Array
) -> pa.Array:
    """A dense row has no indices, and the values of the entries `sent`."""
    model, d = outputs.model, outputs.model.features.width
    if {*sizes.unique().to_pylist()} - {None, d}:
        raise ValueError(wrong_width(d, "rows of another length"))
    numbers, lengths = as_numbers(values.flatten()), pc.list_value_length(values).to_numpy()
    is_dense = lengths > pc.list_value_length(indices).to_numpy()
    if is_dense.all():
        x = numbers.reshape(len(sizes), len(sent))
        x = model.select(x) if len(sent) == d else x
    else:
        places, of_dense = np.empty(len(numbers), np.int32), np.repeat(is_dense, lengths)
        places[of_dense] = np.tile(sent, is_dense.sum())
        places[~of_dense] = indices.flatten().to_numpy(zero_copy_only=False)
        rows = numbers, places, np.append(0, lengths.cumsum())
        x = model.select(sparse.csr_matrix(rows, (len(sizes), d)))
    return outputs(x, sizes.is_null().to_numpy(zero_copy_only=False))
