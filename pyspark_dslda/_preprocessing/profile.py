"""One pass over a table that finds what each column holds."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pyspark_dslda._cells.arrays import Coded, is_number, is_plain
from pyspark_dslda._cells.rules import BlockRules, Rules
from pyspark_dslda._cells.text import to_mask, trimmed
from pyspark_dslda._io.table import FILE, Cells, Table, held_out
from pyspark_dslda._messages import Message

#: To bound a pass's memory, a category's spellings are counted up to here, and others' less far.
MAX_LEVELS, _MAX_SPELLINGS, _MAX_IN_ALL = 100_000, 10_000, 1_000_000
_EXAMPLES = 30  # that are kept of a column with more
_MIN_COUNTED_ROWS = 20  # Fewer could be in order by chance.
_TOTAL = r"^(grand |sub)?(totals?|sum|summe|gesamt|average|mean):?$"

MARKS = ".,"
TAIL = 8  # different numbers that are counted at each end of a column


@dataclass
class Content:
    """What one column holds."""

    present: int = 0
    #: By decimal mark: how many cells are numbers, and one that is a number only under the other.
    numbers: Mapping[str, int] = field(default_factory=lambda: dict.fromkeys(MARKS, 0))
    misfits: Mapping[str, str] = field(default_factory=dict)
    #: A cell that is another number under each mark, such as 1,234.
    ambiguous: str | None = None
    #: The cells that are not numbers; in a column of labels, sites or categories, all cells.
    spellings: Mapping[str, int] = field(default_factory=dict)
    overflowed: bool = False
    #: Of the numbers in the rows that are fitted: their count, mean and mean square.
    moments: tuple[int, float, float] = (0, 0.0, 0.0)
    ends: tuple[float, float] = (np.nan, np.nan)  # the least and the greatest number
    #: If they were asked for: its `TAIL` least and greatest numbers, and the rows of each.
    tails: np.ndarray | None = None
    #: The rows of those that are codes, and enough for a term. They count in nothing else here.
    codes: Mapping[float, int] = field(default_factory=dict)
    counts_rows: bool = False
    is_whole: bool = False  # Every value is a whole number.
    is_padded: bool = False  # It is text, and some cell is digits with a leading zero.
    #: It is text that has decimals both like 1.1 and like 1.10, as no format of numbers has.
    is_uneven: bool = False
    #: Spellings that are levels of their own, though only their case or their zeros differ.
    apart: frozenset[str] = frozenset()

    @property
    def most_numbers(self) -> int:
        return max(self.numbers.values())

    @property
    def mean(self) -> float:
        """Rounded, as the last bits of a sum depend on how the rows are split."""
        _, mean, square = self.moments
        size = max(abs(mean), square**0.5)
        return round(mean, 12 - math.floor(math.log10(size))) if 0 < size < math.inf else mean

    @property
    def spread(self) -> float:
        """The standard deviation; never less than the rounding in the sum of squares."""
        _, mean, square = self.moments
        return max(square - mean**2, 1e-14 * mean**2) ** 0.5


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
    examples: dict[tuple[str, int], str] = field(default_factory=dict)
    spellings: dict[int, Counter[str]] = field(default_factory=dict)
    overflowed: set[int] = field(default_factory=set)

    def add(self, other: "_Sums", coded: set[int]) -> "_Sums":
        mine, theirs = self.found, other.found
        mine.rows += theirs.rows
        mine.files |= theirs.files
        mine.totals.update(theirs.totals)
        for name, values in other.sums.items():
            merge = _MERGES.get(name, np.add)
            self.sums[name] = merge(self.sums[name], values) if name in self.sums else values
        self.examples = other.examples | self.examples
        self.overflowed |= other.overflowed
        for place, counts in other.spellings.items():
            (merged := self.spellings.setdefault(place, Counter())).update(counts)
            most = MAX_LEVELS + 1 if place in coded else _MAX_SPELLINGS  # One is the empty cell.
            if len(merged) > most or place in self.overflowed:
                self.overflowed.add(place)
                self.spellings[place] = Counter(dict(merged.most_common(_EXAMPLES)))
        if sum(len(self.spellings[at]) for at in self.spellings.keys() - coded) > _MAX_IN_ALL:
            text = (
                "the text columns hold over {most:,} different values; choose columns with "
                "{@inputCols} or {@dropCols}"
            )
            raise ValueError(Message(text, most=_MAX_IN_ALL))
        return self

    def contents(self) -> Iterator[Content]:
        sums = {name: each.tolist() for name, each in self.sums.items() if name != "tails"}
        means, squares = (
            (self.sums[name] / self.sums["fitted"].clip(min=1)).tolist()
            for name in ("total", "squares")
        )
        examples, tails = self.examples, self.sums.get("tails")
        for at, counts_rows in enumerate(self._counters().tolist()):
            yield Content(
                present=sums["present"][at],
                numbers={mark: sums[mark][at] for mark in MARKS},
                misfits={mark: examples[mark, at] for mark in MARKS if (mark, at) in examples},
                ambiguous=examples.get(("both", at)),
                spellings=self.spellings.get(at, {}),
                overflowed=at in self.overflowed,
                moments=(sums["fitted"][at], means[at], squares[at]),
                ends=(sums["low"][at], sums["high"][at]),
                tails=None if tails is None else tails[at],
                counts_rows=counts_rows,
                is_whole=sums["whole"][at] == sums["present"][at],
                is_padded=bool(sums["padded"][at]),
                is_uneven=bool(sums["short"][at] and sums["zeros"][at]),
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


def profile(
    table: Table,
    columns: Collection[int],
    coded: Collection[int],
    label: int | None,
    rules: Rules,
    decimal: str = ".",
    counts_tails: bool = False,
    scan: Callable[..., list[Any]] | None = None,
) -> Profile:
    """Profile `columns`. In those that are `coded`, numbers too are names and are counted.

    An ambiguous cell is read with the `decimal` mark. A `scan` stands in for that of the rows.
    """
    plain = [at for at in sorted(columns) if is_plain(table.types[at])]
    typed = [at for at in plain if is_number(table.types[at]) and at not in coded]
    typed = [at for at in typed if not (rules.by_column and rules.dates_of(table.names[at]))]
    texts = sorted({*plain} - {*typed})
    by_hand = table.format in ("csv", "xlsx")
    profiler = _Profiler(
        table.cells(texts),
        table.cells(typed),
        table.cells([0]) if by_hand else None,
        {place for place, at in enumerate(texts) if at in coded},
        texts.index(label) if label in texts else None,
        rules.of([table.names[at] for at in texts]),
        rules.of([table.names[at] for at in typed]),
        decimal,
        counts_tails,
    )
    needed = [*table.cells([*plain, *[0] * (by_hand or not plain)]).columns, *table.extra_columns]
    result = _Sums()
    for part in (scan or table.rows.scan)(needed, profiler):
        result.add(part, profiler.coded)
    if result.found.rows:
        result.found.columns = dict(zip([*texts, *typed], result.contents(), strict=True))
    return result.found


@dataclass(frozen=True)
class _Profiler:
    """Sums a partition. Places count the columns of text first, and then the typed ones."""

    texts: Cells
    typed: Cells
    first: Cells | None  # where a row of totals would say so
    coded: set[int]
    label: int | None
    text_rules: BlockRules
    typed_rules: BlockRules
    decimal: str
    counts_tails: bool

    def __call__(self, batches: Iterator[pa.RecordBatch]) -> _Sums:
        result = _Sums()
        for batch in batches:
            result.add(self._of_cells(batch, result.overflowed), self.coded)
        return result

    def _of_rows(self, batch: pa.RecordBatch) -> Profile:
        if FILE not in batch.schema.names:
            return Profile(batch.num_rows, files={""})
        found = Profile(batch.num_rows, files={*batch[FILE].unique().to_pylist()})
        if self.first:
            texts, codes = self.first.texts(batch)
            totals = pc.match_substring_regex(trimmed(texts), _TOTAL, ignore_case=True)
            found.totals.update(batch[FILE].filter(totals.take(codes[:, 0])).to_pylist())
        return found

    def _of_cells(self, batch: pa.RecordBatch, full: set[int]) -> _Sums:
        raw, width = self.texts.texts(batch), len(self.texts.indices)
        values, absent = self.text_rules.read(raw, MARKS)
        (point, comma), texts = ~np.isnan(values) & ~absent, trimmed(raw.texts)
        odd = {
            "both": point & comma & (values[0] != values[1]),
            ".": comma > point,
            ",": point > comma,
        }
        examples = dict[tuple[str, int], str]()
        for kind, mask in odd.items():
            places = np.flatnonzero(mask.any(axis=0))
            cells = texts.take(raw.codes[mask[:, places].argmax(axis=0), places]).to_pylist()
            examples |= {(kind, at): cell for at, cell in zip(places.tolist(), cells, strict=True)}
        is_counted = ~(absent | point | comma)
        is_counted[:, [*self.coded]] = True
        is_counted[:, [place for place in full if place < width]] = False
        spellings = _spellings(raw, is_counted)
        is_padded = to_mask(pc.match_substring_regex(texts, r"^0\d+$"))

        typed = self.typed_rules.read_typed(self.typed.numbers(batch))
        for place in np.flatnonzero((is_infinite := np.isinf(typed)).any(axis=0)).tolist():
            spellings[width + place] = Counter(Infinity=int(is_infinite[:, place].sum()))
        is_typed = np.isfinite(typed)
        masks = {
            "present": (~absent, ~np.isnan(typed)),
            ".": (point, is_typed),
            ",": (comma, is_typed),
        }
        decimals = pc.find_substring(pc.utf8_reverse(texts), ".").to_numpy()
        has_zeros = (decimals > 1) & to_mask(pc.ends_with(texts, "0"))
        for name, mask in (("padded", is_padded), ("short", decimals == 1), ("zeros", has_zeros)):
            masks[name] = mask[raw.codes], np.zeros_like(is_typed)
        sums = {name: np.concatenate([m.sum(axis=0) for m in own]) for name, own in masks.items()}

        usual, other = values if self.decimal == MARKS[0] else values[::-1]
        read = np.where(absent, np.nan, np.where(np.isnan(usual), other, usual))
        numbers = np.ascontiguousarray(np.vstack([read.T, np.where(is_typed, typed, np.nan).T]))
        fitted = ~held_out(batch) & (self.label is None or ~absent[:, self.label])
        sums |= _sums(numbers, fitted) | (
            {"tails": _tails(np.sort(numbers))} if self.counts_tails else {}
        )
        return _Sums(self._of_rows(batch), sums, examples, spellings)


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


def _sums(numbers: np.ndarray, fitted: np.ndarray) -> dict[str, Any]:
    """Along each of (columns, rows) numbers."""
    used = ~np.isnan(numbers) & fitted
    return {
        "fitted": used.sum(axis=1),
        "total": numbers.sum(axis=1, where=used),
        "squares": np.square(numbers.clip(-1e140, 1e140)).sum(axis=1, where=used),
        "whole": (numbers == np.rint(numbers)).sum(axis=1),
        "steps": np.array(len(fitted) - 1),
        "rises": (numbers[:, 1:] > numbers[:, :-1]).sum(axis=1),
        "falls": (numbers[:, 1:] < numbers[:, :-1]).sum(axis=1),
        "low": np.fmin.reduce(numbers, axis=1),
        "high": np.fmax.reduce(numbers, axis=1),
        "sum": numbers.sum(axis=1),
    }


def _spellings(raw: Coded, mask: np.ndarray) -> dict[int, Counter[str]]:
    width, found = max(mask.shape[1], 1), defaultdict[int, Counter[str]](Counter)
    pairs, counts = pc.value_counts((raw.codes * width + np.arange(mask.shape[1]))[mask]).flatten()
    codes, places = np.divmod(pairs.to_numpy(), width)
    texts = raw.texts.take(codes).to_pylist()
    for place, text, count in zip(places.tolist(), texts, counts.to_pylist(), strict=True):
        found[place][text] += count
    return dict(found)
