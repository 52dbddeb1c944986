"""Finding columns by name, and naming them in messages."""

import difflib
from collections.abc import Sequence
from functools import lru_cache

from pyspark_dslda._cells.text import key, tidy, unquoted
from pyspark_dslda._messages import Message, by_interface

_MOST_RENAMED = 10
TURN_HINT = "Pass --transpose only if the input's samples are columns."

_Places = dict[str, list[int]]


@lru_cache(maxsize=2)  # A command looks up the same 50,000 names several times.
def _indexed(names: tuple[str, ...]) -> tuple[list[str], _Places, _Places]:
    tidied = [*map(tidy, names)]
    exact: _Places = {}
    loose: _Places = {}
    for index, name in enumerate(tidied):
        exact.setdefault(name, []).append(index)
        loose.setdefault(key(unquoted(name)), []).append(index)
    return tidied, exact, loose


class Columns:
    """Finds columns by name. Spaces, case and quotes count only where they tell two apart."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._exact, self._loose = _indexed(tuple(names))

    def get(self, name: str) -> int | None:
        found = self._exact.get(tidy(name)) or self._loose.get(key(unquoted(name)))
        if found and len(found) > 1:
            first, second = (index + 1 for index in found[:2])
            raise ValueError(f"columns {first} and {second} are both called {name!r}; rename one")
        return found[0] if found else None

    def find(self, name: str, purpose: str) -> int:
        index = self.get(name)
        if index is not None:
            return index
        close = difflib.get_close_matches(name, self._names, n=1, cutoff=0.75)
        hint = f"did you mean {close[0]!r}?" if close else self._there_are("\n")
        raise ValueError(_lacking(repr(name), purpose, hint))

    def _there_are(self, before_hint: str, advice: str = "") -> Message:
        """With no `before_hint`, most columns are there, and so the table is the right way up."""
        hint = by_interface(flags=before_hint and before_hint + TURN_HINT)
        names = listing(self._names, 8)
        return Message("there are {names}{advice}{hint}", names=names, advice=advice, hint=hint)

    def find_all(self, names: Sequence[str], purpose: str) -> list[int]:
        """The columns of a model, each of which needs a column of its own."""
        absent = [name for name in names if self.get(name) is None]
        if renamed := self._renamed(absent, names):
            guesses = ", ".join(f"{near!r} for {name!r}" for name, near in renamed.items())
            hint = f"did you mean {guesses}? If so, rename it."
            raise ValueError(_lacking(listing(absent, 20), purpose, hint))
        if absent and len(names) > 1:
            hint = self._there_are(" " * (2 * len(absent) > len(names)), "\nAdd or rename them.")
            raise ValueError(_lacking(listing(absent, 20), purpose, hint))
        found: dict[int, str] = {}
        for name in names:
            index = self.find(name, purpose)
            if found.setdefault(index, name) != name:
                raise ValueError(f"the input has one column for both {found[index]!r} and {name!r}")
        return list(found)

    def _renamed(self, absent: list[str], wanted: Sequence[str]) -> dict[str, str]:
        """For a few absent names, a near one among the columns that nothing else wants."""
        if not 0 < len(absent) <= _MOST_RENAMED:
            return {}
        taken = {*map(self.get, wanted)}
        spare = {key(name): name for at, name in enumerate(self._names) if name and at not in taken}
        renamed = {}
        for name in absent:
            close = difflib.get_close_matches(own := key(name), spare, n=1, cutoff=0.6)
            close += [k for k in spare if min(len(k), len(own)) > 1 and (own in k or k in own)]
            if close:
                renamed[name] = spare.pop(close[0])
        return renamed


def listing(items: Sequence[str], limit: int = 4) -> str:
    shown = ", ".join(repr(shorten(item)) for item in items[:limit])
    return shown + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def shorten(text: str, limit: int = 60) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _lacking(names: str, purpose: str, hint: str) -> Message:
    text = "the input has no column {names} ({purpose}); {hint}"
    return Message(text, names=names, purpose=purpose, hint=hint)
