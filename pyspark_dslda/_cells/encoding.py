"""Which columns a model reads, and how their cells become values."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from pyspark_dslda._cells.arrays import Coded, as_numbers, is_number, is_plain, type_name
from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import finder, trimmed, truth_values

#: With fewer rows than this, a missing category is not told from the average one.
MIN_GAP_ROWS = 20
UNSEEN = -1  # the place of a category that is none of the levels


@dataclass(frozen=True)
class Feature:
    """A numeric column with the mean that fills its gaps, or a column of categories."""

    column: str
    mean: float | None = None
    levels: list[str] | None = None
    spread: float | None = None  # the numbers' standard deviation
    #: The dummies of the average row, which an unseen category gets. With None they are zeros.
    shares: list[float] | None = None
    #: Whether a missing category is all zeros, and so a level of its own; else it is the average.
    keeps_gaps: bool = False
    #: Whether the fit is offered a feature that is 1 at a gap.
    has_gap_term: bool = False
    #: Whether training had levels too rare to be listed. They count as unseen ones.
    has_rare_levels: bool = False
    #: Numbers, such as -999, that are no amounts. They count as gaps, but each has its own feature.
    codes: list[float] = field(default_factory=list)
    #: Whether the fit sees a level's place as a number, with a `mean`, and no dummies.
    is_ordered: bool = False

    @property
    def dummies(self) -> list[str] | None:
        """The levels, if each makes a feature."""
        return None if self.is_ordered else self.levels

    @property
    def flags(self) -> list[float | None]:
        """Where each of the last features is 1: at a gap, which is None, or at a code."""
        return [*[None] * self.has_gap_term, *self.codes]

    @property
    def names(self) -> list[str]:
        """Of the entries of the vector that it makes."""
        own = [self.column] * (self.dummies is None)
        flags = ("(missing)" if code is None else f"{code:.15g}" for code in self.flags)
        return own + [f"{self.column}={mark}" for mark in (*(self.dummies or ()), *flags)]


def unseen_note(feature: Feature, texts: list[str]) -> str:
    what = "the average row" if feature.shares else "missing"
    how = "occurred seldom or never" if feature.has_rare_levels else "did not occur"
    return f"{feature.column!r}: {listing(texts)} {how} in training, and count(s) as {what}"


@dataclass(frozen=True)
class Encoding:
    features: list[Feature] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    decimal: str = "."
    #: The column that already holds the vectors, in place of `features`.
    vector: str | None = None
    #: The number that stands for a word among numbers.
    replacements: dict[str, float] = field(default_factory=dict)
    by_column: dict[str, dict[str, Any]] = field(default_factory=dict)  # as in `Rules`
    #: Whether a duration is the count that its column stores, in any unit; else it is seconds.
    counts_durations: bool = False

    @property
    def rules(self) -> Rules:
        return Rules(self.missing, self.replacements, self.by_column)

    @property
    def columns(self) -> list[str]:
        return [self.vector] if self.vector else [feature.column for feature in self.features]

    @property
    def names(self) -> list[str]:
        """The name of each entry of the vector."""
        return [name for feature in self.features for name in feature.names]

    @cached_property
    def starts(self) -> np.ndarray:
        """The first entry of the vector that each column makes, and then the vector's width."""
        return np.cumsum([0, *(len(feature.names) for feature in self.features)])

    @property
    def places(self) -> dict[str, list[int]]:
        """The entries of the vector that each column makes."""
        spans = zip(self.features, pairwise(self.starts.tolist()), strict=True)
        return {feature.column: list(range(*span)) for feature, span in spans}

    @property
    def categories(self) -> list[list[int]]:
        """Those of each column that has several levels."""
        pairs = zip(self.features, self.places.values(), strict=True)
        return [entries for feature, entries in pairs if feature.dummies and len(entries) > 1]

    def only(self, inputs: Iterable[int]) -> "Encoding":
        """With just the columns at these places. A column of vectors stays whole."""
        return self if self.vector else replace(self, features=[self.features[at] for at in inputs])


class CellReader:
    """Reads the encoding's columns, which have these `types`, as (rows, columns) values.

    A value is a number, or a category's place among its levels, or `UNSEEN`. A gap is NaN.
    """

    def __init__(self, encoding: Encoding, types: Sequence[pa.DataType]) -> None:
        features = encoding.features
        for feature, kind in zip(features, types, strict=True):
            if not is_plain(kind):
                raise ValueError(
                    f"column {feature.column!r} holds {type_name(kind)}, unlike in training"
                )
        self._is_number = np.array([feature.levels is None for feature in features], bool)
        #: For each column, whether it is read as numbers, or else as text.
        self.is_typed = self._is_number & np.array([*map(is_number, types)], bool)
        self._columns, self._decimal = encoding.columns, encoding.decimal
        self._typed_rules, self._text_rules = (
            encoding.rules.of([*compress(self._columns, which)])
            for which in (self.is_typed, ~self.is_typed)
        )
        self._categories = {at: f for at, f in enumerate(features) if f.levels is not None}

    def read_arrays(self, columns: Sequence[pa.Array], rows: int) -> np.ndarray:
        typed = [*map(as_numbers, compress(columns, self.is_typed))]
        texts = Coded.of([*compress(columns, ~self.is_typed)], rows)
        return self.read(np.reshape(typed, (len(typed), rows)).T, texts)

    def read(self, typed: np.ndarray, texts: Coded) -> np.ndarray:
        """From the (rows, ·) typed columns, and the cells of the others."""
        values = numbers = self._typed_rules.read_typed(typed)
        if not self.is_typed.all():
            values = np.empty((len(typed), len(self.is_typed)), order="F")
            values[:, self.is_typed], values[:, ~self.is_typed] = numbers, self._read_texts(texts)
        for at in np.flatnonzero(np.isinf(values).any(axis=0)):
            cell, row = "infinity", np.isinf(values[:, at]).argmax()
            if not self.is_typed[at]:
                code = texts.codes[row, np.sum(~self.is_typed[:at])]
                cell = listing([texts.texts[code].as_py()])
            name = self._columns[at]
            raise ValueError(f"column {name!r} holds {cell}, which is not a finite number")
        return values

    def unseen(self, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The place of each column that has an unseen category, and the rows that have one."""
        for at in self._categories:
            if len(rows := np.flatnonzero(values[:, at] == UNSEEN)):
                yield at, rows

    def _read_texts(self, texts: Coded) -> np.ndarray:
        (values,), absent = self._text_rules.read(texts, self._decimal)
        if (words := np.isnan(values) & ~absent & self._is_number[~self.is_typed]).any():
            truths = np.where(words, truth_values(trimmed(texts.texts))[texts.codes], np.nan)
            values = np.where(words, self._text_rules.read_typed(truths), values)
            absent = absent | (~np.isnan(truths) & np.isnan(values))
        values[np.isnan(values)] = np.inf  # A word among numbers is refused as infinity is.
        places = np.cumsum(~self.is_typed) - 1
        for at, find in self._finders.items():
            codes = texts.codes[:, places[at]]
            used, known = np.flatnonzero(np.bincount(codes)), np.empty(len(texts.texts))
            known[used] = [*map(find, texts.texts.take(used).to_pylist())]
            values[:, places[at]] = known[codes]
        return np.where(absent, np.nan, values)

    @cached_property
    def _finders(self) -> dict[int, Callable[[str], int]]:
        remembered = lru_cache(maxsize=2**14)
        return {at: remembered(finder(f.levels or [])) for at, f in self._categories.items()}
