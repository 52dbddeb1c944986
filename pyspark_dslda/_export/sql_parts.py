"""A column's part in a score, as one expression of SQL over its cell."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from pyspark_dslda._cells.encoding import UNSEEN
from pyspark_dslda._export.dialects import Dialect
from pyspark_dslda._model.basis import Basis
from pyspark_dslda._model.terms import Code, Missing, PiecewiseLinear, Steps, Term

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


@dataclass(frozen=True)
class Part:
    """What the `terms` of one input add to one `score`, right to so many `decimals`."""

    sql: Dialect
    terms: Sequence[Term]
    score: int
    decimals: int

    def at(self, values: Sequence[float]) -> np.ndarray:
        """NaN for a gap that has no score."""
        basis = Basis(self.terms)(np.c_[np.array(values, float)])
        weights = np.concatenate([term.weights[self.score] for term in self.terms])
        return (basis.toarray() if sparse.issparse(basis) else basis) @ weights

    def constant(self, value: float) -> str:
        rounded = round(float(value), self.decimals) + 0.0
        return "NULL" if math.isnan(value) else self.number(rounded)

    def number(self, value: float) -> str:
        """Beside a double, a DECIMAL of up to 15 digits is the same number, and easier to read."""
        text = repr(float(value)).removesuffix(".0")
        return text if len(text.strip("-").replace(".", "")) <= 15 else self.sql.literal(value)

    def of_number(self, x: str, is_gap: str, recoded: Mapping[float, float]) -> str:
        """It is NULL or infinite where `x` is."""
        sql, (at_gap,) = self.sql, self.at([np.nan])
        whens = [] if np.isnan(at_gap) else [f"WHEN {is_gap} THEN {self.constant(at_gap)}"]
        codes = [term.value for term in self.terms if isinstance(term, Code)]
        codes += [] if self.terms[0].codes is None else self.terms[0].codes.tolist()
        for old, new in ({code: code for code in codes} | {**recoded}).items():
            whens.append(f"WHEN {x} = {sql.literal(old)} THEN {self.constant(self.at([new])[0])}")
        terms = [term for term in self.terms if not isinstance(term, Missing | Code)]
        if terms and isinstance(terms[0], PiecewiseLinear):
            return cases([*whens, *self._curve(x, terms[0].knots)])
        if terms and isinstance(terms[0], Steps):
            return cases([*whens, *self._steps(x, np.sort(terms[0].edges))])
        products = [
            f"{sql.literal(weight)} * {function}"
            for term in terms or self.terms[:1]
            for weight, function in zip(
                term.weights[self.score], term.sql(x, sql.literal), strict=True
            )
        ]
        return cases(whens, " + ".join(products)) if whens else " + ".join(products)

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
