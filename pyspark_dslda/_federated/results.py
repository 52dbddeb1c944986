"""A site's result of a pass as JSON, and back. The names here are a file format."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspark_dslda._federated.queries import rounds_of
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
    """A site's result in a second round: the whole `scatter` matrix of the candidates `sent`."""

    marginals: Marginals  # of all the candidates
    sent: np.ndarray
    scatter: np.ndarray


# For each class: a field's key in the file, and its shape. K is the site's classes, d the features
# and * any number. A class in place of a shape is nested. With "?" it may be null, or absent.
_FIELDS: dict[type, dict[str, Any]] = {
    Marginals: {"rows": "K", "weights": "K", "inverseSizes": "K", "means": "Kd", "variances": "d"},
    HeldOut: {
        **{"threshold": "", "products": "2Kd", "spreads": "22", "gaps": "K", "loss": ""},
        **{"error": "?", "correlated": "?", "correction": "*", "evidence": ""},
    },
    Direction: {
        **{"coefficients": "Kd", "precisions": "d", "separation": "KK", "lambdas": tuple},
        **{"relaxed": "", "ridge": "?", "heldOut": HeldOut, "solver": str},
    },
    LocalEstimate: {"marginals": Marginals, "kurtosis": "d?", "sketch": "*d?"},
    GapSums: {"marginals": Marginals, "product": "*d?"},
    Slices: {"sliceMeans": "*d", "sliceWeights": "*d", "marginals": Marginals},
}
_ATTRIBUTES = {
    "inverseSizes": "inverse_sizes",
    "lambdas": "lams",
    "heldOut": "held_out",
    "sliceMeans": "means",
    "sliceWeights": "weights",
}


def to_json(result: Any, query: dict[str, Any]) -> dict[str, Any] | None:
    if isinstance(result, Covariance):
        lower = [row[: j + 1].tolist() for j, row in enumerate(result.scatter)]
        return {
            "marginals": _encode(result.marginals),
            "sent": result.sent.tolist(),
            "scatter": lower,
        }
    fields = _encode(result)
    if isinstance(result, LocalEstimate):
        del fields["sketch"]  # It would show rows. Only old files have one.
        directions: dict[int, dict[str, Any]] = {}  # One may serve for several.
        for name, penalties in _direction_names(query).items():
            if direction := result.directions.get(penalties):
                entry = directions.setdefault(id(direction), {"for": [], **_encode(direction)})
                entry["for"].append(name)
        fields["directions"] = list(directions.values())
    return fields


def from_json(fields: Any, query: dict[str, Any], classes: int, width: int) -> Any:
    """Raises ValueError, LookupError or TypeError if a field is missing or misshapen."""
    columns = query.get("candidates") or query["features"]
    sizes = {"K": classes, "d": len(columns) if columns else width, "2": 2}
    if query["step"] == "moments":
        sent = np.arange(sizes["d"])[fields["sent"]]
        scatter = np.zeros((len(sent), len(sent)))
        for j, values in zip(range(len(sent)), fields["scatter"], strict=True):
            scatter[j, : j + 1] = scatter[: j + 1, j] = _numbers(values, "j", {"j": j + 1})
        return Covariance(_decode(Marginals, fields["marginals"], sizes), sent, scatter)
    if query["step"] != "estimate":
        return _decode(GapSums if query["step"] == "screening" else Slices, fields, sizes)
    estimate, names = _decode(LocalEstimate, fields, sizes), _direction_names(query)
    if not estimate.marginals:
        raise ValueError("misshapen")
    for entry in fields["directions"]:
        direction = _decode(Direction, entry, sizes)
        estimate.directions |= {names[name]: direction for name in entry["for"]}
    return estimate


def _direction_names(query: dict[str, Any]) -> dict[str, Penalties]:
    names = {f"fit {n}": each.penalties for n, each in enumerate(rounds_of(query), 1)}
    for name, penalties in [*names.items()]:
        others = enumerate(penalties.alternatives(), 1)
        names |= {f"{name}, alternative {n}": each for n, each in others}
    return names | {"programs": PROGRAMS, "ridge": CLOSED_FORMS[0], "light ridge": CLOSED_FORMS[1]}


def _encode(value: Any) -> Any:
    if keys := _FIELDS.get(type(value)):
        return {key: _encode(getattr(value, _ATTRIBUTES.get(key, key))) for key in keys}
    if isinstance(value, tuple):  # The baselines have no λ', which is NaN here and null in JSON.
        return [None if np.isnan(item) else float(item) for item in value]
    return None if value is None else np.asarray(value).tolist()


def _decode(kind: type, fields: Any, sizes: dict[str, int]) -> Any:
    values = {}
    for key, shape in _FIELDS[kind].items():
        value = fields.get(key)
        if shape is str:
            value = value if value in ("highs", "path") else None
        elif shape is tuple:
            value = tuple(np.array(value, float).reshape(2))
        elif isinstance(shape, type):
            value = value and _decode(shape, value, sizes)
        elif value is not None or not shape.endswith("?"):
            value = _numbers(value, shape.rstrip("?"), sizes)
        values[_ATTRIBUTES.get(key, key)] = value
    return kind(**values)


def _numbers(value: Any, shape: str, sizes: dict[str, int]) -> Any:
    array = np.array(value)
    fits = all(sizes.get(letter, n) == n for letter, n in zip(shape, array.shape, strict=True))
    if not fits or not np.isfinite(array).all():
        raise ValueError("misshapen")
    return array if shape else value
