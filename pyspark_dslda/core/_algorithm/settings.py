"""What a user's settings ask of one round of Algorithm 1."""

from dataclasses import dataclass, field

from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._settings.ways import choose_way, names_the_papers_round
from pyspark_dslda.core._algorithm.local import DEFAULT_PENALTIES, Penalties
from pyspark_dslda.core._algorithm.shard_programs import Penalty


@dataclass(frozen=True)
class RoundSettings:
    """With no `threshold` or `fdr`, the data choose t."""

    penalties: Penalties = DEFAULT_PENALTIES
    standardize: bool = True
    robust: bool = False  # The median of the shards takes the place of their mean.
    weighted: bool = False  # Shards count by their precision, and their drift is allowed for.
    threshold: float | None = None
    threshold_factor: float = 1.0  # times the t that the data choose
    fdr: float | None = None
    adaptive: bool = False  # The data may choose a closed form in place of `penalties`.
    chooses: bool = False  # Held-out rows choose among `penalties` and their alternatives.
    calibrated: bool = False
    solver: str = "auto"
    is_pilot: bool = False  # It only ranks screened features, so a rough fit will do.
    finds_outliers: bool = field(default=False, compare=False)  # The shards send their fences.

    @classmethod
    def of(cls, settings: Settings) -> "RoundSettings":
        usual, is_papers = DEFAULT_PENALTIES, names_the_papers_round(settings)
        dantzig = _penalty(settings.regParam, settings.regScale) or usual.dantzig
        clime = _penalty(settings.precisionRegParam, settings.precisionRegScale) or usual.clime
        is_debiased, threshold = settings.method == "debiased", settings.hardThreshold
        is_all_set = dantzig != usual.dantzig and clime != usual.clime and threshold is not None
        calibrated = is_debiased and settings.standardization and not is_all_set
        penalties = Penalties(dantzig, clime if is_debiased else None)
        may_choose = calibrated and not settings.fdr  # A choice would void the rate.
        adaptive = may_choose and penalties == usual and not is_papers
        return cls(
            penalties,
            standardize=settings.standardization,
            robust=settings.aggregation == "median",
            weighted=settings.aggregation == "precision"
            or (settings.aggregation != "mean" and not is_papers),
            threshold=threshold if is_debiased else threshold or 0.0,  # The baselines have no t.
            fdr=settings.fdr,
            adaptive=adaptive,
            chooses=may_choose and not adaptive and not penalties.are_set,
            calibrated=calibrated,
            # The path looks for them in its own sample, which it lacks with sites.
            finds_outliers=not penalties.are_set
            and bool(settings.siteCol or choose_way(settings) != "path"),
            solver="highs"
            if (settings.way, settings.solver) == ("paper", "auto")
            else settings.solver,
        )


def _penalty(value: float | None, scale: float | None) -> Penalty | None:
    if value is not None:
        return Penalty(value, absolute=True)
    return None if scale is None else Penalty(scale)
