"""What a user asks of a fit on a raw table, with the columns by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from pyspark_dslda._cells.names import Columns
from pyspark_dslda._cells.schema import Labels
from pyspark_dslda._io.table import Table
from pyspark_dslda._messages import Message, option
from pyspark_dslda._settings.settings import OPTIONS, Settings

#: The fields that name one column. Each has the Param NAMECol.
_ROLES = ("site", "group", "weight", "fold", "time")
#: Those that list columns, with their Params.
LISTS = {
    "features": "inputCols",
    "categorical": "categoricalCols",
    "text": "textCols",
    "force": "forcedFeatures",
    "increasing": "increasingFeatures",
    "decreasing": "decreasingFeatures",
    "drop": "dropCols",
}


@dataclass(frozen=True)
class Roles:
    """The places of the columns that a request names. Its entries stand for an array."""

    label: int
    of: dict[str, int]  # by those of `_ROLES` that have a column
    lists: dict[str, list[int]]  # by `LISTS`
    together: list[list[int]]
    candidates: list[int]
    asked: set[int]  # candidates that are to be used or refused, and not left out


@dataclass(frozen=True)
class Request:
    """In a list of columns, an item may be several names with commas between them."""

    label: str
    #: The fit's options that name no column, and `thresholds`.
    options: Mapping[str, Any] = field(default_factory=dict)
    features: Sequence[str] = ()
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    text: Sequence[str] = ()
    force: Sequence[str] = ()
    together: Sequence[Sequence[str]] = ()
    increasing: Sequence[str] = ()
    decreasing: Sequence[str] = ()
    #: The levels of any columns whose type gives them an order.
    orders: Mapping[str, Sequence[str]] = field(default_factory=dict)
    site: str | None = None
    site_per_file: bool = False
    group: str | None = None
    weight: str | None = None
    fold: str | None = None
    time: str | None = None
    positive: str | None = None
    positive_above: float | None = None
    holdout: float | None = None
    #: The classes, where the caller has settled them.
    labels: Labels | None = None

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> "Request":
        """From the Params of `TableLDA`."""
        own: dict[str, Any] = {name: params.get(param) or () for name, param in LISTS.items()}
        together = params.get("featureGroups") or ()
        for odd in (item for item in chain(*own.values(), *together) if not isinstance(item, str)):
            raise TypeError(f"A table's features go by their columns' names; got {odd!r}.")
        own |= {role: params.get(f"{role}Col") or None for role in _ROLES}
        known = {*OPTIONS, "thresholds"} - {*LISTS.values(), "featureGroups"}
        options = {n: v for n, v in params.items() if n in known and not n.endswith("Col")}
        positive = params.get("positiveLabel")
        return cls(params["labelCol"], options, together=together, positive=positive, **own)

    @property
    def params(self) -> dict[str, Any]:
        """Those of `TableLDA` that name one column."""
        columns = {f"{role}Col": getattr(self, role) for role in ("label", *_ROLES)}
        return {param: name for param, name in columns.items() if name}

    @property
    def fit_params(self) -> dict[str, Any]:
        """The options, with the columns of the encoded rows."""
        roles = [role for role in _ROLES if getattr(self, role)] + ["site"] * self.site_per_file
        same = {"groupCol": "site"} if self.group and self.group == self.site else {}
        return {**self.options, **{f"{role}Col": role for role in roles}, **same}

    def roles(self, table: Table) -> Roles:
        columns = Columns(table.names)

        def find(name: str, param: str) -> int:
            by_number = not table.has_header and name.strip().isdecimal()
            if by_number and 1 <= int(name) <= len(table.names):
                return int(name) - 1
            return columns.find(name, option(param))

        def find_each(lists: Sequence[str], param: str) -> list[int]:
            # A column's own name may hold a comma.
            parts = [[text] if columns.get(text) is not None else text.split(",") for text in lists]
            places = (find(name, param) for name in chain(*parts))
            return [*chain(*(table.entries.get(at, [at]) for at in places))]

        label = find(self.label, "labelCol")
        of = {role: find(name, f"{role}Col") for role in _ROLES if (name := getattr(self, role))}
        lists = {name: find_each(getattr(self, name), param) for name, param in LISTS.items()}
        together = [find_each(names, "featureGroups") for names in self.together]
        for pair in (("force", "drop"), ("text", "categorical"), ("text", "force")):
            for at in sorted({*lists[pair[0]]} & {*lists[pair[1]]}):
                one, other = (option(LISTS[name]) for name in pair)
                text = "{name!r} is in both {one} and {other}; pick one"
                raise ValueError(Message(text, name=table.names[at], one=one, other=other))
        for name in ("force", "categorical", "text", "increasing", "decreasing"):
            if of.get("time") in lists[name]:
                text = "{@timeCol} is never a feature; take it out of {param}"
                raise ValueError(Message(text, param=option(LISTS[name])))
        monotone = {*lists["increasing"], *lists["decreasing"]}
        asked = {*chain(lists["features"], lists["text"], lists["force"], *together)}
        if label in {*of.values(), *asked, *monotone}:
            raise ValueError(
                f"the label {self.label!r} can't also be the site, group, weight, time or a feature"
            )
        # The site is a feature only when it is asked for: a new site would have no coefficient.
        usual = {*lists["features"]} or {*range(len(table.names))} - {*of.values(), *table.entries}
        asked |= {*lists["categorical"]} | (monotone & usual)
        candidates = sorted((usual | asked) - {label, *lists["drop"], of.get("time", -1)})
        return Roles(label, of, lists, together, candidates, asked)


def settings_of(params: Mapping[str, Any]) -> Settings:
    """From Params by name. Those that the fit does not read are passed over."""
    return Settings(**{name: value for name, value in params.items() if name in OPTIONS})
