"""The column that puts the rows in order: the periods that it makes, and other dates' ages."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.arrays import is_plain
from pyspark_dslda._cells.dates import are_packed, days, orders_of
from pyspark_dslda._cells.encoding import MIN_GAP_ROWS, CellReader, Encoding, Feature
from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.text import key
from pyspark_dslda._messages import Message
from pyspark_dslda._preprocessing.class_counts import class_counts
from pyspark_dslda._preprocessing.labels import LabelReader
from pyspark_dslda._preprocessing.reader import FeatureReader
from pyspark_dslda._preprocessing.readings import Draft, are_dates

_LEAST_ROWS = 10  # in a period
_CENTURY, _MOST_STAND_INS = 36_525, 3  # days, and dates


@dataclass(frozen=True)
class Periods:
    """The first has all rows before the `starts`, and any with no time."""

    times: FeatureReader
    starts: np.ndarray
    are_dates: bool

    @property
    def columns(self) -> list[str]:
        return self.times.columns

    @property
    def names(self) -> list[str]:
        """Of the starts."""
        return [
            str(date.fromordinal(int(t))) if self.are_dates else f"{t:.15g}" for t in self.starts
        ]

    def number(self, batch: pa.RecordBatch) -> np.ndarray:
        """That of each row's period."""
        return np.sum(self.times.number(batch)[:, None] >= self.starts, axis=1)


def read_times(
    draft: Draft,
    label: LabelReader,
    at: int,
    others: Collection[int],
    count: int,
    holdout: float | None,
) -> tuple[Periods, Periods]:
    """The fit's periods, of which `count` share the later half of its rows; and that of `holdout`.

    Those of the `others` that hold dates are from now on read as their days before the time.
    """
    name, contents = draft.name(at), draft.found.columns
    if not is_plain(draft.table.types[at]) or not contents[at].present:
        raise _refusal(name, "holds no dates or numbers; name another column")
    has_words = contents[at].most_numbers < contents[at].present
    dated = [
        each
        for each in contents.keys() & others
        if are_dates(draft.levels(each)) or are_packed(contents[each].ends)
    ]
    counts = class_counts(draft, label, [at, *sorted(dated)])
    texts = {each: [*filter(None, own.index)] for each, own in counts.items()}
    is_dated = has_words or (are_packed(contents[at].ends) and bool(orders_of(texts[at])))
    if is_dated:
        draft.amend(at, dates=(order := _order_of_time(name, texts[at])))
        _read_as_ages(draft, at, {each: texts[each] for each in sorted(dated)}, order)

    feature = Feature(name, kind="age" * is_dated)
    encoding = Encoding([feature], decimal=draft.decimal, **vars(draft.rules))
    cells = pa.array(counts[at].index, pa.string())
    times = CellReader(encoding, [cells.type]).read_arrays([cells], len(cells))[:, 0]
    rows = counts[at].groupby(np.nan_to_num(times, nan=-np.inf)).sum()
    last = _starts(rows, [1 - holdout]) if holdout else np.array([np.inf])
    starts = _starts(
        rows[rows.index < last.min(initial=np.inf)], (count + np.arange(count)) / (2 * count)
    )
    if not (len(starts) and len(last)):
        raise _refusal(name, "leaves no later rows to test a model of the earlier ones on")
    reader = FeatureReader(draft.table, encoding)
    return Periods(reader, starts, is_dated), Periods(reader, last, is_dated)


def _order_of_time(name: str, texts: list[str]) -> str:
    if len(orders := orders_of(texts)) == 1:
        return orders[0]
    odd = [text for text in texts[:1000] if not orders_of([text])]
    doubt = "may have the day or the month first" if orders else "are not dates of one spelling"
    raise _refusal(
        name, f"holds {listing(odd or texts, 2)}, which {doubt}; write them as 2024-01-31"
    )


def _read_as_ages(draft: Draft, time: int, texts: dict[int, list[str]], usual: str) -> None:
    ages = []
    for at, own in texts.items():
        orders = orders_of(own)
        # The age of one fixed date would be the calendar itself.
        if len(own) > 1 and (len(orders) == 1 or usual in orders):
            order = usual if usual in orders else orders[0]
            draft.amend(at, dates=order, before=key(draft.name(time)))
            draft.note(at, "read as its days before {time!r}", "age", time=draft.name(time))
            # Beside many real gaps, they may well mean something else.
            if draft.found.gaps(at) < MIN_GAP_ROWS and (stand_ins := _stand_ins(own, order)):
                draft.amend(at, missing=stand_ins)
                draft.note(at, "read {dates} as missing", dates=listing(stand_ins))
            ages.append(at)
    draft.found.columns |= draft.again([*ages, time] if ages else [])


def _stand_ins(texts: list[str], order: str) -> list[str]:
    """Dates such as 9999-12-31, which stand for none, and whose age would be the calendar."""
    own = days(pa.array(texts), order)
    far = [*compress(texts, np.abs(own - np.median(own)) > _CENTURY)]
    return far if len(far) <= min(_MOST_STAND_INS, len(texts) / 4) else []


def _starts(rows: pd.DataFrame, shares: Collection[float] | np.ndarray) -> np.ndarray:
    """From (times, classes) rows: times that have about these shares of the rows before them."""
    before = (rows.cumsum() - rows).to_numpy()
    sizes, total = before.sum(axis=1), rows.to_numpy().sum()
    is_fit = ((before > 1).sum(axis=1) > 1) & (np.minimum(sizes, total - sizes) >= _LEAST_ROWS)
    times, sizes = rows.index.to_numpy()[is_fit], sizes[is_fit]
    at = np.unique([np.abs(sizes - share * total).argmin() for share in shares if len(sizes)])
    at = at.astype(int)
    return times[at][np.diff(sizes[at], append=total) >= _LEAST_ROWS]


def _refusal(name: str, what: str) -> ValueError:
    return ValueError(Message("column {name!r} ({@timeCol}) {what}", name=name, what=what))
