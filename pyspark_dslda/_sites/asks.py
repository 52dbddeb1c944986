"""A pass of the core as JSON, and back. The names here are a file format: add, never rename."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.recipe import Recipe
from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._algorithm.shard_programs import Penalty, ShardOptions
from pyspark_dslda.core._fitting.estimate_pass import EstimatePass
from pyspark_dslda.core._fitting.gaps import GapPass
from pyspark_dslda.core._fitting.quantiles import QuantilePass
from pyspark_dslda.core._fitting.runner import Pass, Runner
from pyspark_dslda.core._fitting.second_round import MomentsPass, Summed
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.view import View
from pyspark_dslda.core._moments.transform import Transform

BY_SITE = Sharding(0, by_site=True)
#: These were computed by the coordinator, and may differ in their last digits between its runs.
COMPUTED = ("knots", "scores", "coefficients", "centres", "order")


def ask_of(job: Pass, view: View) -> dict[str, Any]:
    ask: dict[str, Any] = {"features": _listed(view.features), "transform": view.transform.kind}
    ask |= {"knots": _listed(view.transform.knots), "scores": _listed(view.transform.scores)}
    if isinstance(job, EstimatePass):
        return {"step": "estimate", **ask, **estimate_fields(job.recipes)}
    if isinstance(job, GapPass):
        ask |= {
            "selected": job.rule and job.rule.features.tolist(),
            "centres": _listed(job.centres),
        }
        ask |= {"coefficients": job.rule and job.rule.coefficients.tolist()}
        return {"step": "screening", **ask, "excluded": sorted(job.excluded)}
    if isinstance(job, MomentsPass):
        (summed,) = job.sums
        ask |= {"candidates": summed.columns.tolist(), "excluded": sorted(summed.excluded)}
        (listed,) = summed.shortlists.values()
        return {"step": "moments", **ask, "order": listed.order.tolist()}
    assert isinstance(job, QuantilePass)
    return {"step": "quantiles", **ask}


def estimate_fields(recipes: Sequence[Recipe]) -> dict[str, Any]:
    fits = [
        {
            "lambda": _penalty(recipe.penalties.dantzig),
            "lambdaPrime": _penalty(recipe.penalties.clime),
            "adaptive": recipe.adaptive,
            "tested": recipe.calibrated,
        }
        for recipe in recipes
    ]
    return {"step": "estimate", "standardize": recipes[0].standardize, "fits": fits}


def pass_of(ask: dict[str, Any], runner: Runner, solver: str) -> tuple[Pass, View]:
    """The pass, and the view of this site's rows to run it on."""
    transform = Transform(ask["transform"], _array(ask["knots"]), _array(ask["scores"]))
    view = View(runner, BY_SITE, features=_array(ask["features"], int), transform=transform)
    if ask["step"] == "estimate":
        return EstimatePass(
            BY_SITE, recipes_of(ask), ShardOptions(ask["standardize"], solver)
        ), view
    if ask["step"] == "screening":
        rule = None
        if ask["selected"] is not None:
            rule = Rule(np.array(ask["selected"], int), np.array(ask["coefficients"]), np.zeros(0))
        return GapPass(BY_SITE, rule, _array(ask["centres"]), frozenset(ask["excluded"])), view
    if ask["step"] == "moments":
        summed = Summed(np.array(ask["candidates"]), frozenset(ask["excluded"]))
        return MomentsPass(BY_SITE, [summed]), view
    return QuantilePass(BY_SITE), view


def recipes_of(ask: dict[str, Any]) -> list[Recipe]:
    def penalty(fields: Any) -> Any:
        return fields and Penalty(fields["value"], fields["absolute"], fields["mayRise"])

    return [
        Recipe(
            Penalties(penalty(fit["lambda"]), penalty(fit["lambdaPrime"])),
            adaptive=fit["adaptive"],
            calibrated=fit["tested"],
        )
        for fit in ask["fits"]
    ]


def _penalty(penalty: Penalty | None) -> dict[str, Any] | None:
    if penalty is None:
        return None
    return {"value": penalty.value, "absolute": penalty.absolute, "mayRise": penalty.may_rise}


def _listed(values: np.ndarray | None) -> Any:
    return None if values is None else values.tolist()


def _array(values: Any, kind: type = float) -> np.ndarray | None:
    return None if values is None else np.array(values, kind)
