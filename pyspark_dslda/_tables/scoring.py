"""A fitted model on a table's rows: their scores, and the sums of those that one scan gives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.dates import months
from pyspark_dslda._cells.encoding import Encoding, plain
from pyspark_dslda._cells.text import tidy, trimmed
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.table import Cells, Table, held_out
from pyspark_dslda._messages import Message
from pyspark_dslda._preprocessing.reader import FeatureReader, TableReader
from pyspark_dslda._summary import scorecard
from pyspark_dslda._summary.drift import SAMPLE_ROWS, Bins, bins_of, counted, variables
from pyspark_dslda._summary.evaluation import Evaluation, evaluation_of, grouped, regrouped
from pyspark_dslda._summary.fitted_model import FittedModel

MAX_GROUPS = 1000
_LEAST_SAMPLE_ROWS, _SAMPLE_CELLS = 2000, 1_000_000


class Scorer:
    """`encoding` is that of the columns that the model reads, fitted to `table`."""

    def __init__(self, table: Table, model: FittedModel, encoding: Encoding) -> None:
        self.model, self.shifts = model.for_scoring(), model.shifts
        self.reader = FeatureReader(table, encoding, model.features.width)
        self._is_vector = bool(encoding.vector)

    def __call__(self, batch: pa.RecordBatch) -> tuple[Any, np.ndarray]:
        """The values of the inputs in use, and the scores: NaN for a row that has none."""
        values, is_null = self.reader.values(batch)
        scores = self.model.scores(
            values := self.model.select(values) if self._is_vector else values
        )
        scores[is_null] = np.nan
        return values, scores


class Sums(dict[tuple[str, str], Any]):
    """By what is summed, and by the group of rows; which is "" unless they are split."""

    def add(self, other: "Sums") -> "Sums":
        for key, more in other.items():
            if key in self:
                more = regrouped([self[key], more]) if key[0] == "results" else self[key] + more
            self[key] = more
        if len({group for _, group in self}) > MAX_GROUPS:
            raise ValueError(
                f"--by makes over {MAX_GROUPS:,} groups; name a column with fewer values, or one "
                "of dates such as 2024-01-31, which go by month"
            )
        return self

    def evaluation(self, model: FittedModel, skips_invalid: bool) -> Evaluation:
        """Of all the groups."""
        results = regrouped([each for (what, _), each in self.items() if what == "results"])
        found = evaluation_of(results, model.numClasses, skips_invalid, model.record)
        known, totals = model.record.inputSums, self.get(("totals", ""), 0)
        is_training = known and np.allclose(totals, known, rtol=1e-7, atol=0)
        return replace(found, _training_share=1.0) if is_training else found


@dataclass(frozen=True)
class Tally:
    """Gives a batch's `Sums`.

    - "results", if it `measures`: as `grouped` has them, of any held-out rows, and else of all.
    - "totals", likewise: the labelled rows, and the sum of their scores' sizes.
    - "drift", given `bins`: the rows in each, end to end.
    - "card", given a scorecard's `cells`: the fitted rows of each class in each.
    """

    scorer: Scorer
    labelled: TableReader | None
    measures: bool = True
    bins: Sequence[Bins] = ()
    cells: Sequence[scorecard.Cells] | None = None
    by: Cells | None = None
    dates: str = "iso"  # their order in `by`

    @property
    def columns(self) -> list[str]:
        parts = self.scorer.reader, self.labelled, self.by
        return [*dict.fromkeys(name for part in parts if part for name in part.columns)]

    def on(self, table: Table) -> Sums:
        return reduce(Sums.add, table.rows.scan(self.columns, self._of_partition), Sums())

    def _of_partition(self, batches: Batches) -> Sums:
        return reduce(Sums.add, map(self, batches), Sums())

    def __call__(self, batch: pa.RecordBatch) -> Sums:
        sums, reader, needs_scores = Sums(), self.labelled, self.measures or self.bins
        values, scores = self.scorer(batch) if needs_scores else self.scorer.reader.values(batch)
        if self.bins or self.cells is not None:
            values = plain(values, len(self.scorer.model.in_use))
        if reader:
            labels, weights, is_held = reader.label(batch), reader.weights(batch), held_out(batch)
        for group, rows in self._groups(batch):
            if self.bins:
                counts = counted(self.bins, variables(values[rows], scores[rows]))
                sums["drift", group] = np.concatenate(counts)
            if not reader or not len(rows := rows[~np.isnan(labels[rows])]):
                continue
            if self.cells is not None:
                at = rows[~is_held[rows] & (weights[rows] > 0)]
                sums["card", group] = scorecard.count_rows(
                    self.cells, values[at], labels[at].astype(int)
                )
            if self.measures:
                at = rows[is_held[rows] | (not reader.has_held_out)]
                sums["results", group] = grouped(
                    scores[at], labels[at], weights[at], self.scorer.shifts
                )
                sums["totals", group] = np.array([len(rows), np.nansum(np.abs(scores[rows, 0]))])
        return Sums().add(sums)

    def _groups(self, batch: pa.RecordBatch) -> Iterator[tuple[Any, np.ndarray]]:
        if not self.by:
            return iter([("", np.arange(batch.num_rows))])
        texts, codes = self.by.texts(batch)
        names = [*map(tidy, months(trimmed(texts), self.dates))]
        groups = pd.Series(np.array(names, object)[codes[:, 0]])
        return iter(groups.groupby(groups).indices.items())


def skipped_note(count: int) -> list[str]:
    text = (
        "{count:,} row(s) were not scored: a value that is needed is null, NaN or infinite, and "
        "{@handleInvalid} is 'skip'"
    )
    return [Message(text, code="not_scored", count=count)] if count else []


def training_bins(
    table: Table, reader: TableReader, scorer: Scorer, model: FittedModel
) -> list[dict[str, Any]]:
    """For drift: of each input in use and of the score, on a sample of the fitted rows."""
    reader = TableReader(scorer.reader, reader.label, has_held_out=reader.has_held_out)
    wanted = min(SAMPLE_ROWS, max(_SAMPLE_CELLS // (len(model.in_use) + 1), _LEAST_SAMPLE_ROWS))
    share = wanted / model.summary.numRows
    rows = table.rows if model.inputs.vector else table.rows.sampled(reader.columns, share)
    draw = partial(_sample, reader, scorer, share if rows is table.rows else 1)
    values, scores = map(np.vstack, zip(*chain(*rows.scan(reader.columns, draw)), strict=True))
    return bins_of(model, values, scores)


def _sample(
    reader: TableReader, scorer: Scorer, share: float, batches: Batches
) -> list[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    drawn = (
        reader.labelled(each.filter(pa.array(rng.random(len(each)) < share)))[0] for each in batches
    )
    scored = map(scorer, filter(len, drawn))
    return [(plain(values, len(scorer.model.in_use)), scores) for values, scores in scored]
