"""From batches of a table's rows to features, and to the rows of a fit."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.arrays import as_matrix, is_vector, type_name, vector_sizes
from pyspark_dslda._cells.encoding import CellReader, Encoding, Feature
from pyspark_dslda._cells.names import Columns
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.table import HELD_OUT, Table, held_out
from pyspark_dslda._messages import Message
from pyspark_dslda._model.additive import wrong_width
from pyspark_dslda._model.basis import Basis
from pyspark_dslda._preprocessing.groups import Groups
from pyspark_dslda._preprocessing.labels import LabelReader, Sites
from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Batch, Census, check_values, checksum, row_sums


class FeatureReader:
    """`width` is needed only for a column of vectors."""

    def __init__(self, table: Table, encoding: Encoding, width: int = 0) -> None:
        places = Columns(table.names).find_all(encoding.columns, "the model needs it")
        types = [table.types[place] for place in places]
        self.columns, self.width, self._cells = table.cells(places).columns, width, None
        if not encoding.vector:
            self._cells, self._basis = CellReader(encoding, types), Basis.offered_by(encoding)
            self._typed, self._texts = (
                table.cells(np.array(places, int)[which].tolist())
                for which in (self._cells.is_typed, ~self._cells.is_typed)
            )
            self.width = self._basis.width
        elif not is_vector(types[0]):
            raise ValueError(
                f"column {encoding.vector!r} holds {type_name(types[0])}, unlike in training"
            )

    @classmethod
    def of_number(cls, table: Table, index: int, like: Encoding) -> "FeatureReader":
        return cls(table, replace(like, features=[Feature(table.names[index])], vector=None))

    def number(self, batch: pa.RecordBatch) -> np.ndarray:
        """(rows,), of one column such as the weights, with NaN for a gap."""
        return self.values(batch)[0][:, 0]

    def __call__(self, batch: pa.RecordBatch) -> tuple[Any, np.ndarray]:
        """The (rows, width) array or CSR matrix, and which rows have a null for a vector."""
        values, is_null = self.values(batch)
        return self._basis(values) if self._cells else values, is_null

    def values(self, batch: pa.RecordBatch) -> tuple[Any, np.ndarray]:
        """Likewise, but with one value for each column, as a model's terms take them."""
        if self._cells:
            try:
                x = self._cells.read(self._typed.numbers(batch), self._texts.texts(batch))
            except ValueError as error:
                raise Refusal(*error.args) from None
            return x, np.zeros(batch.num_rows, bool)
        vectors = batch.column(self.columns[0])
        for size in {*vector_sizes(vectors).unique().to_pylist()} - {None, self.width}:
            raise Refusal(wrong_width(self.width, f"rows of {size}"))
        return as_matrix(vectors, self.width), vectors.is_null().to_numpy(zero_copy_only=False)


def vector_width(table: Table, index: int) -> int:
    """As the column declares it, or else as its first vector has it; 0 if there is none."""
    if declared := table.metadata.get(index, {}).get("ml_attr", {}).get("num_attrs"):
        return declared
    sizes = table.rows.scan([f"c{index}"], partial(_first_size, f"c{index}"))
    return next(filter(None, sizes), 0)


def _first_size(column: str, batches: Batches) -> int:
    sizes = (size for batch in batches for size in vector_sizes(batch.column(column)).drop_null())
    return next((size.as_py() for size in sizes), 0)


@dataclass
class TableReader:
    """Gives the labelled rows that are not held out. A `site` that is text is that of every row."""

    features: FeatureReader
    label: LabelReader
    site: Sites | str | None = None
    group: Groups | Sites | None = None
    weight: FeatureReader | None = None
    fold: Any = None  # a `FeatureReader` of the user's folds, or `Periods`
    skips_invalid: bool = False
    has_held_out: bool = False
    keeps_gaps: bool = False  # A feature may be NaN.

    def __post_init__(self) -> None:
        self.width, self.classes = self.features.width, len(self.label.labels.classes)
        parts = self.features, self.label, self.site, self.group, self.weight, self.fold
        names = [name for part in parts for name in getattr(part, "columns", ())]
        self.columns = [*dict.fromkeys(names), *[HELD_OUT] * self.has_held_out]

    def labelled(self, batch: pa.RecordBatch) -> tuple[Any, np.ndarray]:
        """Those rows, and their labels."""
        labels = self.label(batch)
        keep = ~np.isnan(labels) & ~held_out(batch)
        return (batch, labels) if keep.all() else (batch.filter(pa.array(keep)), labels[keep])

    def weights(self, batch: pa.RecordBatch) -> np.ndarray:
        return self.weight.number(batch) if self.weight else np.ones(batch.num_rows)

    def read(self, batches: Batches, census: Census) -> Iterator[Batch]:
        for batch, labels in map(self.labelled, batches):
            if batch.num_rows and len((rows := self._read(batch, labels, census)).rows):
                yield rows

    def _read(self, batch: pa.RecordBatch, labels: np.ndarray, census: Census) -> Batch:
        (x, is_null), weights = self.features(batch), self.weights(batch)
        sums = row_sums(_without_nan(x) if self.keeps_gaps else x)
        groups = self.group(batch) if self.group else None
        faults = {"features": is_null | ~np.isfinite(sums), "weight": np.isnan(weights)}
        faults |= {} if groups is None else {"group": pd.isna(groups)}
        for name in (name for name in faults if faults[name].any() and not self.skips_invalid):
            text = (
                "The {name} column has a missing value, or infinity. Fill those values, or set "
                "{@handleInvalid='skip'} to leave their rows out."
            )
            raise Refusal(Message(text, name=name))
        keep = ~np.any([*faults.values()], axis=0)
        census.skipped += int(np.sum(~keep))
        check_values(labels[keep], weights[keep])

        keep &= weights != 0
        site: Any = self.site
        sites = np.full(len(keep), site, object) if isinstance(site, str) else site and site(batch)
        folds = self.fold and self.fold.number(batch)
        groups = None if groups is None else np.where(faults["group"], "", groups)
        made = Batch(Rows(x, labels.astype(np.int64), weights), sites, folds, groups)
        made = made if keep.all() else made[keep]
        census.check_width(self.width)
        census.class_rows += Counter(dict(enumerate(np.bincount(made.rows.labels).tolist())))
        census.checksum += checksum(made.rows, sums[keep])
        return made


def _without_nan(x: Any) -> Any:
    x = x.copy()
    values = x if isinstance(x, np.ndarray) else x.data
    values[np.isnan(values)] = 0
    return x
