"""A site's turn in a study, from its arguments to its summary, wherever its rows are."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pyspark_dslda._results.model import FittedModel, class_names
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._sites.disclosure import Limits
from pyspark_dslda._sites.documents import FORMAT_VERSION, SiteRequest, SiteSummary
from pyspark_dslda._sites.evaluation import SiteEvaluation, evaluate_at
from pyspark_dslda._sites.likelihood import likelihood_at, point_of
from pyspark_dslda._sites.site import Site
from pyspark_dslda._sites.study import first_request, study_settings
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._scans.runner import Runner


def check_turn(settings: Settings, site: str, request: SiteRequest | None, limits: Limits) -> None:
    """All that can be refused before a row is read."""
    study_settings(settings)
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


def take_turn(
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

    A missing number is `GAP`. Round 1 also describes the values of the `numeric` features.
    """
    width = features.width or None
    if request and width not in (None, request._fields["numFeatures"]):
        raise ValueError(
            f"Site {site!r} has {width} features, and the request is for "
            f"{request._fields['numFeatures']}. Build the features as in round 1."
        )
    if not request and width:
        request = first_request(settings, features)
    request = request or first_request(Settings(), Features(features.names, 1))
    refuse = partial(_check_rows, site, classes, limits.min_rows)
    own = Site.of(runner, limits, request._began(site), refuse)
    found = own.answer(request, RoundSettings.of(settings).solver)
    if numeric is not None and request.round == 1:
        found |= own.values_of(numeric)
    fields: dict[str, Any] = {
        "site": site,
        "round": request.round,
        "request": request._fields["id"],
    }
    fields |= {"step": request._fields["ask"]["step"], "numFeatures": width, "classNames": classes}
    summary = SiteSummary({**fields, "featureNames": features.names, **found})
    for remark in summary._remarks():
        warnings.warn(remark, stacklevel=4)
    return summary


def evaluate_turn(
    runner: Runner,
    site: str,
    model: FittedModel,
    fills: np.ndarray,
    limits: Limits,
    start: Any = None,
) -> SiteEvaluation:
    """As `take_turn`, for the study's finished `model`. It has the (d,) `fills` for gaps.

    The likelihood is summed at the coefficients `start`, or else at the model's.
    """
    refuse = partial(_check_rows, site, model.classNames, limits.min_rows)
    own = Site.of(runner, limits, check_classes=refuse, scored=model.selected)
    fields, likelihood = evaluate_at(own, site, model, fills), None
    if point := point_of(model, start):
        began = (model.record.cohort or {})["versions"].get(site, FORMAT_VERSION)
        likelihood = likelihood_at(Site.of(own.whole, limits, began, refuse), model, fills, point)
    return SiteEvaluation({**fields, "likelihood": likelihood})


def _check_rows(site: str, declared: list[str], least: int, counts: np.ndarray) -> None:
    """`counts` are the effective rows of each class."""
    if not len(counts):
        raise ValueError(
            f"Site {site!r} has no rows to summarize. Check the input and its filters."
        )
    for name, count in zip(class_names(declared, counts.tolist()), counts, strict=False):
        if 0 < count <= least - 1:
            rows = f"{count:.3g} row(s)" + ", in effect under their weights," * bool(count % 1)
            raise ValueError(
                f"Site {site!r} has only {rows} of class {name!r}, and statistics of fewer than "
                f"{least} reveal them. Leave those rows out, or lower minRows."
            )
