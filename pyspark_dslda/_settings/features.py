"""The features' names, and the options that list features as indices."""

import difflib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

from pyspark_dslda._messages import Message, option
from pyspark_dslda._settings.settings import Settings


@dataclass
class Features:
    """The columns of the matrix that a fit sees."""

    names: list[str] | str  # of all, or only the PREFIX of PREFIX_0, PREFIX_1 and so on
    width: int
    nominal: tuple[int, ...] = ()  # those that are codes of more than two categories
    categories: Sequence[Sequence[int]] = ()  # those that are the dummies of one column

    def named(self, indices: Iterable[int]) -> list[str]:
        names = self.names
        return [f"{names}_{j}" if isinstance(names, str) else names[j] for j in indices]

    @property
    def all_names(self) -> list[str]:
        return self.named(range(self.width))

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.all_names)}

    def index(self, feature: int | str, param: str) -> int:
        if not isinstance(feature, str):
            if 0 <= feature < self.width:
                return feature
            text = "{param} has the index {index}; use 0 to {last:,}."
            raise ValueError(Message(text, param=option(param), index=feature, last=self.width - 1))
        if feature not in self._places:
            close = difflib.get_close_matches(feature, list(self._places)[:10_000], 3)
            shown = ", ".join(map(repr, close or list(self._places)[:3]))
            text = (
                "{param} has {name!r}, and no feature has that name. Use a name such as {shown}, "
                "or an index."
            )
            raise ValueError(Message(text, param=option(param), name=feature, shown=shown))
        if isinstance(self.names, list) and self.names.count(feature) > 1:
            text = "{param} has {name!r}, and several features do. Use an index."
            raise ValueError(Message(text, param=option(param), name=feature))
        return self._places[feature]


def with_indices(settings: Settings, features: Features) -> Settings:
    """With the features that they list checked, and as indices."""

    def indices(some: Iterable[int | str], param: str) -> tuple[int, ...]:
        return tuple(dict.fromkeys(features.index(each, param) for each in some))

    forced = indices(settings.forcedFeatures or (), "forcedFeatures")
    rising = indices(settings.increasingFeatures or (), "increasingFeatures")
    falling = indices(settings.decreasingFeatures or (), "decreasingFeatures")
    if both := sorted({*rising} & {*falling}):
        text = "{name!r} is in both {@increasingFeatures} and {@decreasingFeatures}. Pick one."
        raise ValueError(Message(text, name=features.named(both)[0]))
    groups = tuple(indices(each, "featureGroups") for each in settings.featureGroups or ())
    if shared := [j for j, count in Counter(chain(*groups)).items() if count > 1]:
        text = "{@featureGroups} overlap in {name!r}. Put each feature in one group, or join them."
        raise ValueError(Message(text, name=features.named(shared)[0]))
    first_member = {j: group[0] for group in groups for j in group}
    count, top = len({first_member.get(j, j) for j in forced}), settings.numTopFeatures
    if top and count > top:
        text = (
            "{count} features are forced, but {@numTopFeatures} is {top}, and forced ones count. "
            "Raise it, or force fewer."
        )
        raise ValueError(Message(text, count=count, top=top))
    settings = replace(settings, increasingFeatures=rising, decreasingFeatures=falling)
    return replace(settings, forcedFeatures=forced, featureGroups=groups)
