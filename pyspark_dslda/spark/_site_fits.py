"""A site's part in a study, with its rows in a DataFrame."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pyspark_dslda._federated.disclosure import Limits
from pyspark_dslda._federated.documents import SiteRequest, SiteSummary
from pyspark_dslda._federated.respond import check_arguments, summarize_rows
from pyspark_dslda._settings.features import Features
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
    check_arguments(settings := params._settings(), site, request, limits)
    field = _columns.features_field(dataset, params.getFeaturesCol())
    width = _columns.width(dataset, field) or 0
    rows = dataset.withColumn(_SITE_COLUMN, F.lit(site))
    runner = _training.runner_for(rows, params.copy({params.siteCol: _SITE_COLUMN}))
    features = Features(_columns.feature_names(field, width or 1), width)
    classes = _columns.declared_classes(_columns.find(dataset, params.getLabelCol(), "labelCol"))
    return summarize_rows(runner, features, classes, settings, site, request, limits)
