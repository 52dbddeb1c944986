"""One pass over a table, on the executors, that finds what each column holds."""

import pickle
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import types as T

from pyspark_dslda._tables.cells import is_missing, missing_numbers, parse_numbers, to_mask, trimmed
from pyspark_dslda._tables.table import BROKEN, FILE, Table, array_of, is_plain

#: A column's spellings are counted up to here, which bounds the memory of a pass.
MAX_SPELLINGS = 10_000
_MAX_ALL_SPELLINGS = 1_000_000
_TOTAL = r"^(grand |sub)?(totals?|sum|summe|gesamt|average|mean):?$"

HELD_OUT = "held_out"
MARKS = (".", ",")


@dataclass
class NumberCounts:
    """A column's cells, read as numbers under one decimal mark."""

    numbers: int = 0
    #: The count and the sum over the rows that the model is fitted on.
    fitted: int = 0
    total: float = 0.0
    #: A cell that is a number under the other mark alone.
    misfit: str | None = None


@dataclass
class Content:
    """What one column holds."""

    present: int = 0
    readings: dict[str, NumberCounts] = field(
        default_factory=lambda: {m: NumberCounts() for m in MARKS}
    )
    #: A cell that is another number under each mark, such as 1,234.
    ambiguous: str | None = None
    #: The cells that are not numbers; in a column of labels, sites or categories, all cells.
    spellings: Counter[str] = field(default_factory=Counter)
    overflowed: bool = False

    def add(self, other: "Content") -> None:
        self.present += other.present
        for mark, theirs in other.readings.items():
            mine = self.readings[mark]
            mine.numbers += theirs.numbers
            mine.fitted += theirs.fitted
            mine.total += theirs.total
            mine.misfit = mine.misfit or theirs.misfit
        self.ambiguous = self.ambiguous or other.ambiguous
        self.spellings.update(other.spellings)
        self.overflowed |= other.overflowed or len(self.spellings) > MAX_SPELLINGS
        if self.overflowed:
            self.spellings = Counter(dict(self.spellings.most_common(20)))


@dataclass
class Survey:
    rows: int = 0
    columns: dict[int, Content] = field(default_factory=dict)
    files: set[str] = field(default_factory=set)
    #: The file and the text of a row that could not be split into the table's columns.
    broken: tuple[str, str] | None = None
    #: A cell with bytes that the file's encoding does not have.
    garbled: str | None = None
    #: The file of each row that starts with a word such as Total.
    totals: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Survey") -> None:
        self.rows += other.rows
        self.files |= other.files
        self.broken = self.broken or other.broken
        self.garbled = self.garbled or other.garbled
        self.totals.update(other.totals)
        for index, content in other.columns.items():
            self.columns.setdefault(index, Content()).add(content)
        if sum(len(content.spellings) for content in self.columns.values()) > _MAX_ALL_SPELLINGS:
            raise ValueError(
                f"the text columns hold over {_MAX_ALL_SPELLINGS:,} different values; "
                "choose columns with --features or --drop"
            )


@dataclass(frozen=True)
class _SurveyedColumns:
    typed: list[int]
    texts: list[int]
    coded: frozenset[int]
    label: int | None
    missing: Sequence[str]


def survey(
    table: Table,
    columns: Collection[int],
    coded: Collection[int],
    label: int | None,
    missing: Sequence[str],
) -> Survey:
    """Survey `columns`. In those that are `coded`, numbers too are names and are counted."""
    plain = [index for index in sorted(columns) if is_plain(table.types[index])]
    numeric = {i for i in plain if isinstance(table.types[i], T.NumericType) and i not in coded}
    texts = [index for index in plain if index not in numeric]
    plan = _SurveyedColumns(sorted(numeric), texts, frozenset(coded), label, missing)
    extras = table.frame.columns[len(table.names) :]
    by_hand = table.format in ("csv", "xlsx")
    packed = table.frame.selectExpr(
        f"{array_of(plan.typed, 'double')} AS typed",
        f"{array_of(plan.texts, 'string')} AS texts",
        f"{'c0' if by_hand else 'string(NULL)'} AS first",
        *(
            name if name in extras else f"{default} AS {name}"
            for name, default in [(FILE, "''"), (BROKEN, "string(NULL)"), (HELD_OUT, "false")]
        ),
    )
    result = Survey()
    for row in packed.mapInArrow(partial(_survey_partition, plan), "survey binary").collect():
        result.add(pickle.loads(row.survey))
    return result


def _survey_partition(
    plan: _SurveyedColumns, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    result = Survey()
    for batch in batches:
        full = [index for index, content in result.columns.items() if content.overflowed]
        result.add(_survey_batch(plan, batch, full))
    yield pa.RecordBatch.from_arrays([pa.array([pickle.dumps(result)])], ["survey"])


def _survey_batch(plan: _SurveyedColumns, batch: pa.RecordBatch, full: list[int]) -> Survey:
    rows, files, broken = batch.num_rows, batch.column(FILE), batch.column(BROKEN)
    result = Survey(rows, files=set(files.unique().to_pylist()))
    if broken.null_count < rows:
        at = int(np.argmax(to_mask(broken.is_valid())))
        result.broken = files[at].as_py(), broken[at].as_py()[:1000]
    totals = pc.match_substring_regex(trimmed(batch.column("first")), _TOTAL, ignore_case=True)
    result.totals.update(files.filter(totals).to_pylist())

    raw = batch.column("texts").flatten()
    garbled = raw.filter(pc.match_substring(raw, "\ufffd"))
    result.garbled = garbled[0].as_py() if len(garbled) else None
    cells, shape = trimmed(raw), (rows, len(plan.texts))
    codes = missing_numbers(plan.missing)
    values = {mark: parse_numbers(cells, mark).reshape(shape) for mark in MARKS}
    absent = is_missing(cells, plan.missing).reshape(shape)
    absent |= np.isin(values["."], codes) | (np.isnan(values["."]) & np.isin(values[","], codes))
    fitted = ~to_mask(batch.column(HELD_OUT))
    if plan.label is not None:
        fitted &= ~absent[:, plan.texts.index(plan.label)]

    contents = _contents({m: np.where(absent, np.nan, values[m]) for m in MARKS}, absent, fitted)
    point, comma = (~np.isnan(values[mark]) & ~absent for mark in MARKS)
    for place, text in _examples(cells, point & comma & (values["."] != values[","])):
        contents[place].ambiguous = text
    for mark, misfits in ((".", comma & ~point), (",", point & ~comma)):
        for place, text in _examples(cells, misfits):
            contents[place].readings[mark].misfit = text
    counted = ~(absent | point | comma) | np.isin(plan.texts, list(plan.coded))
    _count_spellings(raw, counted & ~np.isin(plan.texts, full), contents)
    result.columns.update(zip(plan.texts, contents, strict=True))

    typed = batch.column("typed").flatten().to_numpy(zero_copy_only=False)
    typed = typed.reshape(rows, len(plan.typed))
    absent, infinite = np.isnan(typed) | np.isin(typed, codes), np.isinf(typed)
    contents = _contents(
        dict.fromkeys(MARKS, np.where(absent | infinite, np.nan, typed)), absent, fitted
    )
    for place in np.flatnonzero(infinite.any(axis=0)).tolist():
        contents[place].spellings["Infinity"] = int(infinite[:, place].sum())
    result.columns.update(zip(plan.typed, contents, strict=True))
    return result


def _contents(
    values: dict[str, np.ndarray], absent: np.ndarray, fitted: np.ndarray
) -> list[Content]:
    contents = [Content(present) for present in (~absent).sum(axis=0).tolist()]
    for mark, numbers in values.items():
        valid = ~np.isnan(numbers)
        used = valid & fitted[:, None]
        sums = (valid.sum(axis=0), used.sum(axis=0), numbers.sum(axis=0, where=used))
        for content, *entries in zip(contents, *(part.tolist() for part in sums), strict=True):
            content.readings[mark] = NumberCounts(*entries)
    return contents


def _examples(cells: pa.Array, mask: np.ndarray) -> Iterator[tuple[int, str]]:
    """The first marked cell of each column that has one."""
    places = np.flatnonzero(mask.any(axis=0))
    if len(places):
        texts = cells.take(mask.argmax(axis=0)[places] * mask.shape[1] + places).to_pylist()
        yield from zip(places.tolist(), texts, strict=True)


def _count_spellings(raw: pa.Array, mask: np.ndarray, contents: list[Content]) -> None:
    positions = np.flatnonzero(mask)
    if not len(positions):
        return
    encoded = raw.take(positions).fill_null("").dictionary_encode()
    texts, width = encoded.dictionary.to_pylist(), mask.shape[1]
    pairs = encoded.indices.to_numpy().astype(np.int64) * width + positions % width
    for pair, count in zip(
        *(a.tolist() for a in np.unique(pairs, return_counts=True)), strict=True
    ):
        contents[pair % width].spellings[texts[pair // width]] = count
