"""What a user asks of a fit on a raw table, with the columns by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyspark_dslda._cells.names import Columns
from pyspark_dslda._cells.schema import Labels
from pyspark_dslda._io.table import Table
from pyspark_dslda._messages import Message, option
from pyspark_dslda._settings.settings import FEATURE_LISTS, OPTIONS, Settings


@dataclass(frozen=True)
class Roles:
    """The places of the columns that a request names."""

    label: int
    site: int | None
    group: int | None
    weight: int | None
    fold: int | None
    candidates: list[int]
    asked: set[int]
    categorical: set[int]
    forced: list[int]
    together: list[list[int]]
    increasing: list[int]
    decreasing: list[int]


@dataclass(frozen=True)
class Request:
    """In a list of columns, an item may be several names with commas between them."""

    label: str
    #: The fit's options that name no column, and `thresholds`.
    options: Mapping[str, Any] = field(default_factory=dict)
    features: Sequence[str] = ()
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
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
    positive: str | None = None
    positive_above: float | None = None
    holdout: float | None = None
    #: The classes, where the caller has settled them. Then every cell of the label is one.
    labels: Labels | None = None
    #: Whether gaps, codes, bands, rare levels and arrays are read as `refinements` has it.
    is_refined: bool = False

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> "Request":
        """From the Params of `TableLDA`."""
        lists = [params.get(name) or () for name in FEATURE_LISTS]
        lists += params.get("featureGroups") or ()
        for odd in (item for items in lists for item in items if not isinstance(item, str)):
            raise TypeError(f"A table's features go by their columns' names; got {odd!r}.")
        known = {*OPTIONS, "thresholds"} - {*FEATURE_LISTS, "featureGroups"}
        columns: dict[str, Any] = {role: params.get(f"{role}Col") or None for role in _ROLES}
        return cls(
            params["labelCol"],
            {name: v for name, v in params.items() if name in known and not name.endswith("Col")},
            features=params.get("inputCols") or (),
            drop=params.get("dropCols") or (),
            categorical=params.get("categoricalCols") or (),
            force=lists[0],
            increasing=lists[1],
            decreasing=lists[2],
            together=lists[3:],
            positive=params.get("positiveLabel"),
            **columns,
        )

    @property
    def params(self) -> dict[str, Any]:
        """Those of `TableLDA` that ask for this, as far as it has them."""
        columns = {f"{role}Col": getattr(self, role) for role in _ROLES}
        return {"labelCol": self.label, **{name: v for name, v in columns.items() if v}}

    @property
    def fit_params(self) -> dict[str, Any]:
        """The options, with the columns of the encoded rows."""
        roles = [role for role in _ROLES if getattr(self, role)] + ["site"] * self.site_per_file
        return {**self.options, **{f"{role}Col": role for role in roles}}

    def roles(self, table: Table) -> Roles:
        columns = Columns(table.names)

        def find(name: str, purpose: str) -> int:
            by_number = not table.has_header and name.strip().isdecimal()
            if by_number and 1 <= int(name) <= len(table.names):
                return int(name) - 1
            return columns.find(name, purpose)

        def find_each(lists: Sequence[str], purpose: str) -> list[int]:
            # A column's own name may hold a comma.
            parts = [[text] if columns.get(text) is not None else text.split(",") for text in lists]
            return [find(name, purpose) for names in parts for name in names]

        label = find(self.label, option("labelCol"))
        site, group, weight, fold = (
            find(name, option(f"{role}Col")) if (name := getattr(self, role)) else None
            for role in _ROLES
        )
        features = find_each(self.features, option("inputCols"))
        categorical = find_each(self.categorical, option("categoricalCols"))
        forced, dropped = (
            find_each(self.force, option("forcedFeatures")),
            find_each(self.drop, option("dropCols")),
        )
        together = [find_each(names, option("featureGroups")) for names in self.together]
        rising = find_each(self.increasing, option("increasingFeatures"))
        falling = find_each(self.decreasing, option("decreasingFeatures"))
        if both := sorted(set(forced) & set(dropped)):
            raise ValueError(
                Message(
                    "{name!r} is in both {@forcedFeatures} and {@dropCols}; pick one",
                    name=table.names[both[0]],
                )
            )
        if label in (site, group, weight, fold, *features, *forced, *rising, *falling):
            raise ValueError(
                f"the label {self.label!r} can't also be the site, group, weight or a feature"
            )
        # The site is a feature only when it is asked for: a new site would have no coefficient.
        usual = set(features) or set(range(len(table.names))) - {site, group, weight, fold}
        asked = {*features, *categorical, *forced, *(at for own in together for at in own)}
        asked |= {*rising, *falling} & usual
        candidates = sorted((usual | asked) - {label, *dropped})
        chosen = candidates, asked, set(categorical), forced, together, rising, falling
        return Roles(label, site, group, weight, fold, *chosen)


_ROLES = ("site", "group", "weight", "fold")


def settings_of(params: Mapping[str, Any]) -> Settings:
    """From Params by name. Those that the fit does not read are passed over."""
    return Settings(**{name: value for name, value in params.items() if name in OPTIONS})
