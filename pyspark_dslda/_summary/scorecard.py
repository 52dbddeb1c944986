"""A model of steps as a scorecard (Siddiqi, 2006): each column's bins, with their points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._cells.encoding import UNSEEN, Feature
from pyspark_dslda._messages import Message
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._model.terms import Steps
from pyspark_dslda._settings.option import POSITIVE, Option, Range, number
from pyspark_dslda._settings.small_counts import is_small
from pyspark_dslda._summary.record import SummaryData
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._scans.runner import Partition, Pass, Records
from pyspark_dslda.core._ways.result import Fit

MISSING, NEW_LEVEL, OTHER_LEVELS = "(missing)", "(new)", "(other levels)"
_MOST_NAMED = 40  # levels in one bin
_FINITE = Range("finite", np.isfinite)


@dataclass(frozen=True)
class Cells:
    """The values of one input that a card can tell apart. Those of one score make a bin."""

    names: list[str]
    values: np.ndarray  # one for each: in each interval, and then each code, and NaN
    edges: np.ndarray  # between the intervals, each of which is a level if it is a category

    @classmethod
    def of(cls, model: AdditiveModel, at: int) -> "Cells":
        feature = Feature("") if model.inputs.vector else model.inputs.features[at]
        if feature.levels is not None:
            names, edges = [*feature.levels, NEW_LEVEL], np.arange(1, len(feature.levels))
            return cls([*names, MISSING], np.r_[0, edges, UNSEEN, np.nan], edges)
        steps = (t.edges for t in model.terms if t.input == at and isinstance(t, Steps))
        edges, words = np.sort(next(steps, [])), model.inputs.rules.words_of(feature.column)
        names = []
        for low, high in pairwise([-np.inf, *edges, np.inf]):
            bands = [
                word for word in sorted(words, key=words.__getitem__) if low <= words[word] < high
            ]
            interval = f"{'(' if low == -np.inf else '['}{low:.15g}, {high:.15g})"
            names.append(interval + f": {', '.join(bands)}" * bool(bands))
        names += [f"{code:.15g}" for code in feature.codes] + [MISSING]
        values = np.r_[np.nextafter([*edges, np.inf], -np.inf), feature.codes, np.nan]
        return cls(names, values, edges)

    def count(self, values: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """(cells, 2): the rows of each class."""
        cells = self.edges.searchsorted(values, "right")
        for at in range(len(self.edges) + 1, len(self.values) - 1):
            cells[values == self.values[at]] = at
        cells[np.isnan(values)] = len(self.values) - 1
        return np.bincount(2 * cells + labels, minlength=2 * len(self.values)).reshape(-1, 2)


def cells_of(model: AdditiveModel) -> list[Cells]:
    return [Cells.of(model, at) for at in model.in_use]


def count_rows(cells: Sequence[Cells], values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(all their cells, 2), from the (n, k) values of the inputs in use."""
    counts = (own.count(column, labels) for own, column in zip(cells, values.T, strict=True))
    return np.vstack([np.zeros((0, 2), int), *counts])


@dataclass
class _CountPass(Pass):
    cells: list[Cells]
    description = "the rows in each bin"
    is_sum = True

    def map(self, partition: Partition) -> Records:
        blocks = (block for batch in partition.batches for block in batch.rows.dense_blocks())
        yield "counts", sum(count_rows(self.cells, rows.x, rows.labels) for rows in blocks)

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        yield sum(values)


def card_of_vectors(model: AdditiveModel, fit: Fit, event: int) -> list[dict[str, Any]]:
    """After one scan of the fit's rows, as they came."""
    if not model.terms:
        return []
    view = replace(fit.view, features=model.in_use, transform=Transform(), fences=None)
    return card_of(model, dict(view.run(_CountPass(cells_of(model))))["counts"], event)


def card_of(model: AdditiveModel, counts: np.ndarray, event: int) -> list[dict[str, Any]]:
    """The record's `card` for the class `event`, from the training rows' sum of `count_rows`."""
    card, start = [], 0
    for part, column, cells in zip(model.parts, model.columns, cells_of(model), strict=True):
        table = pd.DataFrame(counts[start : (start := start + len(cells.names))])
        table["name"] = cells.names
        table["logOdds"] = (part.scores(cells.values[:, None]) - part.mean_scores).round(12)
        table = table[: -1 if model.inputs.vector else None]  # A vector has no missing values.
        bins = table.groupby("logOdds", sort=False).agg({0: "sum", 1: "sum", "name": _joined})
        by_class = bins[[0, 1]].to_numpy()
        rows = by_class.sum(axis=1)
        lacks_rows = _withheld(rows[:, None], is_small(rows))
        lacks_events = _withheld(by_class, is_small(by_class).any(axis=1) | lacks_rows)
        card += [
            {
                "column": column,
                "bin": name,
                "rows": None if lacks_rows[row] else int(rows[row]),
                "events": None if lacks_events[row] else int(by_class[row, event]),
                "logOdds": log_odds * (2 * event - 1) + 0.0,
            }
            for row, (log_odds, name) in enumerate(bins["name"].items())
        ]
    return card


def _joined(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [OTHER_LEVELS, *(name for name in names if name in (NEW_LEVEL, MISSING))]
    return ", ".join(names)


def _withheld(counts: np.ndarray, is_withheld: np.ndarray) -> np.ndarray:
    """With as many of the next smallest bins as keep the totals from giving a small count away."""
    is_withheld, sizes = is_withheld.copy(), counts.sum(axis=1)
    for at in np.argsort(sizes, kind="stable"):
        if sizes[at] and is_small(counts[is_withheld].sum(axis=0)).any():
            is_withheld[at] = True
    return is_withheld


def card_cells(table: pd.DataFrame) -> tuple[str, list[str], list[list[str]]]:
    """For a `scorecard_table` on the usual scale: how to read it, its header and its rows."""
    event = f"“{table.attrs['event']}”"
    about = (
        f"Add up a row's points, one line for each column. At 600 points the odds against {event} "
        "are 50 to 1, and each 20 more double them. A dash stands for a count that would single "
        "out one or two rows."
    )
    rows = [
        [column, name, *("–" if pd.isna(n) else f"{n:,}" for n in counts), f"{odds:+.2f}", str(own)]
        for column, name, *counts, odds, own in table.itertuples(index=False)
    ]
    return about, ["column", "bin", "rows", event, "log odds", "points"], rows


def scorecard_table(
    model: AdditiveModel, record: SummaryData, points: float, odds: float, doubling: float
) -> pd.DataFrame:
    if (card := record.card) is None:
        text = "A scorecard needs a model of two classes, fitted with {@featureTransform='steps'}."
        raise ValueError(Message(text))
    points = Option(600, number, "", _FINITE).checked("points", points)
    odds = Option(50, number, "", POSITIVE).checked("odds", odds)
    factor = Option(20, number, "", POSITIVE).checked("doubling", doubling) / np.log(2)
    table = pd.DataFrame(card, columns=["column", "bin", "rows", "events", "logOdds"])
    of_average = points - factor * (np.log(odds) + model.mean_scores[0] * (2 * record.positive - 1))
    table["points"] = of_average / max(len(model.in_use), 1) - factor * table["logOdds"]
    kinds = {"rows": "Int64", "events": "Int64", "logOdds": float, "points": float}
    table.attrs["event"] = model.labels.classes[record.positive]
    return table.astype(kinds).round({"points": 0}).astype({"points": int})
