"""One scan that counts the rows of some columns' values in each class."""

from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.text import is_missing, trimmed
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.table import HELD_OUT, Cells, held_out
from pyspark_dslda._preprocessing.labels import LabelReader
from pyspark_dslda._preprocessing.readings import Draft

_COUNTED = 2**16  # Of more values, those with the lowest hashes stand for all.


def class_counts(
    draft: Draft, label: LabelReader, columns: Sequence[int], most_rows: float = np.inf
) -> dict[int, pd.DataFrame]:
    """For each column: (values, classes) rows, by trimmed text, with "" for every gap.

    It counts those that are to be fitted among about the first `most_rows` of each partition.
    """
    table, cells = draft.table, draft.table.cells(columns)
    needed = [*cells.columns, *label.columns, *{HELD_OUT} & {*table.extra_columns}]
    parts = table.rows.scan(needed, partial(_count, cells, label, most_rows)) if columns else []
    found, classes = {}, range(len(label.labels.classes))
    for at, *own in zip(columns, *parts, strict=True):
        counts = _merged([*chain(*own)])
        is_gap = is_missing(
            pa.array(counts["text"].to_numpy(object), pa.string()),
            draft.rules.reading_of(draft.name(at))[0],
        )
        rows = counts.groupby([counts["text"].mask(is_gap, ""), "label"])["rows"].sum()
        found[at] = rows.unstack(fill_value=0).reindex(columns=classes, fill_value=0)
    return found


def _count(
    cells: Cells, label: LabelReader, most_rows: float, batches: Batches
) -> list[list[pd.DataFrame]]:
    found, classes = [list[pd.DataFrame]() for _ in cells.indices], len(label.labels.classes)
    for batch in batches:
        (texts, codes), labels = cells.texts(batch), label(batch)
        is_fitted, texts = ~np.isnan(labels) & ~held_out(batch), trimmed(texts)
        for parts, own in zip(found, codes[is_fitted].T, strict=True):
            pairs, rows = np.unique(
                own * classes + labels[is_fitted].astype(int), return_counts=True
            )
            names = texts.take(pairs // classes).to_numpy(zero_copy_only=False)
            parts.append(pd.DataFrame({"text": names, "label": pairs % classes, "rows": rows}))
            if sum(map(len, parts[1:])) > 4 * _COUNTED:
                parts[:] = [_merged(parts)]
        if (most_rows := most_rows - batch.num_rows) <= 0:
            break
    return found


def _merged(parts: list[pd.DataFrame]) -> pd.DataFrame:
    counts = pd.concat(parts).groupby(["text", "label"], as_index=False, sort=False).sum()
    hashes = pd.util.hash_array(counts["text"].to_numpy(object))
    return counts[hashes <= np.unique(hashes)[:_COUNTED].max(initial=0)]
