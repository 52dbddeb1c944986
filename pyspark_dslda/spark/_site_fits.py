"""A fit by sites that exchange files: one site's turn, and the coordinator's."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pyspark_dslda._sites.asks import BY_SITE
from pyspark_dslda._sites.disclosure import Limits
from pyspark_dslda._sites.documents import SiteRequest, SiteSummary
from pyspark_dslda._sites.roster import Roster
from pyspark_dslda._sites.runner import Fills, RoundNeeded, SummaryRunner, first_request
from pyspark_dslda._sites.site import answer
from pyspark_dslda._sites.version1 import earlier_choices
from pyspark_dslda.core._algorithm.aggregate import MIN_ROWS, UnusableShards
from pyspark_dslda.core._fitting.fit import fit_recipes
from pyspark_dslda.core._fitting.outcome import Outcome
from pyspark_dslda.spark import _columns, _training
from pyspark_dslda.spark._chosen_features import Features
from pyspark_dslda.spark._model import DistributedSparseLDAModel
from pyspark_dslda.spark._params import SparseLDAParams
from pyspark_dslda.spark._recipes import recipe_of, request_of

_SITE_COLUMN = "__dslda_site"


def check_params(params: SparseLDAParams) -> None:
    if params.hasParam("numFolds"):
        raise ValueError(
            "Self-tuning is not offered between sites: each would send its statistics without each "
            "fold, and their differences reveal a few rows at a time. Use refine=True in its "
            "place."
        )
    if params.getLogisticRefit():
        raise ValueError(
            "The logistic step is not offered between sites: each of its dozens of steps would be "
            "a round of files, and together they reveal rows. Leave logisticRefit out."
        )
    if params.getGroupCol():
        raise ValueError(
            "Folds by group are not offered between sites, as statistics by fold reveal rows. "
            "Leave groupCol out: with refine=True, whole sites are held out."
        )
    if params.isSet("numPartitions"):
        raise ValueError("Each site is one shard. Unset numPartitions.")
    if params.getMethod() == "centralized":
        raise ValueError(
            "method='centralized' needs every site's whole covariance. Use refine=True, "
            "which asks for that of a few features."
        )
    recipe_of(params)


def summarize(
    params: SparseLDAParams,
    dataset: DataFrame,
    site: str,
    request: SiteRequest | None,
    limits: Limits,
) -> SiteSummary:
    check_params(params)
    if not isinstance(limits.min_rows, int):
        raise TypeError(f"minRows must be a whole number; got {limits.min_rows!r}.")
    if not isinstance(site, str) or not site.strip():
        raise ValueError(f"site must be a name, such as 'north'; got {site!r}.")
    if not isinstance(request, SiteRequest | None):
        raise TypeError("request must come from nextRequest, or from SiteRequest.load.")
    if request and site not in request.sites:
        raise ValueError(
            f"The request is for the sites {request.sites}, and not for {site!r}. Use the name "
            "that the site had in round 1. A new site starts with round 1."
        )
    features = _columns.features_field(dataset, params.getFeaturesCol())
    width = _columns.width(dataset, features)
    if request and width not in (None, request._fields["numFeatures"]):
        raise ValueError(
            f"Site {site!r} has {width} features, and the request is for "
            f"{request._fields['numFeatures']}. Build the features as in round 1."
        )
    rows = dataset.withColumn(_SITE_COLUMN, F.lit(site))
    runner = _training.runner_for(rows, params.copy({params.siteCol: _SITE_COLUMN}))
    feature_names = _columns.feature_names(features, width or 1)
    recipe = recipe_of(params, Features(feature_names, width) if width else None)
    fit = partial(fit_recipes, sharding=BY_SITE, recipes=[recipe], request=request_of(params))
    request = request or first_request(width or 1, fit)
    names = _columns.declared_classes(_columns.find(dataset, params.getLabelCol(), "labelCol"))
    check = partial(_check_rows, site, names, limits.min_rows)
    found = answer(request, runner, params.getSolver(), limits, check)
    fields: dict[str, Any] = {
        "site": site,
        "round": request.round,
        "request": request._fields["id"],
    }
    fields |= {"step": request._fields["ask"]["step"], "numFeatures": width, "classNames": names}
    summary = SiteSummary({**fields, "featureNames": feature_names, **found})
    for remark in summary._remarks():
        warnings.warn(remark, stacklevel=3)
    return summary


def _check_rows(site: str, declared: list[str], least: int, counts: list[int]) -> None:
    if not counts:
        raise ValueError(
            f"Site {site!r} has no rows to summarize. Check the input and its filters."
        )
    for name, count in zip(_columns.class_names(declared, counts), counts, strict=False):
        if 0 < count < least:
            raise ValueError(
                f"Site {site!r} has only {count} row(s) of class {name!r}, and statistics of fewer "
                f"than {least} reveal them. Leave those rows out, or lower minRows."
            )


def coordinate(
    params: SparseLDAParams, summaries: Iterable[SiteSummary], fills: Fills | None = None
) -> tuple[Roster, Outcome | SiteRequest]:
    """The fit if no round is left, and otherwise the next request."""
    check_params(params)
    roster = Roster(summaries)
    runner = SummaryRunner(roster.width, roster, fills)
    recipe = recipe_of(params, Features(roster.feature_names, roster.width))
    screened, shortlisted = earlier_choices(roster, recipe, params.getScreenSize())
    request = replace(request_of(params), screened=screened, shortlisted=shortlisted)
    if shortlisted is None:
        request = replace(request, most_candidates=roster.most_candidates)
    try:
        (outcome,) = fit_recipes(runner, BY_SITE, [recipe], request)
    except RoundNeeded as needed:
        return roster, needed.request
    except UnusableShards:
        raise ValueError(_unlinked(roster)) from None
    if (last := max(roster.rounds)) > max(runner.rounds, roster.settled):
        raise ValueError(
            f"Site {min(roster.rounds[last])!r} has a summary of round {last}, but this fit takes "
            f"{runner.rounds} round(s). Use the Params that asked for it, or leave it out."
        )
    return roster, outcome


def _unlinked(roster: Roster) -> str:
    held = []
    for site in roster.sites[:10]:
        rows = roster.rounds[1][site]._fields["classRows"]
        names = _columns.class_names(roster.class_names, rows)
        held.append(f"{site!r} has {', '.join(repr(names[k]) for k, n in enumerate(rows) if n)}")
    return (
        f"The sites do not link all the classes: {'; '.join(held)}. A site can only compare "
        f"classes that it holds, and needs {MIN_ROWS} rows. Add a site that has rows of each."
    )


def model_of(
    params: SparseLDAParams, roster: Roster, outcome: Outcome | SiteRequest
) -> DistributedSparseLDAModel:
    if isinstance(outcome, SiteRequest):
        raise ValueError(
            f"The fit needs round {outcome.round}. Send nextRequest(summaries) to the sites "
            f"{outcome.sites}, and add their answers."
        )
    features = Features(roster.feature_names, roster.width)
    remarks = [
        text for site in roster.rounds.values() for s in site.values() for text in s._remarks()
    ]
    return _training.build_model(params, outcome, features, roster.class_names, sorted({*remarks}))
