"""A model's scores as SQL text, for terms that are all one elementwise function of a vector."""

import json
from collections.abc import Sequence

import numpy as np

from pyspark_dslda._model.additive import AdditiveModel

#: Up to so many weights a dense row's sums are written out. More take too long to plan and compile.
MOST_UNROLLED = 256


def is_elementwise(model: AdditiveModel) -> bool:
    kinds = {type(term) for term in model.terms}
    return len(kinds) <= 1 and all(kind.is_elementwise for kind in kinds)


def dense_scores(model: AdditiveModel, values: str) -> str:
    """From an array of all the features."""
    sums = []
    for row, intercept in zip(model.weights, model.intercepts, strict=True):
        pairs = list(zip(model.in_use.tolist(), row.tolist(), strict=True))
        if model.weights.size <= MOST_UNROLLED:
            products = [f"{double(w)} * {_basis(model, f'{values}[{j}]')}" for j, w in pairs]
            sums.append(_tree_sum([double(intercept), *products]))
            continue
        terms = _constant([{"j": j, "w": w} for j, w in pairs], "array<struct<j:int,w:double>>")
        step = f"(total, term) -> total + term.w * {_basis(model, f'{values}[term.j]')}"
        sums.append(f"aggregate({terms}, {double(intercept)}, {step})")
    return f"array({', '.join(sums)})"


def sparse_scores(model: AdditiveModel, indices: str, values: str) -> str:
    """Each non-zero finds its weight in two steps: its page, then its slot in that page.

    A table of all d features would be large, and Spark searches a map from end to end.
    """
    features, d = model.in_use, model.features.width
    bits = max(0, round(np.log2(d / max(len(features), 1)) / 2))
    used, page_of = np.unique(features >> bits, return_inverse=True)
    pages, slots = np.zeros((d >> bits) + 1, dtype=int), np.full((len(used) + 1) << bits, -1)
    pages[used] = np.arange(1, len(used) + 1) << bits  # Page 0 is empty.
    slots[((page_of + 1) << bits) + features % 2**bits] = np.arange(len(features))
    page = f"{_constant(pages.tolist(), 'array<int>')}[shiftright(get(js, at), {bits})]"
    slot, sums = f"{page} + (get(js, at) & {2**bits - 1})", []
    for row, intercept in zip(model.weights, model.intercepts, strict=True):
        # The term of a feature that is not selected is null, and so is that of the place past the
        # end, which gives an empty vector a sequence too.
        weights = np.array([*row.tolist(), None], object)[slots].tolist()
        term = f"{_constant(weights, 'array<double>')}[{slot}] * {_basis(model, 'xs[at]')}"
        step = f"(total, at) -> coalesce(total + {term}, total)"
        sums.append(f"aggregate(places, {double(intercept)}, {step})")
    body = let("sequence(0, size(js))", "places", f"array({', '.join(sums)})")
    return let(indices, "js", let(values, "xs", body))


def _basis(model: AdditiveModel, value: str) -> str:
    return model.terms[0].sql(value, double)[0] if model.terms else value


def let(value: str, name: str, body: str) -> str:
    """`body`, with `value` computed once and called `name`."""
    return f"transform(array({value}), {name} -> {body})[0]"


def _constant(value: object, kind: str) -> str:
    """One JSON string is parsed once; thousands of literals would each be a node of the plan."""
    return f"from_json('{json.dumps(value, separators=(',', ':'))}', '{kind}')"


def _tree_sum(terms: Sequence[str]) -> str:
    """A balanced tree, because Spark recurses on depth."""
    half = len(terms) // 2
    return f"({_tree_sum(terms[:half])} + {_tree_sum(terms[half:])})" if half else terms[0]


def double(value: float) -> str:
    return f"({float(value)!r}D)"
