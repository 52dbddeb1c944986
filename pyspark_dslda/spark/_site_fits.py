"""A site's turn in a study, with its rows in a DataFrame."""

import warnings
from functools import partial
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pyspark_dslda._results.model import class_names
from pyspark_dslda._sites.disclosure import Limits
from pyspark_dslda._sites.documents import SiteRequest, SiteSummary
from pyspark_dslda._sites.site import answer
from pyspark_dslda._sites.study import first_request, study_settings
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._settings.features import Features
from pyspark_dslda.core._settings.settings import Settings
from pyspark_dslda.spark import _columns, _training
from pyspark_dslda.spark._params import SparseLDAParams

_SITE_COLUMN = "__dslda_site"


def summarize(
    params: SparseLDAParams,
    dataset: DataFrame,
    site: str,
    request: SiteRequest | None,
    limits: Limits,
) -> SiteSummary:
    study_settings(params._settings())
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
    if not request and width:
        request = first_request(params._settings(), Features(feature_names, width))
    request = request or first_request(Settings(), Features(feature_names, 1))  # There are no rows.
    names = _columns.declared_classes(_columns.find(dataset, params.getLabelCol(), "labelCol"))
    check = partial(_check_rows, site, names, limits.min_rows)
    found = answer(request, runner, RoundSettings.of(params._settings()).solver, limits, check)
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
    for name, count in zip(class_names(declared, counts), counts, strict=False):
        if 0 < count < least:
            raise ValueError(
                f"Site {site!r} has only {count} row(s) of class {name!r}, and statistics of fewer "
                f"than {least} reveal them. Leave those rows out, or lower minRows."
            )
