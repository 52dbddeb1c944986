"""A column's part in a score, as one expression of SQL over its cell."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pyspark_dslda._cells.encoding import UNSEEN, Encoding, Feature
from pyspark_dslda._export.dialects import Dialect
from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._model.terms import Code, PiecewiseLinear, Steps

MOST_TERMS = 50  # in one bracket or call: databases limit an expression's depth, and its arguments


def nested(items: Sequence[str], between: str, bracket: str) -> str:
    if len(items) <= MOST_TERMS:
        return bracket.format(between.join(items)) if len(items) > 1 else items[0]
    parts = [
        nested(items[at : at + MOST_TERMS], between, bracket)
        for at in range(0, len(items), MOST_TERMS)
    ]
    return nested(parts, between, bracket)


def cases(whens: Sequence[str], otherwise: str = "", of: str = "") -> str:
    """Each of `whens` starts with WHEN, and then has a test, or a value `of` an expression."""
    last = [f"ELSE {otherwise}".replace("\n", "\n  ")] * bool(otherwise)
    return "\n  ".join([f"CASE {of}".rstrip(), *whens, *last]) + "\nEND"


class Reader(ABC):
    """Of one column. `text`, `read` and `part` each take the name of what the one before gave."""

    def __init__(self, sql: Dialect, feature: Feature, encoding: Encoding) -> None:
        self._sql, self._feature, self._encoding = sql, feature, encoding
        self._column, self._levels = (
            f"source.{sql.identifier(feature.column)}",
            feature.levels or [],
        )
        self._gaps, self._unit = encoding.rules.reading_of(feature.column)

    def text(self) -> str | None:
        """The cell's text, if `read` needs that more than once."""
        return None

    @abstractmethod
    def read(self, text: str) -> str: ...

    @abstractmethod
    def part(self, cell: str, part: "Part") -> str: ...


@dataclass(frozen=True)
class Part:
    """What the `model` of one input adds to one `score`, right to so many `decimals`."""

    sql: Dialect
    model: AdditiveModel
    score: int
    decimals: int

    def at(self, values: Sequence[float]) -> np.ndarray:
        """NaN for a gap that has no score."""
        return self.model.scores(np.c_[np.array(values, float)])[:, self.score]

    def constant(self, value: float) -> str:
        rounded = round(float(value), self.decimals) + 0.0
        return "NULL" if math.isnan(value) else self.number(rounded)

    def number(self, value: float) -> str:
        """Beside a double, a DECIMAL of up to 15 digits is the same number, and easier to read."""
        text = repr(float(value)).removesuffix(".0")
        return text if len(text.strip("-").replace(".", "")) <= 15 else self.sql.literal(value)

    def of_number(self, x: str, is_gap: str, recoded: Mapping[float, float]) -> str:
        """It is NULL or infinite where `x` is."""
        sql, first, (at_gap,) = self.sql, self.model.terms[0], self.at([np.nan])
        whens = [] if np.isnan(at_gap) else [f"WHEN {is_gap} THEN {self.constant(at_gap)}"]
        codes = [term.value for term in self.model.terms if isinstance(term, Code)]
        codes += [] if first.codes is None else first.codes.tolist()
        for old, new in ({code: code for code in codes} | {**recoded}).items():
            whens.append(f"WHEN {x} = {sql.literal(old)} THEN {self.constant(self.at([new])[0])}")
        if isinstance(first, PiecewiseLinear):
            return cases([*whens, *self._curve(x, first.knots)])
        if isinstance(first, Steps):
            return cases([*whens, *self._steps(x, np.sort(first.edges))])
        line = f"0 * {x}"  # It may have only the terms of missing values and of codes.
        if first.elementwise:
            line = f"{sql.literal(first.weights[self.score, 0])} * {first.elementwise.format(x)}"
        return cases(whens, line) if whens else line

    def _steps(self, x: str, edges: np.ndarray) -> list[str]:
        heights = map(self.constant, self.at(np.nextafter([*edges, np.inf], -np.inf).tolist()))
        ends = [*map(self.number, edges), self.sql.infinity]
        whens = [f"WHEN {x} < {end} THEN {h}" for end, h in zip(ends, heights, strict=True)]
        return [f"WHEN {x} = -{self.sql.infinity} THEN NULL", *whens]

    def _curve(self, x: str, knots: np.ndarray) -> list[str]:
        heights, number = self.at(knots.tolist()), self.number
        slopes = np.r_[0, np.diff(heights) / np.diff(knots), 0]
        is_corner = ~np.isclose(slopes[1:], slopes[:-1], rtol=1e-12, atol=0)
        corners = np.c_[knots, heights][is_corner].tolist() or [[knots[0], heights[0]]]
        whens = [f"WHEN {x} = -{self.sql.infinity} THEN NULL"]
        whens.append(f"WHEN {x} < {number(corners[0][0])} THEN {self.constant(corners[0][1])}")
        for (a, low), (b, high) in pairwise(corners):
            slope = round((high - low) / (b - a), self.decimals + math.ceil(math.log10(b - a)))
            # Far from 0, an intercept would cancel the digits of the product.
            origin = a if abs(slope * a) > 1e3 else 0.0
            line = self.constant(low - slope * (a - origin))
            if slope:
                rise = f"({x} - {number(origin)})" if origin else x
                line += f" {'+' if slope > 0 else '-'} {number(abs(slope))} * {rise}"
            whens.append(f"WHEN {x} < {number(b)} THEN {line}")
        return [*whens, f"WHEN {x} < {self.sql.infinity} THEN {self.constant(corners[-1][1])}"]

    def of_levels(self, spellings: Mapping[float, Sequence[str]]) -> list[str]:
        """Cases for levels' places, `UNSEEN` and NaN, from the SQL values that stand for each."""
        pairs = zip(spellings.values(), map(self.constant, self.at([*spellings])), strict=True)
        return [f"WHEN {each} THEN {value}" for own, value in pairs for each in own]

    @property
    def unseen(self) -> str:
        return self.constant(self.at([UNSEEN])[0])

    @property
    def at_gap(self) -> str:
        return self.constant(self.at([np.nan])[0])
