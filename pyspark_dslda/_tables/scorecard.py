"""The scan that counts a table's rows in the bins of its model's scorecard."""

from functools import partial
from typing import Any

import numpy as np

from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.table import Table, held_out
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._preprocessing.reader import FeatureReader, TableReader
from pyspark_dslda._summary.scorecard import Cells, card_of, cells_of, count_rows


def card_of_table(table: Table, reader: TableReader, model: AdditiveModel) -> list[dict[str, Any]]:
    """On the rows that `reader` gave the fit."""
    features = FeatureReader(table, model.inputs.only(model.in_use))
    own = TableReader(
        features, reader.label, 2, weight=reader.weight, has_held_out=reader.has_held_out
    )
    counts = table.rows.scan(own.columns, partial(_counts, own, cells_of(model)))
    return card_of(model, np.sum([each for part in counts for each in part], axis=0))


def _counts(reader: TableReader, cells: list[Cells], batches: Batches) -> list[np.ndarray]:
    counts: list[np.ndarray] = []
    for whole in batches:
        batch, labels = reader.labelled(whole, ~held_out(whole))
        if batch.num_rows:
            values, is_fitted = reader.features.values(batch)[0], reader.weights(batch) > 0
            counts = [
                sum(counts, count_rows(cells, values[is_fitted], labels[is_fitted].astype(int)))
            ]
    return counts
