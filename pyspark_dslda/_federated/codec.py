"""Dataclasses as JSON with a checksum, and back. A field `class_rows` has the key `classRows`."""

import hashlib
import json
import re
from collections.abc import Container
from dataclasses import fields, is_dataclass
from functools import cache
from itertools import accumulate
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from pyspark_dslda._federated.upgrade import FORMAT_VERSION

# Parsing takes about 80 bytes for each list or object. A plan of a million columns has that many.
_MAX_CONTAINERS, _MAX_DEPTH = 3_000_000, 16
_KEYS = {
    **{"query": "ask", "withheld_features": "withheld", "serves": "for"},
    **{"lams": "lambdas", "dantzig": "lambda", "clime": "lambdaPrime"},
}
_hints = cache(get_type_hints)


def to_json(value: Any) -> Any:
    if is_dataclass(value):
        return {_key(each.name): to_json(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, list):
        return [*map(to_json, value)]
    if isinstance(value, tuple):  # The baselines have no λ', which is NaN here and null in JSON.
        return [None if np.isnan(each) else float(each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def from_json(kind: Any, value: Any) -> Any:
    """Raises TypeError or ValueError unless `value` is of that `kind`, which is a type hint."""
    if kind is Any or type(value) is kind or (kind is float and type(value) is int):
        return value
    outer, inner = get_origin(kind), get_args(kind)
    if outer is UnionType:
        return value if type(value) in inner else from_json(inner[0], value)
    if kind is np.ndarray and np.isfinite(array := np.array(value)).all():
        return array
    if outer is tuple:
        return tuple(np.array(value, float).reshape(len(inner)).tolist())
    if outer is list and isinstance(value, list):
        return [from_json(inner[0], each) for each in value]
    if outer is dict and isinstance(value, dict):
        return {key: from_json(inner[1], each) for key, each in value.items()}
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        given = (each.name for each in fields(kind) if _key(each.name) in value)
        return kind(**{name: from_json(_hints(kind)[name], value[_key(name)]) for name in given})
    raise TypeError(f"Expected {kind}.")


@cache
def _key(name: str) -> str:
    return _KEYS.get(name) or re.sub("_(.)", lambda found: found[1].upper(), name)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def dumps(document: dict[str, Any]) -> bytes:
    return f"{_layout({**document, 'checksum': digest(document)}, '')}\n".encode()


def _layout(value: Any, indent: str) -> str:
    """A line for each field, and for each entry of a list of objects."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = (f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False)


def loads(
    content: bytes, kind: str, formats: Container[Any], source: str
) -> tuple[dict[str, Any], str]:
    """The fields of a file of a `kind` that has these `formats`; and `source` with any site."""
    # Mail and editors may change the encoding or the line ends, which changes no value.
    text = content.decode(json.detect_encoding(content), errors="replace")
    if site := re.search(r'"site": ?"([^"]*)"', text[:1000]):
        source += f" (site {site[1]!r})"
    _check_nesting(text, source)
    try:
        document = json.loads(text)
    except ValueError:
        is_cut = not text.strip() or text.lstrip().startswith("{")
        what = "cut short or damaged. Get a new copy" if is_cut else f"not a {kind}"
        raise ValueError(f"{source} is {what}.") from None
    except MemoryError:
        raise ValueError(
            f"{source} is too large for the memory here. Check that it is the right file."
        ) from None
    if (found := str(document.get("format") if isinstance(document, dict) else "")) not in formats:
        other = f"a {found[6:]}, " if found.startswith("dslda ") else ""
        raise ValueError(f"{source} is {other}not a {kind}.")
    version = document.get("formatVersion")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pyspark-dslda to a newer version."
        )
    if document.get("checksum") != digest({k: v for k, v in document.items() if k != "checksum"}):
        raise ValueError(
            f"{source} was edited or damaged: its checksum does not match. Get the file as it "
            "was written."
        )
    return document, source


def _check_nesting(text: str, source: str) -> None:
    """By the brackets alone, before anything is built of them."""
    if text.count("[") + text.count("{") <= _MAX_CONTAINERS:
        outside = re.sub(r'"[^"\\]*(?:\\.[^"\\]*)*"?|[^][{}"]+', "", text)
        depths = accumulate(1 if bracket in "[{" else -1 for bracket in outside)
        if max(depths, default=0) <= _MAX_DEPTH:
            return
    raise ValueError(
        f"{source} has over {_MAX_CONTAINERS:,} lists and objects, or nests them over "
        f"{_MAX_DEPTH} deep, as no file of dslda does. Get the file as it was written."
    )
