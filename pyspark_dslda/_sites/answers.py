"""A site's result of a pass as JSON, and back. The names here are a file format."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspark_dslda._sites.asks import rounds_of
from pyspark_dslda.core._algorithm.local import (
    CLOSED_FORMS,
    PROGRAMS,
    Direction,
    HeldOut,
    LocalEstimate,
    Penalties,
)
from pyspark_dslda.core._fitting.gaps import GapSums
from pyspark_dslda.core._fitting.quantiles import Slices
from pyspark_dslda.core._moments.marginals import Marginals


@dataclass
class Covariance:
    """A site's answer in a second round: the whole `scatter` matrix of the candidates `sent`."""

    marginals: Marginals  # of all the candidates
    sent: np.ndarray
    scatter: np.ndarray


# For each class: a field's name in the file, its attribute, and its shape. K is the site's classes,
# d the features and * any number. A class in place of a shape is nested, and "?" allows null.
_FIELDS: dict[type, dict[str, tuple[str, Any]]] = {
    Marginals: {
        "rows": ("rows", "K"),
        "weights": ("weights", "K"),
        "inverseSizes": ("inverse_sizes", "K"),
        "means": ("means", "Kd"),
        "variances": ("variances", "d"),
    },
    HeldOut: {
        "threshold": ("threshold", ""),
        "products": ("products", "2Kd"),
        "spreads": ("spreads", "22"),
        "gaps": ("gaps", "K"),
        "loss": ("loss", ""),
        "error": ("error", "?"),
        "correlated": ("correlated", "?"),
        "correction": ("correction", "*"),
        "evidence": ("evidence", ""),
    },
    Direction: {
        "coefficients": ("coefficients", "Kd"),
        "precisions": ("precisions", "d"),
        "separation": ("separation", "KK"),
        "lambdas": ("lams", "2"),
        "relaxed": ("relaxed", ""),
        "ridge": ("ridge", "?"),
        "heldOut": ("held_out", HeldOut),
        "solver": ("solver", str),
    },
    LocalEstimate: {
        "marginals": ("marginals", Marginals),
        "kurtosis": ("kurtosis", "d?"),
        "sketch": ("sketch", "*d?"),
    },
    GapSums: {"marginals": ("marginals", Marginals), "product": ("product", "*d?")},
    Slices: {
        "sliceMeans": ("means", "*d"),
        "sliceWeights": ("weights", "*d"),
        "marginals": ("marginals", Marginals),
    },
}
# Some versions lack these. Those from 3 on send no sketch.
_OPTIONAL = ("error", "correlated", "solver", "sketch", "marginals")


def to_json(result: Any, ask: dict[str, Any]) -> dict[str, Any] | None:
    if isinstance(result, Covariance):
        lower = [row[: j + 1].tolist() for j, row in enumerate(result.scatter)]
        return {
            "marginals": _encode(result.marginals),
            "sent": result.sent.tolist(),
            "scatter": lower,
        }
    fields = _encode(result)
    if isinstance(result, LocalEstimate):
        del fields["sketch"]
        directions: dict[int, dict[str, Any]] = {}  # One may stand in for several.
        for name, penalties in _direction_names(ask).items():
            if direction := result.directions.get(penalties):
                entry = directions.setdefault(id(direction), {"for": [], **_encode(direction)})
                entry["for"].append(name)
        fields["directions"] = list(directions.values())
    return fields


def from_json(fields: Any, ask: dict[str, Any], classes: int, width: int) -> Any:
    """Raises ValueError, LookupError or TypeError if a field is missing or misshapen."""
    columns = ask.get("candidates") or ask["features"]
    sizes = {"K": classes, "d": len(columns) if columns else width, "2": 2}
    if ask["step"] == "moments":
        sent = np.arange(sizes["d"])[fields.get("sent", slice(None))]  # Version 1 sends all.
        scatter = np.zeros((len(sent), len(sent)))
        for j, values in zip(range(len(sent)), fields["scatter"], strict=True):
            scatter[j, : j + 1] = scatter[: j + 1, j] = _numbers(values, "j", {"j": j + 1})
        return Covariance(_decode(Marginals, fields["marginals"], sizes), sent, scatter)
    if ask["step"] != "estimate":
        return _decode(GapSums if ask["step"] == "screening" else Slices, fields, sizes)
    estimate, names = _decode(LocalEstimate, fields, sizes), _direction_names(ask)
    if not estimate.marginals:
        raise ValueError("misshapen")
    for entry in fields["directions"]:
        direction = _decode(Direction, entry, sizes)
        estimate.directions |= {names[name]: direction for name in entry["for"]}
    return estimate


def _direction_names(ask: dict[str, Any]) -> dict[str, Penalties]:
    names = {f"fit {n}": each.penalties for n, each in enumerate(rounds_of(ask), 1)}
    for name, penalties in [*names.items()]:
        others = enumerate(penalties.alternatives(), 1)
        names |= {f"{name}, alternative {n}": each for n, each in others}
    return names | {"programs": PROGRAMS, "ridge": CLOSED_FORMS[0], "light ridge": CLOSED_FORMS[1]}


def _encode(value: Any) -> Any:
    if type(value) in _FIELDS:
        fields = _FIELDS[type(value)].items()
        return {name: _encode(getattr(value, attribute)) for name, (attribute, _) in fields}
    if isinstance(value, tuple):  # The baselines have no λ', which is NaN here and null in JSON.
        return [None if np.isnan(item) else float(item) for item in value]
    return None if value is None else np.asarray(value).tolist()


def _decode(kind: type, fields: Any, sizes: dict[str, int]) -> Any:
    values = {}
    for name, (attribute, shape) in _FIELDS[kind].items():
        value = fields.get(name) if name in _OPTIONAL else fields[name]
        if shape is str:
            value = value if value in ("highs", "path") else None
        elif isinstance(shape, type):
            value = value and _decode(shape, value, sizes)
        elif attribute == "lams":
            value = tuple(np.array(value, float).reshape(2))
        elif value is not None or not shape.endswith("?"):
            value = _numbers(value, shape.rstrip("?"), sizes)
        values[attribute] = value
    return kind(**values)


def _numbers(value: Any, shape: str, sizes: dict[str, int]) -> Any:
    array = np.array(value)
    fits = all(sizes.get(letter, n) == n for letter, n in zip(shape, array.shape, strict=True))
    if not fits or not np.isfinite(array).all():
        raise ValueError("misshapen")
    return array if shape else value
