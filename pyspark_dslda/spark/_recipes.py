"""From Params, checked, to the core's recipe, sharding and grid."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any, Literal

from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.recipe import RIDGES, PathSettings, Recipe
from pyspark_dslda.core._algorithm.shard_programs import Penalty
from pyspark_dslda.core._fitting.fit import Request
from pyspark_dslda.core._fitting.plan import SCREENED_ABOVE
from pyspark_dslda.core._fitting.sharding import Groups, Sharding
from pyspark_dslda.core._moments.transform import TRANSFORMS
from pyspark_dslda.core._path.shortlist import FOLDS
from pyspark_dslda.core._solvers.choice import SOLVERS, check_solver
from pyspark_dslda.spark._chosen_features import Features, chosen_features
from pyspark_dslda.spark._params import MAX_FEATURES, SparseLDAParams

_THRESHOLD_FACTORS = (0.5, 1.0, 1.5, 2.0, 3.0)
_PULLS = (10.0, 0.5, math.inf)  # The first is that of a fit that is not tuned.
_SITES_APART, _GROUPS_APART = 100, 10  # Up to so many, each is left out in turn.
_LIST_PARAMS = ("numTopFeatures", "forcedFeatures", "featureGroups")
_OUTPUTS = (
    "rawPredictionCol",
    "probabilityCol",
    "predictionCol",
    "discriminantCol",
    "contributionCol",
)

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
    "numTopFeatures": _COUNT,
    "refineRidge": _NOT_NEGATIVE,
    "logisticPull": _NOT_NEGATIVE,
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
        if not items and param.name not in _LIST_PARAMS:
            raise ValueError(f"{param.name} is empty. Give it values, or leave it unset.")
        if not all(map(allows, items)):
            raise ValueError(f"{param.name} must be {expected}; got {value!r}.")
    if (params.getThresholds() or []).count(0) > 1:
        raise ValueError("At most one of the thresholds may be 0. Raise the others.")
    taken: dict[str, str] = {}
    for output in _OUTPUTS:
        name = params._optional(params.getParam(output))
        if name and (other := taken.setdefault(name.lower(), output)) != output:
            raise ValueError(f"{other} and {output} are both {name!r}. Give each its own name.")


def recipe_of(params: SparseLDAParams, features: Features | None = None) -> Recipe:
    """Without `features`, the forced features and the groups are neither checked nor included."""
    check_ranges(params)
    check_solver(params.getSolver())
    _check_combinations(params)
    debiased = params.getMethod() == "debiased"
    threshold, priors = params.getHardThreshold(), params.getPriors()
    ridge, pull = params.getRefineRidge(), params.getLogisticPull()
    path = PathSettings(
        params.getRefineSize(),
        RIDGES if ridge is None else (ridge,),
        params.getRefinePrune(),
        params.getNumTopFeatures(),
        *(chosen_features(params, features) if features else ()),
    )
    path = replace(path, relaxes=ridge is None, sends_moments=params.getLogisticRefit())
    dantzig, clime = _penalty(params, "reg"), _penalty(params, "precisionReg")
    unset = dantzig.may_rise, clime.may_rise, threshold is None
    calibrated = debiased and params.getStandardization() and any(unset)
    adaptive = calibrated and all(unset[:2]) and not params.isSet("fdr")
    aggregation = params.getAggregation() if params.isSet("aggregation") else None
    return Recipe(
        Penalties(dantzig, clime if debiased else None),
        standardize=params.getStandardization(),
        robust=params.getAggregation() == "median",
        priors=tuple(priors) if priors else None,
        threshold=threshold if debiased else threshold or 0.0,  # The baselines have no t.
        fdr=params.getFdr(),
        refine=_refine(params, nothing_set=adaptive and threshold is None),
        path=path,
        adaptive=adaptive,
        calibrated=calibrated,
        transform=params.getFeatureTransform(),
        weighted=aggregation == "precision"
        or (aggregation != "mean" and debiased and any(unset[:2])),
        pulls=(_PULLS if pull is None else (pull,)) if params.getLogisticRefit() else (),
        is_pull_set=pull is not None,
    )


def _refine(params: SparseLDAParams, nothing_set: bool) -> Literal["yes", "no", "auto"]:
    if params.getRefine() or _list_params(params):
        return "yes"
    if not nothing_set or params.isSet("refine"):
        return "no"
    return "yes" if params.getLogisticRefit() or params.getGroupCol() else "auto"


def _list_params(params: SparseLDAParams) -> list[str]:
    """Those that are set, of the Params that only the path can serve."""
    return [name for name in _LIST_PARAMS if params._optional(params.getParam(name))]


def request_of(params: SparseLDAParams) -> Request:
    return Request(params.getSolver(), params.getScreenSize())


def _penalty(params: SparseLDAParams, prefix: str) -> Penalty:
    absolute, scale = f"{prefix}Param", f"{prefix}Scale"
    if params.isSet(absolute):
        return Penalty(params.getOrDefault(absolute), absolute=True)
    return Penalty(params.getOrDefault(scale), may_rise=not params.isSet(scale))


def sharding_of(params: SparseLDAParams) -> Sharding:
    tuned, central = params.hasParam("numFolds"), params.getMethod() == "centralized"
    groups = _groups(params) if params.getGroupCol() else None
    return Sharding(
        params.getSeed(),
        by_site=bool(params.getSiteCol()) and not central,
        count=1 if central else params.getNumPartitions(),
        folds=params.getOrDefault("numFolds") if tuned else FOLDS if groups else 1,
        own_folds=tuned and bool(params._optional(params.getParam("foldCol"))),
        share_folds=tuned or not groups,
        groups=groups,
    )


def _groups(params: SparseLDAParams) -> Groups:
    if params.getGroupCol() == params.getSiteCol():
        return Groups(least=2, apart_up_to=_SITES_APART)
    if params.hasParam("numFolds") and params.isSet("numFolds"):
        folds = params.getOrDefault("numFolds")
        return Groups(least=folds, apart_up_to=folds)
    return Groups(least=3, apart_up_to=_GROUPS_APART)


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


def grid_of(params: SparseLDAParams, base: Recipe) -> list[Recipe]:
    """What `DistributedSparseLDACV` tries in place of `base`, its untuned recipe."""
    grids = ("regScaleGrid", "precisionRegScaleGrid", "hardThresholdGrid")
    needs_path = params.getRefine() or bool(_list_params(params))
    tries_one_round = base.refine == "no" or (not needs_path and any(map(params.isSet, grids)))
    recipes = _one_round_grid(params, replace(base, refine="no")) if tries_one_round else []
    if params.isSet("refine") and not params.getRefine():
        return recipes
    # No Params would give a relaxed list again, and `chosenParams` must.
    path, sizes = replace(base.path, relaxes=False), [base.path.candidates]
    if not params.isSet("refineRidge"):
        ridges = tuple(dict.fromkeys(params.getOrDefault("refineRidgeGrid")))
        path = replace(path, ridges=ridges, stops_early=not params.isSet("refineRidgeGrid"))
    if params.isSet("refineSizeGrid") and not params.isSet("refineSize"):
        sizes = sorted(set(params.getOrDefault("refineSizeGrid")))
    return recipes + [replace(base, refine="yes", path=replace(path, candidates=n)) for n in sizes]


def _one_round_grid(params: SparseLDAParams, base: Recipe) -> list[Recipe]:
    cuts, is_fixed = [base], params.isSet("hardThreshold") or params.isSet("fdr")
    if params.isSet("hardThresholdGrid") and not is_fixed:
        cuts = [replace(base, threshold=t) for t in params.getOrDefault("hardThresholdGrid")]
    elif base.threshold is None and not is_fixed:
        cuts = [replace(base, threshold_factor=factor) for factor in _THRESHOLD_FACTORS]
    if base.adaptive and not any(map(params.isSet, ("regScaleGrid", "precisionRegScaleGrid"))):
        return cuts  # Each shard picks its own penalties.
    dantzig, clime = base.penalties.dantzig, base.penalties.clime
    pairs = product(
        _penalty_grid(params, "reg", dantzig),
        _penalty_grid(params, "precisionReg", clime) if clime else [None],
    )
    return [
        replace(cut, penalties=Penalties(*pair), adaptive=False)
        for pair, cut in product(pairs, cuts)
    ]


def _penalty_grid(params: SparseLDAParams, prefix: str, base: Penalty) -> list[Any]:
    # Penalties picked for the features that they select would void a false discovery rate.
    if not base.may_rise or params.isSet("fdr"):
        return [base]
    grid = f"{prefix}ScaleGrid"
    return [Penalty(value, may_rise=not params.isSet(grid)) for value in params.getOrDefault(grid)]


def _check_combinations(params: SparseLDAParams) -> None:
    method = params.getMethod()
    if params.getFeatureTransform() == "auto" and not params.hasParam("numFolds"):
        raise ValueError(
            "featureTransform='auto' is chosen by cross-validation. Use DistributedSparseLDACV, "
            "or name 'sqrt' or 'normal'."
        )
    if params.getSiteCol() and params.isSet("numPartitions"):
        raise ValueError("siteCol and numPartitions both say what the shards are. Set only one.")
    if params.getGroupCol() and params.hasParam("foldCol") and params.isSet("foldCol"):
        raise ValueError("groupCol and foldCol both say what the folds are. Set only one.")
    if params.isSet("logisticPull") and not params.getLogisticRefit():
        raise ValueError("logisticPull is a setting of the logistic step. Set logisticRefit=True.")
    if params.isSet("fdr") and params.isSet("hardThreshold"):
        raise ValueError("fdr and hardThreshold both select the features. Set only one.")
    for name in _list_params(params):
        if params.isSet("fdr"):
            raise ValueError(f"fdr and {name} both select the features. Set only one.")
        if params.isSet("refine") and not params.getRefine():
            raise ValueError(f"{name} needs the path, and refine=False turns it off. Unset refine.")
    if params.isSet("fdr") and method != "debiased":
        raise ValueError(f"fdr needs p-values, and method={method!r} has none. Use 'debiased'.")
    if params.getAggregation() == "median" and method == "centralized":
        raise ValueError("method='centralized' has one shard, so no median. Use 'debiased'.")
