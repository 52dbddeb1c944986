"""The scores of a model of vectors, as SQL text. Only numbers ever enter it."""

import json

import numpy as np

from pyspark_dslda._export.dialects import DIALECTS
from pyspark_dslda._export.sql_parts import Part
from pyspark_dslda._model.additive import AdditiveModel

# In reads of the vector. The JVM will not compile a longer method, and more steps are slow to plan.
_PER_STEP, _MOST_UNROLLED = 40, 600
_DECIMALS = 15


def unrolled_steps(model: AdditiveModel, values: str, scores: str) -> list[str] | None:
    """From an array of all the features. Each step adds some terms to the last one's `scores`.

    None if the model is too long to write out.
    """
    if model.weights.size > _MOST_UNROLLED:
        return None
    steps, sums, reads, total = [], [*map(double, model.intercepts)], 0, 0
    for part in model.parts:
        x, each = f"{values}[{part.in_use[0]}]", range(len(sums))
        added = [Part(DIALECTS["spark"], part, k, _DECIMALS).of_number(x, "", {}) for k in each]
        cost = sum(own.count(values) for own in added)
        if cost > _PER_STEP or (total := total + cost) > _MOST_UNROLLED:
            return None
        if (reads := reads + cost) > _PER_STEP:
            steps.append(sums)
            sums, reads = [f"{scores}[{k}]" for k in each], cost
        sums = [f"{so_far} + {own}" for so_far, own in zip(sums, added, strict=True)]
    return [f"array({', '.join(each)})" for each in [*steps, sums]]


def dense_scores(model: AdditiveModel, values: str) -> str:
    """Of terms that are all one elementwise function, from an array, in one step."""
    if (
        model.weights.size <= _PER_STEP
        and len(steps := unrolled_steps(model, values, "") or []) == 1
    ):
        return steps[0]
    sums, step = [], f"(total, term) -> total + term.w * {_basis(model, f'{values}[term.j]')}"
    for row, intercept in zip(model.weights.tolist(), model.intercepts, strict=True):
        pairs = [{"j": j, "w": w} for j, w in zip(model.in_use.tolist(), row, strict=True)]
        terms = _constant(pairs, "array<struct<j:int,w:double>>")
        sums.append(f"aggregate({terms}, {double(intercept)}, {step})")
    return f"array({', '.join(sums)})"


def sparse_scores(model: AdditiveModel, indices: str, values: str) -> str:
    """Likewise. Each non-zero finds its weight by its page, and its slot there.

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
    return model.terms[0].elementwise.format(value) if model.terms else value


def let(value: str, name: str, body: str) -> str:
    """`body`, with `value` computed once and called `name`."""
    return f"transform(array({value}), {name} -> {body})[0]"


def _constant(value: object, kind: str) -> str:
    """One JSON string is parsed once; thousands of literals would each be a node of the plan."""
    return f"from_json('{json.dumps(value, separators=(',', ':'))}', '{kind}')"


def double(value: float) -> str:
    return f"({float(value)!r}D)"
