"""What a user asks of a fit, and which of the three ways to fit that means."""

from dataclasses import dataclass
from typing import Literal

from pyspark_dslda.core._algorithm.local import Penalties

Way = Literal["paper", "one round", "path"]

# The lightest is all but none, for signal in Σ's smallest directions. A finer grid gains nothing.
RIDGES = (1e-6, 0.1, 1.0, 10.0)


@dataclass(frozen=True)
class PathSettings:
    """Features are indices into whole rows. A size counts a group as one."""

    candidates: int | None = None  # how many of the ranked features may enter
    ridges: tuple[float, ...] = RIDGES  # to choose among, as shares of each variance
    prune: bool = True  # False takes the largest size, and not the best.
    top: int | None = None  # the largest size
    forced: tuple[int, ...] = ()
    groups: tuple[tuple[int, ...], ...] = ()
    stops_early: bool = True  # Lighter ridges are not tried once they have begun to hurt.
    relaxes: bool = True  # A short list may be selected under a heavier ridge than its rule's.
    sends_moments: bool = False  # of the selected features, for the logistic step

    @property
    def keeps_all(self) -> bool:
        return not self.prune and self.top is None


@dataclass(frozen=True)
class Recipe:
    """One classifier to build. With no `threshold` or `fdr`, the data choose t."""

    penalties: Penalties
    standardize: bool = True
    robust: bool = False  # The median of the shards stands in for their mean.
    priors: tuple[float, ...] | None = None
    threshold: float | None = None
    threshold_factor: float = 1.0  # times the t that the data choose
    fdr: float | None = None
    refine: Literal["yes", "no", "auto"] = "no"  # whether the path follows the first round
    path: PathSettings = PathSettings()
    adaptive: bool = False  # The data may choose a closed form in place of `penalties`.
    calibrated: bool = False
    transform: str = "none"
    weighted: bool = False  # Shards count by their precision, and their drift is allowed for.
    pulls: tuple[float, ...] = ()  # of the logistic step, to choose among; none turns it off
    is_pull_set: bool = False  # The user has set it, so the step runs to its end.


def way_of(recipe: Recipe, one_shard: bool = False, screened: bool = False) -> Way:
    """How a recipe is fitted. A lone site is not `one_shard`: its covariance stays at home."""
    if recipe.refine == "yes" or (recipe.refine == "auto" and (one_shard or screened)):
        return "path"
    dantzig, clime = recipe.penalties.dantzig, recipe.penalties.clime
    is_baseline = clime is None
    penalties_set = clime is not None and not (dantzig.may_rise or clime.may_rise)
    return "paper" if is_baseline or penalties_set else "one round"
