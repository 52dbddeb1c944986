"""Which columns a model reads, and how their cells become values."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from pyspark_dslda._cells.arrays import Coded, as_numbers, is_number, is_plain, type_name
from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import finder, trimmed, truth_values
from pyspark_dslda._cells.words import words_in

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
    #: "text", whose `levels` are words; "age", a date that counts as its days before the time; or
    #: "time", which comes last, makes no feature and is read only for the ages.
    kind: str = ""

    @property
    def is_category(self) -> bool:
        return self.levels is not None and self.kind != "text"

    @property
    def dummies(self) -> list[str] | None:
        """The levels or words, if each makes a feature."""
        return None if self.is_ordered else self.levels

    @property
    def flags(self) -> list[float | None]:
        """Where each of the last features is 1: at a gap, which is None, or at a code."""
        return [*[None] * self.has_gap_term, *self.codes]

    @property
    def names(self) -> list[str]:
        """Of the entries of the vector that it makes."""
        own = [self.column] * (self.dummies is None and self.kind != "time")
        flags = ("(missing)" if code is None else f"{code:.15g}" for code in self.flags)
        return own + [f"{self.column}={mark}" for mark in (*(self.dummies or ()), *flags)]


def unseen_note(feature: Feature, texts: list[str]) -> str:
    what = "a level with no term" if feature.has_rare_levels else "missing"
    what = "the average row" if feature.shares else what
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

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """The entries of the vector that each column makes."""
        spans = zip(self.features, pairwise(self.starts.tolist()), strict=True)
        return {feature.column: list(range(*span)) for feature, span in spans}

    @cached_property
    def categories(self) -> list[list[int]]:
        """Those of each column that has several levels."""
        pairs = zip(self.features, self.places.values(), strict=True)
        return [entries for f, entries in pairs if f.is_category and f.dummies and len(entries) > 1]

    @property
    def fills(self) -> dict[int, float]:
        """By entry of the vector: the value that its many gaps or its codes get."""
        pairs = zip(self.starts.tolist(), self.features, strict=False)
        return {at: f.mean for at, f in pairs if f.mean is not None and f.flags}

    def only(self, inputs: Iterable[int]) -> "Encoding":
        """With just the columns at these places, and any time that they need. Vectors stay."""
        if self.vector:
            return self
        features = [self.features[at] for at in inputs]
        has_ages = any(feature.kind == "age" for feature in features)
        return replace(self, features=features + self.features[-1:] * has_ages)


def plain(values: Any, inputs: int) -> np.ndarray:
    """Dense, and with one value for each input: so without the words of any texts."""
    return values[:, :inputs].toarray() if sparse.issparse(values) else values


class CellReader:
    """Reads the encoding's columns, which have these `types`, as (rows, columns) values.

    A value is a number, or a category's place among its levels, or `UNSEEN`. A gap is NaN. A text's
    is the count of its known words. With texts the values are CSR, and each one's words follow.
    """

    def __init__(self, encoding: Encoding, types: Sequence[pa.DataType]) -> None:
        self._features = features = encoding.features
        for feature, kind in zip(features, types, strict=True):
            if not is_plain(kind):
                raise ValueError(
                    f"column {feature.column!r} holds {type_name(kind)}, unlike in training"
                )
        self._is_number = np.array([f.levels is None and not f.kind for f in features], bool)
        #: For each column, whether it is read as numbers, or else as text.
        self.is_typed = self._is_number & np.array([*map(is_number, types)], bool)
        self._places, self._decimal = np.cumsum(~self.is_typed) - 1, encoding.decimal
        self._typed_rules, self._text_rules = (
            encoding.rules.of([*compress(encoding.columns, which)])
            for which in (self.is_typed, ~self.is_typed)
        )
        self._categories = {at: f.levels for at, f in enumerate(features) if f.is_category}
        self._words = {at: pa.array(f.levels) for at, f in enumerate(features) if f.kind == "text"}
        self._inputs = sum(feature.kind != "time" for feature in features)

    def read_arrays(self, columns: Sequence[pa.Array], rows: int) -> Any:
        typed = [*map(as_numbers, compress(columns, self.is_typed))]
        texts = Coded.of([*compress(columns, ~self.is_typed)], rows)
        return self.read(np.reshape(typed, (len(typed), rows)).T, texts)

    def read(self, typed: np.ndarray, texts: Coded) -> Any:
        """From the (rows, ·) typed columns, and the cells of the others."""
        values = numbers = self._typed_rules.read_typed(typed)
        if not self.is_typed.all():
            values = np.empty((len(typed), len(self.is_typed)), order="F")
            values[:, self.is_typed], values[:, ~self.is_typed] = numbers, self._read_texts(texts)
        words = []
        for at, known in self._words.items():
            words.append(words_in(texts.column(self._places[at]), known)[0])
            values[:, at] = words[-1].getnnz(axis=1)
        for at in np.flatnonzero(np.isinf(values).any(axis=0)).tolist():
            feature, cell, row = self._features[at], "infinity", np.isinf(values[:, at]).argmax()
            if not self.is_typed[at]:
                cell = listing([texts.column(self._places[at])[row].as_py()])
            what = "a date as training spelt them" if feature.kind else "a finite number"
            raise ValueError(f"column {feature.column!r} holds {cell}, which is not {what}")
        values = values[:, : self._inputs]
        return sparse.hstack([sparse.csr_matrix(values), *words], "csr") if words else values

    def unseen(self, values: Any) -> Iterator[tuple[int, np.ndarray]]:
        """The place of each column that has an unseen category, and the rows that have one."""
        values = plain(values, self._inputs)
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
        for at, levels in self._categories.items():
            codes = texts.codes[:, self._places[at]]
            used, known = np.flatnonzero(np.bincount(codes)), np.empty(len(texts.texts))
            known[used] = [*map(finder(levels or []), texts.texts.take(used).to_pylist())]
            values[:, self._places[at]] = known[codes]
        return np.where(absent, np.nan, values)
