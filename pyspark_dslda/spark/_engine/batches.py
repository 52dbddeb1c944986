"""From Arrow batches to checked NumPy rows, on the worker."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse

from pyspark_dslda._messages import Message
from pyspark_dslda.core._errors import Refusal, ragged
from pyspark_dslda.core._fitting.screening import check_width
from pyspark_dslda.core._moments.rows import BLOCK_ENTRIES, Rows
from pyspark_dslda.core._scans.runner import Batch, Census, check_values, checksum, row_sums


@dataclass(frozen=True)
class BatchReader:
    """Reads the columns that `_columns.training_columns` selects."""

    skip_invalid: bool
    max_features: int
    is_screened: bool
    picked: bool = False  # Dense rows come with only some of their features.

    def check_width(self, d: int) -> None:
        check_width(d, self.max_features, self.is_screened)

    def read(self, batches: Iterable[pa.RecordBatch], census: Census) -> Iterator[Batch]:
        for whole in batches:
            # Slices are free, and keep every later copy small.
            entries = len(whole["values"].values)
            step = max(1, -(-whole.num_rows // max(1, round(entries / BLOCK_ENTRIES))))
            for start in range(0, whole.num_rows, step):
                batch = self._read(whole.slice(start, step), census)
                if batch and len(batch.rows):
                    yield batch

    def _read(self, batch: pa.RecordBatch, census: Census) -> Batch | None:
        names = batch.schema.names
        for name in (name for name in ("values", "site", "group") if name in names):
            if batch[name].null_count:
                present = batch[name].is_valid()
                self._invalid(
                    "features" if name == "values" else name, batch[name].null_count, census
                )
                batch = batch.filter(present)
        if not batch.num_rows:
            return None

        x, labels = self._features(batch, census), _numbers(batch["label"])
        weights = _numbers(batch["weight"]) if "weight" in names else np.ones(len(labels))
        keep = np.ones(len(labels), dtype=bool)
        sums = row_sums(x)
        for name, values in (("features", sums), ("label", labels), ("weight", weights)):
            self._invalid(name, int(np.sum(keep & ~np.isfinite(values))), census)
            keep &= np.isfinite(values)
        check_values(labels[keep], weights[keep])

        keep &= weights != 0
        which = slice(None) if keep.all() else keep
        rows = Rows(x[which], labels[which].astype(np.int64), weights[which])
        sites, folds, groups = (
            _numbers(batch[name])[which] if name in names else None
            for name in ("site", "fold", "group")
        )
        census.class_rows.update(
            {k: n for k, n in enumerate(np.bincount(rows.labels).tolist()) if n}
        )
        census.checksum += np.nan if self.picked else checksum(rows, sums[which])
        return Batch(rows, sites, folds, groups)

    def _invalid(self, column: str, count: int, census: Census) -> None:
        if count and not self.skip_invalid:
            raise Refusal(
                Message(
                    "The {column} column holds null, NaN or infinity. Fill those values, or set "
                    "{@handleInvalid='skip'} to leave their rows out.",
                    column=column,
                )
            )
        census.skipped += count

    def _features(self, batch: pa.RecordBatch, census: Census) -> np.ndarray | sparse.csr_matrix:
        values = _numbers(batch["values"].flatten())
        lengths = np.diff(_numbers(batch["values"].offsets))
        is_vector = "size" in batch.schema.names
        sizes = _numbers(batch["size"]) if is_vector else np.full(len(lengths), -1)
        dense = sizes < 0
        widths = np.where(dense, lengths, sizes)
        d = int(widths.max())
        if widths.min() != d:
            raise ragged(widths.min(), d)
        if d == 0:
            raise Refusal("The feature vectors are empty. Give each row at least one feature.")
        self.check_width(d)
        census.check_width(d)
        if dense.all():
            return values.reshape(-1, d)
        from_dense = np.repeat(dense, lengths)
        indices = np.empty(len(values), dtype=np.int32)
        indices[from_dense] = np.tile(np.arange(d), dense.sum())
        indices[~from_dense] = _numbers(batch["indices"].flatten())
        starts = np.append(0, np.cumsum(lengths))
        return sparse.csr_matrix((values, indices, starts), shape=(len(lengths), d))


def _numbers(array: pa.Array) -> np.ndarray:
    """A view where it can be; null becomes NaN."""
    return array.to_numpy(zero_copy_only=False)
