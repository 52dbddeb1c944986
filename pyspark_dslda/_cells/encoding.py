"""Which columns a model reads, and how their cells become its features."""

import json
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.text import finder, trimmed, truth_values

FORMAT_VERSION = 3


@dataclass(frozen=True)
class Feature:
    """A numeric column with the mean that fills its gaps, or a column of categories."""

    column: str
    mean: float | None = None
    levels: list[str] | None = None
    spread: float | None = None  # the numbers' standard deviation, from version 3 on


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
    """`is_typed` tells for each column whether it comes as numbers, or else as text.

    The features of an `ignored` column are 0.
    """

    def __init__(
        self, encoding: Encoding, is_typed: np.ndarray, ignored: Collection[str] = ()
    ) -> None:
        features, columns = encoding.features, np.array(encoding.columns, object)
        self._columns, self._decimal, self._is_typed = columns, encoding.decimal, is_typed
        self._typed_rules, self._text_rules = (
            encoding.rules.of(columns[at].tolist()) for at in (is_typed, ~is_typed)
        )
        self._ignored = np.array([feature.column in ignored for feature in features], bool)
        sizes = [1 if feature.levels is None else len(feature.levels) for feature in features]
        self.width = sum(sizes)
        self._starts = np.cumsum([0, *sizes])[:-1]
        self._is_number = np.array([feature.levels is None for feature in features], bool)
        self._means = np.array([feature.mean or 0.0 for feature in features]) * ~self._ignored
        self._levels = {at: f.levels for at, f in enumerate(features) if f.levels is not None}

    def encode(self, typed: np.ndarray, texts: pa.Array) -> np.ndarray:
        """(rows, width), from the (rows, ·) typed columns and the others' cells, row after row."""
        rows, as_text, cells = len(typed), np.flatnonzero(~self._is_typed), trimmed(texts)
        numbers = np.empty((rows, len(self._is_typed)))
        numbers[:, self._is_typed] = self._typed_rules.read_typed(typed)
        (parsed,), absent = self._text_rules.read(cells, rows, self._decimal)
        if (words := np.isnan(parsed) & ~absent & self._is_number[as_text]).any():
            truths = np.full(words.shape, np.nan)
            truths[words] = truth_values(cells.filter(pa.array(words.ravel())))
            parsed = np.where(words, self._text_rules.read_typed(truths), parsed)
            absent = absent | (~np.isnan(truths) & np.isnan(parsed))
        # Infinity stands for a word from here on, so that one check refuses both.
        numbers[:, as_text] = np.where(absent, np.nan, np.where(np.isnan(parsed), np.inf, parsed))
        if len(bad := np.flatnonzero(np.isinf(numbers).any(axis=0) & self._is_number)):
            column = self._columns[bad[0]]
            raise ValueError(f"column {column!r} holds a value that is not a finite number")
        filled = np.where(np.isnan(numbers) | self._ignored, self._means, numbers)
        matrix = np.zeros((rows, self.width))
        matrix[:, self._starts[self._is_number]] = filled[:, self._is_number]

        for place in np.flatnonzero(~self._is_number[as_text]):
            feature, find = as_text[place], finder(self._levels[as_text[place]])
            coded = cells.take(np.arange(place, len(cells), len(as_text))).dictionary_encode()
            known = np.array([*map(find, coded.dictionary.to_pylist())], int)
            level = known[coded.indices.to_numpy()]
            seen = np.flatnonzero((level >= 0) & ~absent[:, place])
            matrix[seen, self._starts[feature] + level[seen]] = 1.0
        return matrix
