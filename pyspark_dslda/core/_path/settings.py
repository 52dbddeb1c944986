"""What a user's settings ask of the path."""

from dataclasses import dataclass, replace
from typing import cast

from pyspark_dslda._settings.settings import FOLDS, Settings
from pyspark_dslda._settings.ways import may_refine

# The lightest is all but none, for signal in Σ's smallest directions. A finer grid gains nothing.
RIDGES = (1e-6, 0.1, 1.0, 10.0)


@dataclass(frozen=True)
class PathSettings:
    """Features are indices into whole rows. A size counts a group as one."""

    candidates: int | None = None  # how many of the ranked features may enter
    ridges: tuple[float, ...] | None = None  # as shares of each variance; None searches `RIDGES`
    prune: bool = True  # False takes the largest size, and not the best.
    top: int | None = None  # the largest size
    forced: tuple[int, ...] = ()
    groups: tuple[tuple[int, ...], ...] = ()
    columns: tuple[tuple[int, ...], ...] = ()  # Each enters by parts, and is one of the `top`.
    increasing: tuple[int, ...] = ()  # The second class's log odds never fall along these,
    decreasing: tuple[int, ...] = ()  # and never rise along these.
    tuned: bool = False
    folds: int = FOLDS
    in_time: bool = False  # The given folds are periods, and each is fitted on those before it.
    if_needed: bool = False  # One round comes first, and may be enough.

    @classmethod
    def of(cls, settings: Settings) -> "PathSettings":
        """The features that `settings` name must be indices already."""
        ridge = settings.refineRidge
        return cls(
            candidates=settings.refineSize,
            ridges=settings.refineRidgeGrid if ridge is None else (ridge,),
            # Any further selection would void the false discovery rate.
            prune=settings.refinePrune and not settings.fdr,
            top=settings.numTopFeatures,
            forced=cast(tuple[int, ...], settings.forcedFeatures or ()),
            groups=cast(tuple[tuple[int, ...], ...], settings.featureGroups or ()),
            columns=settings.columns,
            increasing=cast(tuple[int, ...], settings.increasingFeatures or ()),
            decreasing=cast(tuple[int, ...], settings.decreasingFeatures or ()),
            tuned=settings.tune,
            folds=settings.numFolds or FOLDS,
            in_time=bool(settings.timeCol),
            if_needed=may_refine(settings),
        )

    def moved(self, places: dict[int, int]) -> "PathSettings":
        """With its features at these places. Those that have none are dropped."""

        def at(*lists: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
            moved = (tuple(places[j] for j in each if j in places) for each in lists)
            return tuple(filter(None, moved))

        return replace(
            self,
            forced=sum(at(self.forced), ()),
            increasing=sum(at(self.increasing), ()),
            decreasing=sum(at(self.decreasing), ()),
            groups=at(*self.groups),
            columns=at(*self.columns),
        )

    @property
    def keeps_all(self) -> bool:
        return not self.prune and self.top is None
