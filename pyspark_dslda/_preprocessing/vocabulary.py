"""One scan for the words of a table's texts."""

from collections.abc import Sequence
from functools import partial
from itertools import chain

import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.words import words_in
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.table import HELD_OUT, Cells, Table, held_out
from pyspark_dslda._preprocessing.profile import MAX_LEVELS

_COUNTED = 10 * MAX_LEVELS  # Beyond so many words, a partition forgets its rarest.


def vocabularies(table: Table, columns: Sequence[int], min_rows: int) -> dict[int, list[str]]:
    """For each column, the commonest of the words that `min_rows` of the fitted rows have."""
    cells, found = table.cells(columns), {}
    needed = [*cells.columns, *{HELD_OUT} & {*table.extra_columns}]
    parts = table.rows.scan(needed, partial(_count, cells)) if columns else []
    for at, *own in zip(columns, *parts, strict=True):
        rows = _merged([*chain(*own)])
        found[at] = sorted(rows[rows >= min_rows].sort_index().nlargest(MAX_LEVELS).index)
    return found


def _count(cells: Cells, batches: Batches) -> list[list[pd.Series]]:
    found = [list[pd.Series]() for _ in cells.indices]
    for batch in batches:
        texts = cells.texts(batch)
        for at, parts in enumerate(found):
            matrix, words = words_in(texts.column(at).filter(pa.array(~held_out(batch))))
            parts.append(pd.Series(matrix.getnnz(axis=0), words.to_pandas()))
            if sum(map(len, parts)) > 2 * _COUNTED:
                parts[:] = [_merged(parts).nlargest(_COUNTED)]
    return found


def _merged(parts: list[pd.Series]) -> pd.Series:
    return pd.concat(parts).groupby(level=0, sort=False).sum()
