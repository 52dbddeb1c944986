"""From the inputs' values to the matrix of some terms' basis functions, for a fit or a score."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyspark_dslda._cells.encoding import UNSEEN, Encoding, Feature, plain
from pyspark_dslda._model.terms import Code, Levels, Linear, Missing, Term, Words
from pyspark_dslda.core._scans.runner import row_sums

_SPARSE_FROM = 4  # basis functions to an input


class _Run(NamedTuple):
    """Neighbouring terms that one call of `term.basis` serves."""

    term: Term
    columns: slice  # of the values
    missing: np.ndarray | None


class Basis:
    """Of terms in the order of their inputs.

    `values` are (n, `inputs`): an array, or where no term takes gaps, a CSR matrix. With texts
    they are CSR too, and each text's words follow them.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        self.inputs, places = np.unique(
            np.array([t.input for t in terms], int), return_inverse=True
        )
        self.width = sum(term.size for term in terms)
        self._runs = [*_runs(terms, places.tolist())]
        self._has_words = any(isinstance(term, Words) for term in terms)
        self._required = places[[t.missing is None for t in terms]]

    @classmethod
    def offered_by(cls, encoding: Encoding) -> Basis:
        """The features of a fit on a table, as `Encoding.names` has them."""
        terms: list[Term] = []
        for at, feature in enumerate(encoding.features):
            if feature.kind == "text":
                levels = np.arange(known := len(feature.names))
                terms.append(Words(input=at, levels=levels, heights=np.ones(known), known=known))
            elif feature.dummies is None and feature.kind != "time":
                mean = None if feature.mean is None else np.array([feature.mean])
                codes = codes_of(feature)
                terms.append(Linear(input=at, missing=mean, codes=codes, at_codes=mean))
                terms += [Missing(input=at, missing=np.ones(1))] if feature.has_gap_term else []
                terms += [Code(input=at, missing=np.zeros(1), value=c) for c in feature.codes]
            elif feature.dummies is not None:
                shares = feature.shares or [0.0] * len(feature.dummies)
                of_gaps = 1 - sum(shares) if feature.shares else 0.0
                levels = np.arange(
                    len(unseen := np.array(shares + [of_gaps] * feature.has_gap_term))
                )
                missing = (levels == len(shares)) * 1.0 if feature.keeps_gaps else unseen
                own = {"heights": np.ones(len(levels)), "unseen": unseen, "missing": missing}
                terms.append(Levels(input=at, levels=levels, **own))
        return cls(terms)

    def is_valid(self, values: Any) -> np.ndarray:
        """(n,): whether every value that may not be a gap is finite."""
        own = values if len(self._required) == values.shape[1] else values[:, self._required]
        return np.isfinite(row_sums(own)) if own.shape[1] else np.ones(own.shape[0], bool)

    def __call__(self, values: Any) -> Any:
        """(n, `width`). It is CSR if the values are, or if most of it is dummies."""
        if sparse.issparse(values) and not self._has_words:
            return self._of_sparse(values)
        blocks = [*self._blocks(values)] or [np.zeros((values.shape[0], 0))]
        if self.width >= _SPARSE_FROM * len(self.inputs) and any(map(sparse.issparse, blocks)):
            return sparse.hstack([*map(sparse.csr_matrix, blocks)], "csr")
        blocks = [each.toarray() if sparse.issparse(each) else each for each in blocks]
        return np.hstack(blocks) if len(blocks) > 1 else blocks[0]

    def _blocks(self, whole: Any) -> Iterator[Any]:
        values = plain(whole, end := len(self.inputs))
        for term, columns, missing in self._runs:
            if isinstance(term, Words):
                yield term.basis(whole[:, end : (end := end + term.known)])
                continue
            block = term.basis(own := values[:, columns])
            if term.codes is not None and term.at_codes is not None:
                block = np.where(np.isin(own, term.codes), term.at_codes, block)
            yield block if missing is None else np.where(np.isnan(own), missing, block)

    def _of_sparse(self, values: Any) -> Any:
        if all(isinstance(run.term, Linear) for run in self._runs):
            return values
        by_column, data, rows, counts = values.tocsc(copy=True), [], [], []
        by_column.sum_duplicates()  # A basis function is of their sum.
        for term, columns, _ in self._runs:
            edges = by_column.indptr[columns.start : columns.stop + 1]
            stored = slice(edges[0], edges[-1])
            data.append(term.basis(by_column.data[stored, None]).T.ravel())
            rows += [by_column.indices[stored]] * term.size
            counts += [np.diff(edges)] * term.size
        parts = (
            np.concatenate(data),
            np.concatenate(rows),
            np.r_[0, np.concatenate(counts).cumsum()],
        )
        return sparse.csc_matrix(parts, (values.shape[0], self.width)).tocsr()


def codes_of(feature: Feature) -> np.ndarray | None:
    """The values of a number, or of an ordered category, that are no amounts."""
    codes = [UNSEEN] if feature.is_ordered else feature.codes
    return np.array(codes, float) if codes else None


def _runs(terms: Sequence[Term], places: list[int]) -> Iterator[_Run]:
    def kind(at: int) -> object:
        term = terms[at]
        is_shared = term.elementwise and term.codes is None
        return (type(term), term.missing is None, places[at] - at) if is_shared else at

    for _, group in groupby(range(len(terms)), kind):
        own = [*group]
        first, columns = terms[own[0]], slice(places[own[0]], places[own[-1]] + 1)
        if first.missing is None or isinstance(first, Levels):
            yield _Run(first, columns, None)
        else:
            yield _Run(first, columns, np.concatenate([terms[at].missing for at in own]))  # type: ignore[misc]
