"""A rule's scores as SQL text, for an array of all the features or for a sparse vector."""

import json
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._moments.transform import Transform

# Up to this many terms a sum is written out. A longer one is a loop over an array: its code would
# be too long for the JVM to compile, which slows the whole query.
_MAX_UNROLLED = 30
_CURVES = "array<struct<start:double,ramps:array<struct<low:double,high:double,rise:double>>>>"


def with_curves(transform: Transform, body: str) -> str:
    """The other functions' SQL must stand inside this, which holds the knots once."""
    if transform.knots is None or not len(transform.knots):
        return body
    if transform.scores is None:
        return _let(_constant(transform.knots.tolist(), "array<array<double>>"), "curves", body)
    pairs = zip(transform.knots.tolist(), transform.scores.tolist(), strict=True)
    curves = [{"start": scores[0], "ramps": _ramps(knots, scores)} for knots, scores in pairs]
    return _let(_constant(curves, _CURVES), "curves", body)


def selected_values(value: str, rule: LinearModel, transform: Transform) -> str:
    """The array of the selected features, transformed. `value` is that of feature `j`."""
    features = _constant(rule.features.tolist(), "array<int>")
    mapped = _transformed("x", "p", transform) if len(rule.features) else "x"
    return f"transform(transform({features}, j -> {value}), (x, p) -> {mapped})"


def parts(selected: str, scores: str, rule: LinearModel, means: np.ndarray) -> str:
    """Each selected feature's contribution. `scores` are the classes', shifted by thresholds."""
    weights = _constant(rule.coefficients.tolist(), "array<array<double>>")
    centred = f"(x - {_constant(means.tolist(), 'array<double>')}[p])"
    if len(rule.intercepts) == 1:
        return f"transform({selected}, (x, p) -> {weights}[0][p] * {centred})"
    ranked = f"array_sort(transform({scores}, (s, k) -> named_struct('s', -s, 'k', k)))"
    pair = f"transform(slice({ranked}, 1, 2), top -> {weights}[top.k])"
    body = f"transform({selected}, (x, p) -> (pair[0][p] - pair[1][p]) * {centred})"
    return _let(pair, "pair", body)


def by_feature(parts: str, rule: LinearModel) -> str:
    """The sums of the `parts` of each feature's terms."""
    _, starts, counts = np.unique(rule.features, return_index=True, return_counts=True)
    if len(starts) == len(rule.features):
        return parts
    spans = _constant(np.c_[starts + 1, counts].tolist(), "array<array<int>>")
    total = "aggregate(slice(terms, span[0], span[1]), 0D, (total, term) -> total + term)"
    return _let(parts, "terms", f"transform({spans}, span -> {total})")


def stored_value(vector: str) -> str:
    """That of feature `j` in an unwrapped vector of either kind."""
    stored = f"get({vector}.values, int(array_position({vector}.indices, j)) - 1)"
    return f"IF({vector}.type = 1, {vector}.values[j], coalesce({stored}, 0D))"


def dense_scores(values: str, rule: LinearModel, transform: Transform) -> str:
    if transform.kind == "none" or not len(rule.features):
        return _array_scores(values, rule.features, rule)
    return gathered_scores(f"{values}[j]", rule, transform)


def gathered_scores(value: str, rule: LinearModel, transform: Transform) -> str:
    """The selected features are transformed once, into an array that all the classes read."""
    selected = selected_values(value, rule, transform)
    return _let(
        selected, "selected", _array_scores("selected", np.arange(len(rule.features)), rule)
    )


def sparse_scores(
    indices: str, values: str, d: int, rule: LinearModel, transform: Transform
) -> str:
    """Each non-zero finds its coefficient in two steps: its page, then its slot in that page.

    A table of all d features would be large, and Spark searches a map from end to end.
    """
    bits = max(0, round(np.log2(d / max(len(rule.features), 1)) / 2))
    used, page_of = np.unique(rule.features >> bits, return_inverse=True)
    pages, slots = np.zeros((d >> bits) + 1, dtype=int), np.full((len(used) + 1) << bits, -1)
    pages[used] = np.arange(1, len(used) + 1) << bits  # Page 0 is empty.
    slots[((page_of + 1) << bits) + rule.features % 2**bits] = np.arange(len(rule.features))
    page = f"{_constant(pages.tolist(), 'array<int>')}[shiftright({{0}}, {bits})]"
    slot, sums = f"{page} + ({{0}} & {2**bits - 1})", []
    for row, intercept in zip(rule.coefficients, rule.intercepts, strict=True):
        # The term of a feature that is not selected is null, and so is that of the place past the
        # end, which gives an empty vector a sequence too.
        weights = _constant(
            np.array([*row.tolist(), None], object)[slots].tolist(), "array<double>"
        )
        term = f"{weights}[{slot.format('get(js, at)')}] * xs[at]"
        step = f"(total, at) -> coalesce(total + {term}, total)"
        sums.append(f"aggregate(places, {double(intercept)}, {step})")
    if transform.kind != "none" and len(rule.features):
        place = f"{_constant(slots.tolist(), 'array<int>')}[{slot.format('j')}]"
        mapped = _let(place, "p", f"IF(p < 0, 0D, {_transformed('x', 'p', transform)})")
        values = f"zip_with({indices}, {values}, (j, x) -> {mapped})"
    body = _let("sequence(0, size(js))", "places", f"array({', '.join(sums)})")
    return _let(indices, "js", _let(values, "xs", body))


def _array_scores(values: str, places: np.ndarray, rule: LinearModel) -> str:
    unrolled, sums = np.count_nonzero(rule.coefficients) <= _MAX_UNROLLED, []
    for row, intercept in zip(rule.coefficients, rule.intercepts, strict=True):
        pairs = list(zip(places[row != 0].tolist(), row[row != 0].tolist(), strict=True))
        if unrolled or not pairs:
            dot = tree_sum([f"{double(w)} * {values}[{j}]" for j, w in pairs] or ["0D"])
        else:
            terms = _constant([{"j": j, "w": w} for j, w in pairs], "array<struct<j:int,w:double>>")
            dot = f"aggregate({terms}, 0D, (total, term) -> total + term.w * {values}[term.j])"
        sums.append(f"{double(intercept)} + {dot}")
    return f"array({', '.join(sums)})"


def _transformed(x: str, place: str, transform: Transform) -> str:
    """`x` is the value of the selected feature number `place`."""
    if transform.knots is None:
        return x if transform.kind == "none" else f"signum({x}) * sqrt(abs({x}))"
    # Adding 0 · x keeps an invalid x invalid.
    if transform.scores is None:
        clipped = f"least(greatest({{}}, curves[{place}][0]), curves[{place}][1])"
        return f"{clipped.format(x)} - {clipped.format('0D')} + 0 * {x}"
    # A sum of ramps, one between each two knots.
    ramp = f"r.rise * (least(greatest({x}, r.low), r.high) - r.low) / (r.high - r.low)"
    total = f"aggregate(curve.ramps, curve.start + 0 * {x}, (sum, r) -> sum + {ramp})"
    return _let(f"curves[{place}]", "curve", total)


def _ramps(knots: list[float], scores: list[float]) -> list[dict[str, float]]:
    steps = zip(pairwise(knots), pairwise(scores), strict=True)
    return [{"low": a, "high": b, "rise": t - s} for (a, b), (s, t) in steps if b > a]


def _let(value: str, name: str, body: str) -> str:
    """`body`, with `value` computed once and called `name`."""
    return f"transform(array({value}), {name} -> {body})[0]"


def _constant(value: object, kind: str) -> str:
    """One JSON string is parsed once; thousands of literals would each be a node of the plan."""
    return f"from_json('{json.dumps(value, separators=(',', ':'))}', '{kind}')"


def tree_sum(terms: Sequence[str]) -> str:
    """A balanced tree, because Spark recurses on depth."""
    half = len(terms) // 2
    return f"({tree_sum(terms[:half])} + {tree_sum(terms[half:])})" if half else terms[0]


def double(value: float) -> str:
    return f"({float(value)!r}D)"
