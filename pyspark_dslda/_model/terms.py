"""The terms of an additive model. Each has m basis functions of one input, and their weights.

An input's values are floats: a number, or a category's place among its levels. NaN is a gap.
The basis functions of a number are 0 at 0, so that sparse rows stay sparse.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from pyspark_dslda._cells.encoding import UNSEEN

#: Writes a number in some dialect of SQL.
Literal = Callable[[float], str]
#: In SQL, where NULL is a cell that cannot be read, this is the place of a missing category.
NO_LEVEL = -2
_MOST_DENSE = 8  # basis functions of a category


@dataclass(frozen=True, eq=False, kw_only=True)
class Term:
    """It adds `weights` @ its basis functions to the scores. Before a fit it has no weights."""

    input: int  # the place of a column among the model's, or of an entry in a vector
    weights: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))  # (scores, m)
    means: np.ndarray | None = None  # (m,), of the basis functions over the training rows
    missing: np.ndarray | None = None  # (m,), their values at a gap; with None, it has no score
    codes: np.ndarray | None = None  # numbers, such as -999, that are no amounts
    at_codes: np.ndarray | None = None  # (m,), the basis functions' values at those

    #: Whether `basis` is one function with no parameters, and so takes many columns at once.
    is_elementwise: ClassVar[bool] = False

    @property
    def size(self) -> int:
        """m"""
        return 1

    @property
    def is_straight(self) -> bool:
        """Whether one weight says what one unit of the input does."""
        return self.size == 1

    def basis(self, values: np.ndarray) -> Any:
        """(n, m), dense or CSR, from (n, 1) values. `Basis` fills the rows of a number's gaps."""
        raise NotImplementedError

    def sql(self, value: str, literal: Literal) -> list[str]:
        """The m basis functions. They are NULL where `value` is."""
        raise NotImplementedError


class Linear(Term):
    is_elementwise = True

    def basis(self, values: np.ndarray) -> np.ndarray:
        return values

    def sql(self, value: str, literal: Literal) -> list[str]:
        return [value]


class Missing(Term):
    """It is 0 but at a gap."""

    def basis(self, values: np.ndarray) -> np.ndarray:
        return np.zeros_like(values)

    def sql(self, value: str, literal: Literal) -> list[str]:
        return [f"0 * {value}"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Code(Term):
    """It is `height` at one number, and else 0."""

    value: float
    height: float = 1.0

    def basis(self, values: np.ndarray) -> np.ndarray:
        return (values == self.value) * self.height

    def sql(self, value: str, literal: Literal) -> list[str]:
        return [f"CASE {value} WHEN {literal(self.value)} THEN 1 ELSE 0 * {value} END"]


class SignedRoot(Term):
    is_elementwise = True

    def basis(self, values: np.ndarray) -> np.ndarray:
        return np.sign(values) * np.sqrt(np.abs(values))

    def sql(self, value: str, literal: Literal) -> list[str]:
        return [f"SIGN({value}) * SQRT(ABS({value}))"]


@dataclass(frozen=True, eq=False, kw_only=True)
class PiecewiseLinear(Term):
    """Each basis function is straight between its heights at the knots, and flat beyond them."""

    knots: np.ndarray  # (q,), rising
    heights: np.ndarray  # (m, q)

    @property
    def size(self) -> int:
        return len(self.heights)

    def basis(self, values: np.ndarray) -> np.ndarray:
        return np.array([np.interp(values[:, 0], self.knots, own) for own in self.heights]).T

    def sql(self, value: str, literal: Literal) -> list[str]:
        return [self._sql(value, literal, own) for own in self.heights.tolist()]

    def _sql(self, x: str, literal: Literal, heights: list[float]) -> str:
        slopes, is_corner = np.diff(heights) / np.diff(self.knots), np.ones(len(heights), bool)
        is_corner[1:-1] = ~np.isclose(slopes[1:], slopes[:-1], rtol=1e-12, atol=0)
        whens, reached = [], None
        for (a, low), (b, high) in pairwise(np.c_[self.knots, heights][is_corner].tolist()):
            if low != high:
                whens += [f"{x} <= {literal(a)} THEN {literal(low)}"] * (a != reached)
                rise = f"{literal((high - low) / (b - a))} * ({x} - {literal(a)})"
                whens.append(f"{x} <= {literal(b)} THEN {literal(low)} + {rise}")
                reached = b
        whens.append(f"{x} IS NOT NULL THEN {literal(heights[-1])}")
        return "\n  WHEN ".join(["CASE", *whens]) + "\nEND"


@dataclass(frozen=True, eq=False, kw_only=True)
class Steps(Term):
    """Each basis function rises by 1 at its edge. A value on an edge is in the bin above it."""

    edges: np.ndarray  # (m,)

    @property
    def size(self) -> int:
        return len(self.edges)

    @property
    def is_straight(self) -> bool:
        return False

    def basis(self, values: np.ndarray) -> np.ndarray:
        return 1.0 * (values >= self.edges) - (self.edges <= 0)

    def sql(self, value: str, literal: Literal) -> list[str]:
        return [
            f"(CAST({value} >= {literal(edge)} AS INT) - {int(edge <= 0)})" for edge in self.edges
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class Levels(Term):
    """Of a category. Basis function i is `heights[i]` at the level `levels[i]`, and else 0."""

    levels: np.ndarray  # (m,), rising places among the input's levels; that after them is the gap's
    heights: np.ndarray  # (m,): 1, unless the features were transformed
    unseen: np.ndarray  # (m,): the functions' values at a level that training did not have
    missing: np.ndarray

    @property
    def size(self) -> int:
        return len(self.levels)

    @cached_property
    def _table(self) -> Any:
        """A row for each level up to the last in use, one for later levels, and the last two."""
        shape = self.levels[-1] + 2, self.size
        own = sparse.csr_matrix((self.heights, (self.levels, np.arange(self.size))), shape)
        table = sparse.vstack([own, sparse.csr_matrix([self.missing, self.unseen])], "csr")
        return table if self.size > _MOST_DENSE else table.toarray()

    def basis(self, values: np.ndarray) -> Any:
        places = np.nan_to_num(values[:, 0], nan=NO_LEVEL).astype(int)
        return self._table[np.minimum(places, self.levels[-1] + 1)]

    def sql(self, value: str, literal: Literal) -> list[str]:
        functions = []
        for level, *heights in zip(
            self.levels.tolist(), self.heights, self.unseen, self.missing, strict=True
        ):
            cases = zip((level, UNSEEN, NO_LEVEL), heights, strict=True)
            whens = [f"WHEN {at} THEN {literal(h)}" for at, h in cases if h or at == level]
            functions.append(f"CASE {value} {' '.join(whens)} ELSE 0 * {value} END")
        return functions


@dataclass(frozen=True, eq=False, kw_only=True)
class Words(Term):
    """Of a text. Basis function i is `heights[i]` if it has the word `levels[i]`, and else 0."""

    levels: np.ndarray  # (m,), rising places among the input's words
    heights: np.ndarray
    known: int  # how many words the input has

    @property
    def size(self) -> int:
        return len(self.levels)

    def basis(self, values: Any) -> Any:
        """From the (n, `known`) CSR matrix of the words that each text has."""
        return (values if self.size == self.known else values[:, self.levels]) @ sparse.diags(
            self.heights
        )


KINDS: dict[str, Callable[..., Term]] = {
    kind.__name__: kind
    for kind in (Linear, SignedRoot, PiecewiseLinear, Steps, Levels, Words, Missing, Code)
}
