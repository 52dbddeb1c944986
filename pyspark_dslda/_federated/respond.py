"""A site's part in a study, from its arguments to its file, wherever its rows are."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pyspark_dslda._federated.disclosure import Limits
from pyspark_dslda._federated.documents import (
    NextEvaluation,
    SiteEvaluation,
    SiteRequest,
    SiteSummary,
)
from pyspark_dslda._federated.evaluation import measures_at, model_id
from pyspark_dslda._federated.odds import likelihood_at, point_of
from pyspark_dslda._federated.site import Site
from pyspark_dslda._federated.study import first_request, study_settings
from pyspark_dslda._messages import Message
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._summary.fitted_model import FittedModel, class_names
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._scans.runner import Runner


def check_arguments(
    settings: Settings, site: str, request: SiteRequest | None, limits: Limits
) -> None:
    """All that can be refused before a row is read."""
    study_settings(settings)
    if not isinstance(limits.min_rows, int):
        raise TypeError(f"minRows must be a whole number; got {limits.min_rows!r}.")
    if not isinstance(site, str) or not site.strip():
        raise ValueError(f"site must be a name, such as 'north'; got {site!r}.")
    if not isinstance(request, SiteRequest | None):
        raise TypeError("request must come from nextRequest, or from SiteRequest.load.")
    if request and site not in (*request.sites, *request.query.excluded):
        raise ValueError(
            f"The request is for the sites {request.sites}, and not for {site!r}. Use the name "
            "that the site had in round 1. A new site starts with round 1."
        )


def summarize_rows(
    runner: Runner,
    features: Features,
    classes: list[str],
    settings: Settings,
    site: str,
    request: SiteRequest | None,
    limits: Limits,
    numeric: Sequence[int] | None = None,
) -> SiteSummary:
    """All the rows of `runner` have this `site`. With no rows, `features` may have the width 0.

    A missing number is NaN. Round 1 also describes the values of the `numeric` features.
    """
    if request and features.width not in (0, request.num_features):
        raise ValueError(
            f"Site {site!r} has {features.width} features, and the request is for "
            f"{request.num_features}. Build the features as in round 1."
        )
    if not request and features.width:
        request = first_request(settings, features)
    own = Site(runner, limits, partial(_check_rows, site, classes, limits.min_rows))
    assert request
    _check_same_rows_go(site, request, own.audit["rows_left_out"])
    result, withheld = own.result(request, RoundSettings.of(settings).solver)
    values: Any = own.values_of(numeric) if numeric is not None and request.round == 1 else {}
    summary = SiteSummary(
        site=site,
        round=request.round,
        request=request.id,
        step=request.query.step,
        num_features=features.width,
        feature_names=features.names,
        class_names=classes,
        fingerprint=own.fingerprint,
        withheld_features=withheld,
        columns=request.query.candidates or request.query.features,
        max_candidates=own.most_candidates,
        result=result,
        **own.audit,
        **values,
    )
    for note in summary._notes():
        warnings.warn(note, stacklevel=4)
    return summary


def evaluate_rows(
    runner: Runner,
    site: str,
    model: FittedModel,
    fills: np.ndarray,
    limits: Limits,
    again: NextEvaluation | None = None,
) -> SiteEvaluation:
    """As `summarize_rows`, for the study's finished `model`. It has the (d,) `fills` for gaps."""
    refuse = partial(_check_rows, site, model.classNames, limits.min_rows)
    own, point = Site(runner, limits, refuse), point_of(model, again)
    measured = measures_at(own, model, fills)
    return SiteEvaluation(
        site=site,
        round=again.round if again else 1,
        model=model_id(model),
        class_names=model.classNames,
        withheld=model.features.named(measured.hidden),
        measures=measured.values,
        std_errors=measured.errors,
        withheld_measures=measured.withheld,
        likelihood=likelihood_at(own, model, fills, point) if point else None,
        **own.audit,
    )


def _check_rows(site: str, declared: list[str], least: int, counts: np.ndarray) -> None:
    """`counts` are the effective rows of each class."""
    if not len(counts):
        raise ValueError(
            f"Site {site!r} has no rows to summarize. Check the input and its filters."
        )
    for name, count in zip(class_names(declared, counts.tolist()), counts, strict=False):
        if 0 < count <= least - 1:
            raise ValueError(
                Message(
                    "Site {site!r} has only {count:.3g} row(s){weighted} of class {name!r}, and "
                    "statistics of fewer than {least} reveal them. Leave those rows out, or lower "
                    "{@minRows}.",
                    site=site,
                    count=count,
                    weighted=", in effect under their weights," * bool(count % 1),
                    name=name,
                    least=least,
                )
            )


def _check_same_rows_go(site: str, request: SiteRequest, now: int) -> None:
    if (then := request.rows_left_out.get(site, now)) != now:
        raise ValueError(
            Message(
                "The check leaves out {now:,} row(s) at site {site!r}, and left out {then:,} in "
                "round 1, so the two files together would show rows. Use the rows and the "
                "{@minRows} of round 1. If an earlier release made that file, the study must go "
                "on without this site.",
                site=site,
                now=now,
                then=then,
            )
        )
