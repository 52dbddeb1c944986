"""From Params, checked, to the core's recipe, sharding and grid."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

from pyspark_dslda.core._algorithm.driver import Recipe
from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.refine import Refit
from pyspark_dslda.core._algorithm.shard_programs import Penalty
from pyspark_dslda.core._fitting.screening import SCREENED_ABOVE
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.tuning import Grid
from pyspark_dslda.core._moments.transform import TRANSFORMS
from pyspark_dslda.core._solvers.choice import SOLVERS, check_solver
from pyspark_dslda.spark._params import MAX_FEATURES, SparseLDAParams

_Range = tuple[str, Callable[[Any], bool]]


def _one_of(*options: str) -> _Range:
    return "one of " + ", ".join(map(repr, options)), options.__contains__


_NOT_NEGATIVE: _Range = ("finite, and 0 or more", lambda value: 0 <= value < math.inf)
_COUNT: _Range = ("1 or more", lambda value: value >= 1)
# For a list, the range of each item. A Param's grid has that Param's range.
_RANGES: dict[str, _Range] = {
    "numPartitions": _COUNT,
    "regScale": _NOT_NEGATIVE,
    "precisionRegScale": _NOT_NEGATIVE,
    "regParam": _NOT_NEGATIVE,
    "precisionRegParam": _NOT_NEGATIVE,
    "hardThreshold": _NOT_NEGATIVE,
    "fdr": ("between 0 and 1", lambda value: 0 < value < 1),
    "priors": ("finite, and above 0", lambda value: 0 < value < math.inf),
    "thresholds": _NOT_NEGATIVE,
    "method": _one_of("debiased", "naive", "centralized"),
    "aggregation": _one_of("mean", "precision", "median"),
    "featureTransform": _one_of(*TRANSFORMS, "auto"),
    "refineSize": _COUNT,
    "refineRidge": _NOT_NEGATIVE,
    "solver": _one_of(*SOLVERS),
    "transport": _one_of("arrow", "rdd"),
    "handleInvalid": _one_of("error", "skip"),
    "maxFeatures": _COUNT,
    "screenSize": _NOT_NEGATIVE,
    "numFolds": ("2 or more", lambda value: value >= 2),
}


def check_ranges(params: SparseLDAParams) -> None:
    for param, value in params.extractParamMap().items():
        expected, allows = _RANGES.get(param.name.removesuffix("Grid"), ("", lambda _: True))
        items = value if isinstance(value, list) else [value]
        if not items:
            raise ValueError(f"{param.name} is empty. Give it values, or leave it unset.")
        if not all(map(allows, items)):
            raise ValueError(f"{param.name} must be {expected}; got {value!r}.")
    if (params.getThresholds() or []).count(0) > 1:
        raise ValueError("At most one of the thresholds may be 0. Raise the others.")
    taken: dict[str, str] = {}
    for output in ("rawPredictionCol", "probabilityCol", "predictionCol", "discriminantCol"):
        name = params._optional(params.getParam(output))
        if name and (other := taken.setdefault(name.lower(), output)) != output:
            raise ValueError(f"{other} and {output} are both {name!r}. Give each its own name.")


def recipe_of(params: SparseLDAParams) -> Recipe:
    check_ranges(params)
    check_solver(params.getSolver())
    _check_combinations(params)
    debiased = params.getMethod() == "debiased"
    threshold, priors = params.getHardThreshold(), params.getPriors()
    refit = Refit(params.getRefineSize(), params.getRefineRidge(), params.getRefinePrune())
    dantzig, clime = _penalty(params, "reg"), _penalty(params, "precisionReg")
    unset = dantzig.may_rise, clime.may_rise, threshold is None
    calibrated = debiased and params.getStandardization() and any(unset)
    aggregation = params.getAggregation() if params.isSet("aggregation") else None
    return Recipe(
        Penalties(dantzig, clime if debiased else None),
        standardize=params.getStandardization(),
        robust=params.getAggregation() == "median",
        priors=tuple(priors) if priors else None,
        threshold=threshold if debiased else threshold or 0.0,  # The baselines have no t.
        fdr=params.getFdr(),
        refit=refit if params.getRefine() else None,
        adaptive=calibrated and all(unset[:2]) and not params.isSet("fdr"),
        calibrated=calibrated,
        transform=params.getFeatureTransform(),
        weighted=aggregation == "precision"
        or (aggregation != "mean" and debiased and any(unset[:2])),
    )


def _penalty(params: SparseLDAParams, prefix: str) -> Penalty:
    absolute, scale = f"{prefix}Param", f"{prefix}Scale"
    if params.isSet(absolute):
        return Penalty(params.getOrDefault(absolute), absolute=True)
    return Penalty(params.getOrDefault(scale), may_rise=not params.isSet(scale))


def sharding_of(params: SparseLDAParams) -> Sharding:
    tuned, central = params.hasParam("numFolds"), params.getMethod() == "centralized"
    return Sharding(
        params.getSeed(),
        by_site=bool(params.getSiteCol()) and not central,
        count=1 if central else params.getNumPartitions(),
        folds=params.getOrDefault("numFolds") if tuned else 1,
        own_folds=tuned and bool(params._optional(params.getParam("foldCol"))),
    )


def width_limit(params: SparseLDAParams) -> tuple[int, str]:
    """The most features to accept, and what to say of more."""
    limit = params.getMaxFeatures() if params.isSet("maxFeatures") else MAX_FEATURES
    if params.getScreenSize() != 0:
        return (
            limit,
            f"maxFeatures is {limit:,}. Select fewer features first, or raise maxFeatures.",
        )
    limit = limit if params.isSet("maxFeatures") else SCREENED_ABOVE
    return limit, (
        f"with screenSize=0 the limit is {limit:,}: a fit needs about {{gigabytes:,.2f}} GB of "
        "memory in each Python worker. Unset screenSize, or raise maxFeatures."
    )


def grid_of(params: SparseLDAParams) -> Grid:
    """What `DistributedSparseLDACV` tries: its grids, for the Params that are not set."""
    base, fixed = recipe_of(params).penalties, params.isSet("hardThreshold") or params.isSet("fdr")
    dantzig = _penalty_grid(params, "reg", base.dantzig)
    clime = _penalty_grid(params, "precisionReg", base.clime) if base.clime else [None]
    pairs = [Penalties(*pair) for pair in product(dantzig, clime)]
    asked = params.isSet("regScaleGrid") or params.isSet("precisionRegScaleGrid")
    if recipe_of(params).adaptive and not asked:
        pairs = [base]  # Each shard picks its own.
    return Grid(
        [] if params.getRefine() else pairs,
        None if fixed else params._optional(params.getParam("hardThresholdGrid")),
        _refit_grid(params) if params.getRefine() or not params.isSet("refine") else [],
        own_sizes=params.isSet("refineSize") or params.isSet("refineSizeGrid"),
    )


def _penalty_grid(params: SparseLDAParams, prefix: str, base: Penalty) -> list[Any]:
    # Penalties picked for the features that they select would void a false discovery rate.
    if not base.may_rise or params.isSet("fdr"):
        return [base]
    grid = f"{prefix}ScaleGrid"
    return [Penalty(value, may_rise=not params.isSet(grid)) for value in params.getOrDefault(grid)]


def _refit_grid(params: SparseLDAParams) -> list[Refit]:
    size, ridge = params.getRefineSize(), params.getRefineRidge()
    sizes = [size] if size else sorted(params.getOrDefault("refineSizeGrid"))
    ridges = params.getOrDefault("refineRidgeGrid") if ridge is None else [ridge]
    prune = params.isSet("refinePrune") and params.getRefinePrune()
    refits = [Refit(size, ridge, prune) for size, ridge in product(sizes, ridges)]
    if not params.isSet("refinePrune"):  # Pruning solves linear programs, so try it only once.
        size = min(sizes) if params.isSet("refineSizeGrid") else size
        refits.append(Refit(size, min(ridges) if params.isSet("refineRidgeGrid") else ridge))
    return refits


def _check_combinations(params: SparseLDAParams) -> None:
    method = params.getMethod()
    if params.getFeatureTransform() == "auto" and not params.hasParam("numFolds"):
        raise ValueError(
            "featureTransform='auto' is chosen by cross-validation. Use DistributedSparseLDACV "
            "(on the command line, --tune), or name 'sqrt' or 'normal'."
        )
    if params.getSiteCol() and params.isSet("numPartitions"):
        raise ValueError("siteCol and numPartitions both say what the shards are. Set only one.")
    if params.isSet("fdr") and params.isSet("hardThreshold"):
        raise ValueError("fdr and hardThreshold both select the features. Set only one.")
    if params.isSet("fdr") and method != "debiased":
        raise ValueError(f"fdr needs p-values, and method={method!r} has none. Use 'debiased'.")
    if params.getAggregation() == "median" and method == "centralized":
        raise ValueError("method='centralized' has one shard, so no median. Use 'debiased'.")
