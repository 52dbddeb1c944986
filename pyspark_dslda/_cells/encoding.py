"""Which columns a model reads, and how their cells become its features."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pyspark_dslda._cells.arrays import Coded
from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import finder, trimmed, truth_values

FORMAT_VERSION = 4
#: With fewer rows than this, a missing category is not told from the average one.
MIN_GAP_ROWS = 20
_SPARSE_FROM = 4  # features to a column


@dataclass(frozen=True)
class Feature:
    """A numeric column with the mean that fills its gaps, or a column of categories."""

    column: str
    mean: float | None = None
    levels: list[str] | None = None
    spread: float | None = None  # the numbers' standard deviation, from version 3 on
    #: The dummies of the average row, for an unseen category. Before version 4 they are zeros.
    shares: list[float] | None = None
    #: Whether a missing category is all zeros, and so a level of its own; else it is the average.
    keeps_gaps: bool = False


def unseen_note(feature: Feature, texts: list[str]) -> str:
    what = "the average row" if feature.shares else "missing"
    return f"{feature.column!r}: {listing(texts)} did not occur in training, and count(s) as {what}"


@dataclass(frozen=True)
class Encoding:
    features: list[Feature] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    decimal: str = "."
    #: The column that already holds the vectors, in place of `features`.
    vector: str | None = None
    #: The number that stands for a word among numbers. Version 1 has none.
    replacements: dict[str, float] = field(default_factory=dict)
    #: As in `Rules`, from version 3 on.
    by_column: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def rules(self) -> Rules:
        return Rules(self.missing, self.replacements, self.by_column)

    @property
    def columns(self) -> list[str]:
        return [self.vector] if self.vector else [feature.column for feature in self.features]

    @property
    def names(self) -> list[str]:
        """The name of each entry of the vector."""
        names = []
        for feature in self.features:
            levels = feature.levels
            names += (
                [feature.column] if levels is None else [f"{feature.column}={v}" for v in levels]
            )
        return names

    @property
    def places(self) -> dict[str, list[int]]:
        """The entries of the vector that each column makes."""
        sizes = [1 if each.levels is None else len(each.levels) for each in self.features]
        spans = zip(self.features, pairwise(accumulate(sizes, initial=0)), strict=True)
        return {feature.column: list(range(*span)) for feature, span in spans}

    def in_use(self, features: np.ndarray) -> tuple["Encoding", np.ndarray]:
        """With only the columns that these features come from; and their places in its vector."""
        places, wanted = self.places, set(features.tolist())
        used = [each for each in self.features if not wanted.isdisjoint(places[each.column])]
        entries = [entry for each in used for entry in places[each.column]]
        return replace(self, features=used), np.searchsorted(entries, features)

    def to_json(self) -> str:
        features = [vars(feature) for feature in self.features]
        return json.dumps({"formatVersion": FORMAT_VERSION, **vars(self), "features": features})

    @classmethod
    def from_json(cls, text: str) -> "Encoding":
        fields = json.loads(text)
        if fields.pop("formatVersion") > FORMAT_VERSION:
            raise ValueError("this stage was saved by a newer pyspark-dslda; upgrade to use it")
        return cls([Feature(**feature) for feature in fields.pop("features")], **fields)


class BlockEncoder:
    """`is_typed` tells for each column whether it comes as numbers, or else as text."""

    def __init__(self, encoding: Encoding, is_typed: np.ndarray) -> None:
        features, columns = encoding.features, np.array(encoding.columns, object)
        self._columns, self._decimal, self._is_typed = columns, encoding.decimal, is_typed
        self._typed_rules, self._text_rules = (
            encoding.rules.of(columns[at].tolist()) for at in (is_typed, ~is_typed)
        )
        sizes = [1 if feature.levels is None else len(feature.levels) for feature in features]
        self.width = sum(sizes)
        self._starts = np.cumsum([0, *sizes])[:-1]
        self._is_number = np.array([feature.levels is None for feature in features], bool)
        self._means = np.array([feature.mean for feature in features], float)  # NaN stays NaN.
        self._categories = {at: f for at, f in enumerate(features) if f.levels is not None}
        shares = [f.shares or np.zeros(size) for f, size in zip(features, sizes, strict=True)]
        layout = np.arange(self.width), np.append(self._starts, self.width)
        self._averages = sparse.csr_matrix(
            (np.hstack([[], *shares]), *layout), (len(sizes), self.width)
        )
        self._averages.eliminate_zeros()

    def encode(self, typed: np.ndarray, texts: Coded) -> np.ndarray | sparse.csr_matrix:
        """(rows, width), from the (rows, ·) typed columns and the others' cells.

        It is sparse where most of the features are dummies.
        """
        (rows, _), columns = typed.shape, len(self._is_typed)
        values, absent = self._numbers(typed, texts)
        if not self._categories:
            return values
        entries, averaged = np.tile(self._starts, (rows, 1)), np.zeros(values.shape, bool)
        places = np.cumsum(~self._is_typed) - 1
        for at, feature in self._categories.items():
            own, is_gap = texts.codes[:, places[at]], absent[:, places[at]]
            used = np.flatnonzero(np.bincount(own))
            known = np.empty(len(texts.texts), int)
            known[used] = [*map(self._finders[at], texts.texts.take(used).to_pylist())]
            level = np.where(is_gap, -1, known[own])
            values[:, at] = level >= 0
            entries[:, at] += level.clip(0)
            averaged[:, at] = (level < 0) & ~(is_gap & feature.keeps_gaps)
        starts = np.arange(rows + 1) * columns
        x = sparse.csr_matrix((values.ravel(), entries.ravel(), starts), (rows, self.width))
        x.eliminate_zeros()
        if averaged.any():
            x = x + (sparse.csr_matrix(averaged) @ self._averages).sorted_indices()
        return x if self.width >= _SPARSE_FROM * columns else x.toarray()

    def _numbers(self, typed: np.ndarray, texts: Coded) -> tuple[np.ndarray, np.ndarray]:
        """The (rows, columns) numbers with their gaps filled, and which of `texts` are missing."""
        numbers = np.empty((len(typed), len(self._is_typed)))
        numbers[:, self._is_typed] = self._typed_rules.read_typed(typed)
        (parsed,), absent = self._text_rules.read(texts, self._decimal)
        if (words := np.isnan(parsed) & ~absent & self._is_number[~self._is_typed]).any():
            truths = np.where(words, truth_values(trimmed(texts.texts))[texts.codes], np.nan)
            parsed = np.where(words, self._text_rules.read_typed(truths), parsed)
            absent = absent | (~np.isnan(truths) & np.isnan(parsed))
        # Infinity stands for a word from here on, so that one check refuses both.
        parsed[np.isnan(parsed)] = np.inf
        numbers[:, ~self._is_typed] = np.where(absent, np.nan, parsed)
        if len(bad := np.flatnonzero(np.isinf(numbers).any(axis=0) & self._is_number)):
            column = self._columns[bad[0]]
            raise ValueError(f"column {column!r} holds a value that is not a finite number")
        return np.where(np.isnan(numbers), self._means, numbers), absent

    @cached_property
    def _finders(self) -> dict[int, Callable[[str], int]]:
        remembered = lru_cache(maxsize=2**14)
        return {at: remembered(finder(f.levels or [])) for at, f in self._categories.items()}
