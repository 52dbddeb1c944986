"""What an option is: its type, range, help and flag."""

import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from pyspark_dslda._messages import Message
from pyspark_dslda._messages import option as named


class Range(NamedTuple):
    """The values that an option takes; for a list, those of each item."""

    text: str = ""
    allows: Callable[[Any], bool] = lambda _: True
    choices: tuple[str, ...] = ()


ANY = Range()
NOT_NEGATIVE = Range("finite, and 0 or more", lambda value: 0 <= value < math.inf)
POSITIVE = Range("finite, and above 0", lambda value: 0 < value < math.inf)
COUNT = Range("1 or more", lambda value: value >= 1)


def one_of(*choices: str) -> Range:
    return Range("one of " + ", ".join(map(repr, choices)), choices.__contains__, choices)


class Flag(NamedTuple):
    """The command line's own name for an option. `--param` sets any other."""

    name: str
    help: str
    metavar: str | None = None
    opposite: str | None = None  # the help of --no-NAME, if there is one


#: Who has an option: every estimator, those that tune, those of Spark, or those of tables.
Scope = Literal["fit", "tuning", "spark", "table"]


@dataclass(frozen=True)
class Option:
    default: Any
    convert: Callable[[Any], Any]  # to plain JSON values; it raises TypeError
    help: str
    range: Range = ANY
    scope: Scope = "fit"
    flag: Flag | None = None

    def checked(self, name: str, value: Any) -> Any:
        """The value with its lists as tuples. None gives the default."""
        if value is None:
            return self.default
        try:
            value = self.convert(value)
        except TypeError as error:
            text = "{name} has the wrong type. {error}"
            raise TypeError(Message(text, name=named(name), error=error)) from None
        items = value if isinstance(value, list) else [value]
        if not items and self.range is not ANY:
            text = "{name} is empty. Give it values, or leave it unset."
            raise ValueError(Message(text, name=named(name)))
        if not all(map(self.range.allows, items)):
            text = "{name} must be {allowed}; got {value!r}."
            raise ValueError(Message(text, name=named(name), allowed=self.range.text, value=value))
        return self.default if value in ("", []) else _frozen(value)


def option(default: Any, *arguments: Any, **keywords: Any) -> Any:
    """A field of a dataclass, with the `Option` of these arguments as its metadata."""
    return field(default=default, metadata={"option": Option(default, *arguments, **keywords)})


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def boolean(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"Expected True or False, and got {value!r}.")
    return bool(value)


def number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"Expected a number, and got {value!r}.")
    return float(value)


def whole_number(value: Any) -> int:
    if not number(value).is_integer():
        raise TypeError(f"Expected a whole number, and got {value!r}.")
    return int(value)


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"Expected text, and got {value!r}.")
    return str(value)


def name_or_index(value: Any) -> int | str:
    return text(value) if isinstance(value, str) else whole_number(value)


def list_of(convert: Callable[[Any], Any]) -> Callable[[Any], list[Any]]:
    """It takes any sequence, such as a NumPy array, a pandas Index or a Spark vector."""

    def converted(value: Any) -> list[Any]:
        items = value.toArray() if hasattr(value, "toArray") else value
        if isinstance(items, str) or not isinstance(items, Iterable):
            raise TypeError(f"Expected a list; write [{value!r}].")
        return [*map(convert, items)]

    return converted
