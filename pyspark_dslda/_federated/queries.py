"""A pass of the core as JSON, and back. The keys here are a file format: add, never rename."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._algorithm.shard_programs import Penalty
from pyspark_dslda.core._classifier.linear_model import LinearModel
from pyspark_dslda.core._fitting.gaps import GapPass
from pyspark_dslda.core._fitting.quantiles import QuantilePass
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._scans.runner import Pass, Runner
from pyspark_dslda.core._scans.sharding import Sharding
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.first_round import EstimatePass
from pyspark_dslda.core._ways.moments_pass import MomentsPass
from pyspark_dslda.core._ways.one_round import offer_alternatives

BY_SITE = Sharding(0, by_site=True, keeps_rows_home=True)
#: A request's id leaves these out. The coordinator's numbers may differ in their last digits
#: between its runs, and a response without the alternatives of `chooses` is still of use.
COMPUTED = ("knots", "scores", "coefficients", "centres", "order", "chooses")


def query_of(job: Pass, view: View) -> dict[str, Any]:
    query: dict[str, Any] = {"features": _listed(view.features), "transform": view.transform.kind}
    query |= {"knots": _listed(view.transform.knots), "scores": _listed(view.transform.scores)}
    if isinstance(job, EstimatePass):
        chooses = any(each.chooses for each in job.grid)
        return {"step": "estimate", **query, **estimate_fields(job.grid), "chooses": chooses}
    if isinstance(job, GapPass):
        query |= {
            "selected": job.model and job.model.features.tolist(),
            "centres": _listed(job.centres),
        }
        query |= {"coefficients": job.model and job.model.coefficients.tolist()}
        return {"step": "screening", **query, "excluded": sorted(job.excluded)}
    if isinstance(job, MomentsPass):
        query |= {"candidates": job.columns, "excluded": sorted(job.excluded)}
        return {"step": "moments", **query, "order": job.order}
    assert isinstance(job, QuantilePass)
    return {"step": "quantiles", **query}


def estimate_fields(rounds: Sequence[RoundSettings]) -> dict[str, Any]:
    fits = [
        {
            "lambda": _penalty(each.penalties.dantzig),
            "lambdaPrime": _penalty(each.penalties.clime),
            "adaptive": each.adaptive,
            "tested": each.calibrated,
        }
        for each in rounds
    ]
    return {"step": "estimate", "standardize": rounds[0].standardize, "fits": fits}


def pass_of(query: dict[str, Any], runner: Runner, solver: str) -> tuple[Pass, View]:
    """The pass, and the view of this site's rows to run it on."""
    transform = Transform(query["transform"], _array(query["knots"]), _array(query["scores"]))
    view = View(runner, BY_SITE, features=_array(query["features"], int), transform=transform)
    if query["step"] == "estimate":
        return EstimatePass(BY_SITE, offer_alternatives, rounds_of(query, solver)), view
    if query["step"] == "screening":
        model = None
        if query["selected"] is not None:
            model = LinearModel(
                np.array(query["selected"], int), np.array(query["coefficients"]), np.zeros(0)
            )
        return GapPass(BY_SITE, model, _array(query["centres"]), frozenset(query["excluded"])), view
    if query["step"] == "moments":
        return MomentsPass(BY_SITE, query["candidates"], frozenset(query["excluded"])), view
    return QuantilePass(BY_SITE), view


def rounds_of(query: dict[str, Any], solver: str = "auto") -> list[RoundSettings]:
    def penalty(fields: Any) -> Any:
        return fields and Penalty(fields["value"], fields["absolute"], fields["mayRise"])

    return [
        RoundSettings(
            Penalties(penalty(fit["lambda"]), penalty(fit["lambdaPrime"])),
            standardize=query["standardize"],
            solver=solver,
            adaptive=fit["adaptive"],
            chooses=query["chooses"] and not fit["adaptive"],
            calibrated=fit["tested"],
        )
        for fit in query["fits"]
    ]


def _penalty(penalty: Penalty | None) -> dict[str, Any] | None:
    if penalty is None:
        return None
    return {"value": penalty.value, "absolute": penalty.absolute, "mayRise": penalty.may_rise}


def _listed(values: np.ndarray | None) -> Any:
    return None if values is None else values.tolist()


def _array(values: Any, kind: type = float) -> np.ndarray | None:
    return None if values is None else np.array(values, kind)
