"""One pass over a table that finds what each column holds."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyspark_dslda._cells.arrays import Coded, is_number, is_plain
from pyspark_dslda._cells.rules import BlockRules, Rules
from pyspark_dslda._cells.text import to_mask, trimmed
from pyspark_dslda._io.table import FILE, Cells, Table, held_out
from pyspark_dslda._messages import Message

#: To bound a pass's memory, a category's spellings are counted up to here, and others' less far.
MAX_LEVELS, _MAX_SPELLINGS, _MAX_ALL_SPELLINGS = 100_000, 10_000, 1_000_000
_EXAMPLES = 30  # that are kept of a column with more
_MIN_COUNTED_ROWS = 20  # Fewer could be in order by chance.
_TOTAL = r"^(grand |sub)?(totals?|sum|summe|gesamt|average|mean):?$"

MARKS = ".,"
TAIL = 8  # different numbers that are counted at each end of a column


class NumberCounts(NamedTuple):
    """A column's cells, read as numbers under one decimal mark."""

    numbers: int = 0
    #: The count and the sum over the rows that the model is fitted on.
    fitted: int = 0
    total: float = 0.0
    #: A cell that is a number under the other mark alone.
    misfit: str | None = None
    squares: float = 0.0

    @property
    def mean(self) -> float:
        """Rounded, as the last bits of a sum depend on how the rows are split."""
        count = max(self.fitted, 1)
        size = max(abs(self.total) / count, (self.squares / count) ** 0.5)
        return (
            round(self.total / count, 12 - math.floor(math.log10(size)))
            if 0 < size < math.inf
            else self.total / count
        )

    @property
    def spread(self) -> float:
        """The standard deviation; never less than the rounding in the sum of squares."""
        variance = self.squares / max(self.fitted, 1) - (self.total / max(self.fitted, 1)) ** 2
        return max(variance, 1e-14 * self.mean**2) ** 0.5


@dataclass
class Content:
    """What one column holds."""

    present: int = 0
    readings: dict[str, NumberCounts] = field(
        default_factory=lambda: dict.fromkeys(MARKS, NumberCounts())
    )
    #: A cell that is another number under each mark, such as 1,234.
    ambiguous: str | None = None
    #: The cells that are not numbers; in a column of labels, sites or categories, all cells.
    spellings: Mapping[str, int] = field(default_factory=dict)
    overflowed: bool = False
    counts_rows: bool = False
    ends: tuple[float, float] = (np.nan, np.nan)  # the least and the greatest number
    #: If they were asked for: the rows of each of its `TAIL` least and greatest numbers.
    tails: Mapping[float, int] = field(default_factory=dict)
    #: The rows of those that are codes, and enough for a term. They count in nothing else here.
    codes: Mapping[float, int] = field(default_factory=dict)
    is_whole: bool = False  # Every value is a whole number.
    #: Whether it is text, and some cell is digits with a leading zero.
    is_padded: bool = False
    #: Spellings that are levels of their own, though only their case or their zeros differ.
    apart: frozenset[str] = frozenset()

    @property
    def numbers(self) -> int:
        """Under the mark that makes the most."""
        return max(reading.numbers for reading in self.readings.values())


@dataclass
class Profile:
    rows: int = 0
    columns: dict[int, Content] = field(default_factory=dict)
    files: set[str] = field(default_factory=set)
    #: The file of each row that starts with a word such as Total.
    totals: Counter[str] = field(default_factory=Counter)

    def gaps(self, at: int) -> int:
        return self.rows - self.columns[at].present - sum(self.columns[at].codes.values())


@dataclass
class _Sums:
    """A profile under way. A table may have very many columns, so their numbers are in arrays."""

    found: Profile = field(default_factory=Profile)
    sums: dict[str, Any] = field(default_factory=dict)
    examples: dict[str, dict[int, str]] = field(default_factory=dict)
    spellings: dict[int, Counter[str]] = field(default_factory=dict)
    overflowed: set[int] = field(default_factory=set)

    def add(self, other: "_Sums", coded: Collection[int]) -> None:
        mine, theirs = self.found, other.found
        mine.rows += theirs.rows
        mine.files |= theirs.files
        mine.totals.update(theirs.totals)
        for name, values in other.sums.items():
            merge = _MERGES.get(name, np.add)
            self.sums[name] = merge(self.sums[name], values) if name in self.sums else values
        for kind, texts in other.examples.items():
            self.examples[kind] = texts | self.examples.get(kind, {})
        for place, counts in other.spellings.items():
            merged = self.spellings.setdefault(place, Counter())
            merged.update(counts)
            most = MAX_LEVELS + 1 if place in coded else _MAX_SPELLINGS  # One is the empty cell.
            if len(merged) > most or place in other.overflowed | self.overflowed:
                self.overflowed.add(place)
                self.spellings[place] = Counter(dict(merged.most_common(_EXAMPLES)))
        if (
            sum(len(self.spellings[at]) for at in self.spellings.keys() - coded)
            > _MAX_ALL_SPELLINGS
        ):
            text = (
                "the text columns hold over {most:,} different values; choose columns with "
                "{@inputCols} or {@dropCols}"
            )
            raise ValueError(Message(text, most=_MAX_ALL_SPELLINGS))

    def contents(self) -> Iterator[Content]:
        sums = {name: np.asarray(values).tolist() for name, values in self.sums.items()}
        tails = sums.get("tails")
        for place, counts_rows in enumerate(self._counters().tolist()):
            readings = {
                mark: NumberCounts(
                    sums["numbers" + mark][place],
                    sums["fitted" + mark][place],
                    sums["total" + mark][place],
                    self.examples[mark].get(place),
                    sums["squares" + mark][place],
                )
                for mark in MARKS
            }
            words: Mapping[str, int] = self.spellings.get(place) or {}
            ambiguous = self.examples["both"].get(place)
            yield Content(
                sums["present"][place],
                readings,
                ambiguous,
                words,
                place in self.overflowed,
                counts_rows,
                (sums["low"][place], sums["high"][place]),
                {x: int(n) for x, n in zip(*tails[place], strict=True) if n} if tails else {},
                is_whole=sums["whole"][place] == sums["present"][place],
                is_padded=bool(sums["padded"][place]),
            )

    def _counters(self) -> np.ndarray:
        """Whole numbers that run up or down each file, or that are 1, 2, ..., n in any order."""
        sums, rows = self.sums, self.found.rows
        span, turns = (
            sums["high"] - sums["low"] + 1,
            sums["steps"] - np.maximum(sums["rises"], sums["falls"]),
        )
        # Sorted measurements would have ties, unless they span more than about rows² values.
        is_dense = span <= max(5 * rows, rows**2 / 6)
        running = (turns < len(self.found.files)) & (turns <= rows / 10) & is_dense
        running &= 2 * sums["steps"] > rows
        shuffled = (span == rows) & (2 * sums["sum"] == rows * (sums["low"] + sums["high"]))
        return (sums["whole"] == rows) & (rows >= _MIN_COUNTED_ROWS) & (running | shuffled)


@dataclass(frozen=True)
class _Plan:
    """Places count the columns of text first, and then the typed ones."""

    texts: Cells
    typed: Cells
    first: Cells | None  # where a row of totals would say so
    coded: list[int]
    label: int | None
    text_rules: BlockRules
    typed_rules: BlockRules
    counts_tails: bool


def profile(
    table: Table,
    columns: Collection[int],
    coded: Collection[int],
    label: int | None,
    rules: Rules,
    counts_tails: bool = False,
    scan: Callable[..., list[Any]] | None = None,
) -> Profile:
    """Profile `columns`. In those that are `coded`, numbers too are names and are counted.

    A `scan` takes the place of that of the table's rows.
    """
    plain = [index for index in sorted(columns) if is_plain(table.types[index])]
    numeric = {i for i in plain if is_number(table.types[i]) and i not in coded}
    numeric -= {i for i in numeric if rules.by_column and rules.dates_of(table.names[i])}
    texts = [index for index in plain if index not in numeric]
    places = {index: place for place, index in enumerate(texts)}
    coded_places = [places[index] for index in coded if index in places]
    by_hand = table.format in ("csv", "xlsx")
    plan = _Plan(
        table.cells(texts),
        table.cells(sorted(numeric)),
        table.cells([0]) if by_hand else None,
        coded_places,
        places.get(-1 if label is None else label),
        rules.of([table.names[index] for index in texts]),
        rules.of([table.names[index] for index in sorted(numeric)]),
        counts_tails,
    )
    needed = [*table.cells([*plain, *[0] * (by_hand or not plain)]).columns, *table.extra_columns]
    result = _Sums()
    for part in (scan or table.rows.scan)(needed, partial(_profile_partition, plan)):
        result.add(part, {*coded_places})
    if result.found.rows:
        result.found.columns = dict(zip([*texts, *sorted(numeric)], result.contents(), strict=True))
    return result.found


def _profile_partition(plan: _Plan, batches: Iterator[pa.RecordBatch]) -> _Sums:
    result = _Sums()
    for batch in batches:
        result.add(_profile_batch(plan, batch, list(result.overflowed)), {*plan.coded})
    return result


def _profile_rows(plan: _Plan, batch: pa.RecordBatch) -> Profile:
    """What is not of one column."""
    found, names = Profile(batch.num_rows, files={""}), batch.schema.names
    if FILE not in names:
        return found
    found.files = set((files := batch.column(FILE)).unique().to_pylist())
    if plan.first:
        texts, codes = plan.first.texts(batch)
        totals = pc.match_substring_regex(trimmed(texts), _TOTAL, ignore_case=True)
        found.totals.update(files.filter(totals.take(codes[:, 0])).to_pylist())
    return found


def _profile_batch(plan: _Plan, batch: pa.RecordBatch, full: list[int]) -> _Sums:
    found, raw = _profile_rows(plan, batch), plan.texts.texts(batch)
    cells, shape = Coded(trimmed(raw.texts), raw.codes), raw.codes.shape
    numbers, absent = plan.text_rules.read(raw, MARKS)
    values = dict(zip(MARKS, numbers, strict=True))
    fitted = ~held_out(batch)
    if plan.label is not None:
        fitted &= ~absent[:, plan.label]

    point, comma = (~np.isnan(values[mark]) & ~absent for mark in MARKS)
    odd = {
        "both": point & comma & (values["."] != values[","]),
        ".": comma & ~point,
        ",": point & ~comma,
    }
    counted = ~(absent | point | comma)
    counted[:, plan.coded] = True
    counted[:, [place for place in full if place < shape[1]]] = False
    spellings = _spellings(raw, counted)

    typed = plan.typed_rules.read_typed(plan.typed.numbers(batch))
    for place in np.flatnonzero(np.isinf(typed).any(axis=0)).tolist():
        spellings[shape[1] + place] = Counter(Infinity=int(np.isinf(typed[:, place]).sum()))
    # By column, since every sum is down one.
    absent = np.vstack([absent.T, np.isnan(typed).T]).copy().T
    values = {mark: np.vstack([values[mark].T, typed.T]).copy().T for mark in MARKS}
    examples = {kind: _examples(cells, mask) for kind, mask in odd.items()}
    padded = np.zeros(absent.shape[1], int)
    is_padded = to_mask(pc.match_substring_regex(cells.texts, r"^0\d+$"))
    if is_padded.any():
        padded[: shape[1]] = is_padded[cells.codes].sum(axis=0)
    sums = _sums(values, absent, fitted) | {"padded": padded}
    if plan.counts_tails:
        sums["tails"] = _tails(np.sort(np.where(np.isnan(values["."]), values[","], values["."]).T))
    return _Sums(found, sums, examples, spellings)


def _tails(ranked: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """(columns, 2, 2 · TAIL): the outermost numbers, and the rows of each; padded with NaN and 0.

    `ranked` is (columns, n), sorted with NaN last. Each of its numbers stands for so many `rows`.
    """
    is_first = ~np.isnan(ranked)
    ends = np.arange(len(ranked)) * ranked.shape[1] + is_first.sum(axis=1)
    is_first[:, 1:] &= ranked[:, 1:] != ranked[:, :-1]
    starts, sizes = np.flatnonzero(is_first), is_first.sum(axis=1)[:, None]
    places = np.arange(2 * TAIL)
    ranks = places + (places >= TAIL) * (sizes - 2 * TAIL).clip(min=0)
    column, place = np.nonzero(ranks < sizes)
    runs = (sizes.cumsum()[:, None] - sizes + ranks)[column, place]
    start, stop = starts[runs], np.minimum(np.append(starts, ranked.size)[runs + 1], ends[column])
    below = None if rows is None else np.append(0, rows.cumsum())
    tails = np.tile([[np.nan], [0]], (len(ranked), 1, 2 * TAIL))
    tails[column, 0, place] = ranked[np.divmod(start, ranked.shape[1])]
    tails[column, 1, place] = stop - start if below is None else below[stop] - below[start]
    return tails


def _merge_tails(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    both = np.concatenate([one, other], axis=2)
    both = np.take_along_axis(both, both[:, :1].argsort(axis=2), axis=2)
    return _tails(both[:, 0], both[:, 1])


_MERGES: dict[str, Any] = {"low": np.fmin, "high": np.fmax, "tails": _merge_tails}


def _sums(values: dict[str, np.ndarray], absent: np.ndarray, fitted: np.ndarray) -> dict[str, Any]:
    sums = {"present": (~absent).sum(axis=0), "steps": len(absent) - 1}
    for mark, numbers in values.items():
        numbers[absent | np.isinf(numbers)] = np.nan
        valid = ~np.isnan(numbers)
        used = valid & fitted[:, None]
        sums["numbers" + mark], sums["fitted" + mark] = valid.sum(axis=0), used.sum(axis=0)
        sums["total" + mark] = numbers.sum(axis=0, where=used)
        sums["squares" + mark] = np.square(numbers.clip(-1e140, 1e140)).sum(axis=0, where=used)
    numbers = values["."]
    return sums | {
        "whole": (numbers == np.rint(numbers)).sum(axis=0),
        "rises": (numbers[1:] > numbers[:-1]).sum(axis=0),
        "falls": (numbers[1:] < numbers[:-1]).sum(axis=0),
        "low": np.fmin.reduce(numbers, axis=0),
        "high": np.fmax.reduce(numbers, axis=0),
        "sum": numbers.sum(axis=0),
    }


def _examples(cells: Coded, mask: np.ndarray) -> dict[int, str]:
    """The first marked cell of each column that has one."""
    places = np.flatnonzero(mask.any(axis=0))
    texts = cells.texts.take(cells.codes[mask.argmax(axis=0)[places], places])
    return dict(zip(places.tolist(), texts.to_numpy(zero_copy_only=False), strict=True))


def _spellings(raw: Coded, mask: np.ndarray) -> dict[int, Counter[str]]:
    width, found = max(mask.shape[1], 1), defaultdict[int, Counter[str]](Counter)
    pairs, counts = pc.value_counts((raw.codes * width + np.arange(mask.shape[1]))[mask]).flatten()
    codes, places = np.divmod(pairs.to_numpy(), width)
    texts = raw.texts.take(codes).to_pylist()
    for place, text, count in zip(places.tolist(), texts, counts.to_pylist(), strict=True):
        found[place][text] += count
    return dict(found)
