"""The terms of an additive model. Each has m basis functions of one input, and their weights.

An input's values are floats: a number, or a category's place among its levels. NaN is a gap.
The basis functions of a number are 0 at 0, so that sparse rows stay sparse.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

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

    #: If `basis` is one function with no parameters, and so takes many columns at once: its SQL.
    elementwise: ClassVar[str] = ""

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

    def scores(self, values: np.ndarray) -> np.ndarray:
        """(n, scores), likewise."""
        return self.basis(values) @ self.weights.T


class Linear(Term):
    elementwise = "{0}"

    def basis(self, values: np.ndarray) -> np.ndarray:
        return values


class Missing(Term):
    """It is 0 but at a gap."""

    def basis(self, values: np.ndarray) -> np.ndarray:
        return np.zeros_like(values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Code(Term):
    """It is `height` at one number, and else 0."""

    value: float
    height: float = 1.0

    def basis(self, values: np.ndarray) -> np.ndarray:
        return (values == self.value) * self.height


class SignedRoot(Term):
    elementwise = "SIGN({0}) * SQRT(ABS({0}))"

    def basis(self, values: np.ndarray) -> np.ndarray:
        return np.sign(values) * np.sqrt(np.abs(values))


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

    def scores(self, values: np.ndarray) -> np.ndarray:
        return self._summed.basis(values)

    @cached_property
    def _summed(self) -> PiecewiseLinear:
        return replace(self, heights=self.weights @ self.heights)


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
        return self._table[self._rows(values)]

    def scores(self, values: np.ndarray) -> np.ndarray:
        return self._scores[self._rows(values)]

    @cached_property
    def _scores(self) -> np.ndarray:
        return self._table @ self.weights.T

    def _rows(self, values: np.ndarray) -> np.ndarray:
        return np.fmax(values[:, 0].clip(max=self.levels[-1] + 1), NO_LEVEL).astype(int)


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


@dataclass(frozen=True, eq=False, kw_only=True)
class Summed(Term):
    """A `term` with one basis function for each score, which is quicker if it had more."""

    term: Term

    @classmethod
    def of(cls, term: Term) -> Term:
        if term.size <= len(weights := term.weights) or isinstance(term, Words):
            return term
        given = {name: getattr(term, name) for name in ("means", "missing", "at_codes")}
        own = {name: weights @ each for name, each in given.items() if each is not None}
        return cls(
            input=term.input, weights=np.eye(len(weights)), codes=term.codes, term=term, **own
        )

    @property
    def size(self) -> int:
        return len(self.weights)

    def basis(self, values: np.ndarray) -> np.ndarray:
        return self.term.scores(values)


KINDS: dict[str, Callable[..., Term]] = {
    kind.__name__: kind
    for kind in (Linear, SignedRoot, PiecewiseLinear, Steps, Levels, Words, Missing, Code)
}
