"""Distributed sparse linear discriminant analysis for Spark ML."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark_dslda._federated.documents import SiteRequest, SiteSummary
    from pyspark_dslda._local.model import LocalModel
    from pyspark_dslda.spark._cv_estimator import DistributedSparseLDACV
    from pyspark_dslda.spark._estimator import DistributedSparseLDA
    from pyspark_dslda.spark._model import DistributedSparseLDAModel
    from pyspark_dslda.spark._tables.estimator import TableLDA
    from pyspark_dslda.spark._tables.model import TableLDAModel

__version__ = "0.1.0"
__all__ = [
    "DistributedSparseLDA",
    "DistributedSparseLDACV",
    "DistributedSparseLDAModel",
    "LocalModel",
    "SiteRequest",
    "SiteSummary",
    "TableLDA",
    "TableLDAModel",
]

_MODULES = {
    "DistributedSparseLDA": "spark._estimator",
    "DistributedSparseLDACV": "spark._cv_estimator",
    "DistributedSparseLDAModel": "spark._model",
    "LocalModel": "_local.model",
    "SiteRequest": "_federated.documents",
    "SiteSummary": "_federated.documents",
    "TableLDA": "spark._tables.estimator",
    "TableLDAModel": "spark._tables.model",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `LocalModel` and `pyspark_dslda.core` load without Spark.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
