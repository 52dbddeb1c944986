"""The same fit on arrays, for scikit-learn. It needs the `sklearn` extra, and no Java."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspark_dslda._local.model import label_type
from pyspark_dslda._results.model import FittedModel
from pyspark_dslda._results.scorer import class_scores, probabilities
from pyspark_dslda.core._fitting.fit import check_settings, fit
from pyspark_dslda.core._fitting.screening import width_limit
from pyspark_dslda.core._scans.memory import ArrayRunner
from pyspark_dslda.core._scans.runner import MAX_CLASSES, check_values
from pyspark_dslda.core._settings.features import Features, with_indices
from pyspark_dslda.core._settings.settings import OPTIONS, Settings, keyword_signature

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "SparseLDA needs the `sklearn` extra (pip install 'scikit-learn>=1.6')."
    ) from error

__all__ = ["SparseLDA"]

_DEFAULTS = {
    name: option.default
    for name, option in OPTIONS.items()
    if option.scope != "spark" and not name.endswith("Col")
}


class SparseLDA(ClassifierMixin, SelectorMixin, BaseEstimator):
    """Sparse linear discriminant analysis: a classifier, and a selector of features.

    The parameters are the Params of `DistributedSparseLDA`, and None leaves one unset. With `tune`
    the fit is that of `DistributedSparseLDACV`. After `fit` there are `classes_`, `coef_` and
    `intercept_`, as in `LogisticRegression`; `summary_`; and `model_`, the Spark model.

    >>> from sklearn.datasets import load_breast_cancer
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> lda = SparseLDA(numTopFeatures=3).fit(X, y)
    >>> len(lda.get_feature_names_out()), lda.score(X, y) > 0.9
    (3, True)
    """

    def __init__(self, **parameters: Any) -> None:
        if unknown := parameters.keys() - _DEFAULTS.keys():
            raise TypeError(f"SparseLDA has no parameter {min(unknown)!r}.")
        self.__dict__.update(_DEFAULTS | parameters)

    __init__.__signature__ = keyword_signature(_DEFAULTS)  # type: ignore[attr-defined]

    def fit(
        self, X: Any, y: Any, sites: Any = None, *, groups: Any = None, weights: Any = None
    ) -> SparseLDA:
        """`X` is (n, d), dense or sparse. `sites`, `groups` and `weights` have a value a row.

        They stand for `siteCol`, `groupCol` and `weightCol`. A weight says how much a row counts
        against the others, and not how often it occurs, so it is no `sample_weight`.
        """
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, order="C")
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if not 2 <= len(self.classes_) <= MAX_CLASSES:
            raise ValueError(f"y has {len(self.classes_)} class(es), and needs 2 to {MAX_CLASSES}.")
        given = {"sites": sites, "groups": groups, "weights": weights}
        columns = {name: _column(name, v, len(y)) for name, v in given.items() if v is not None}
        params = self.get_params() | {f"{name[:-1]}Col": name for name in columns}
        if "sites" in columns and np.array_equal(columns["sites"], columns.get("groups", [])):
            params["groupCol"] = "sites"
        params["tune"] = params["tune"] or params["featureTransform"] == "auto"
        settings, d = Settings(**{k: v for k, v in params.items() if k in OPTIONS}), X.shape[1]
        check_settings(settings)
        if d > (limit := width_limit(settings))[0]:
            raise ValueError(f"X has {d:,} features, and {limit[1].format(gigabytes=2e-8 * d * d)}")

        if sparse.issparse(X):
            X = sparse.csr_matrix(X, copy=not X.has_canonical_format)
            X.sum_duplicates()
        if weights is not None:
            columns["weights"] = columns["weights"].astype(float)
            check_values(labels, columns["weights"])
            counts = columns["weights"] > 0
            X, labels, columns = (
                X[counts],
                labels[counts],
                {k: v[counts] for k, v in columns.items()},
            )
        features = Features(list(getattr(self, "feature_names_in_", [])) or "features", d)
        fitted = fit(ArrayRunner(X, labels, **columns), with_indices(settings, features))

        self._fitted = FittedModel.of(fitted, settings, features, [*map(str, self.classes_)])
        self._fitted._state["labelType"] = label_type(self.classes_)
        self._params = params
        self.__dict__.pop("model_", None)
        self.summary_, self.coef_ = self._fitted.summary, self._fitted.coefficients()
        self.intercept_ = self._fitted.scorer.rule.intercepts
        return self

    @cached_property
    def model_(self) -> Any:
        """The Spark model. Only this imports Spark."""
        from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDAModel

        fitted, estimator = self._fitted, DistributedSparseLDA()
        own = {name: value for name, value in self._params.items() if estimator.hasParam(name)}
        return DistributedSparseLDAModel._of(fitted, estimator.setParams(**own))

    def decision_function(self, X: Any) -> np.ndarray:
        """(n,) log odds of the second class; with more classes, (n, K) scores."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        return probabilities(self._scores(X))

    def predict(self, X: Any) -> np.ndarray:
        best = class_scores(self._scores(X)).argmax(axis=1)
        return self.classes_[best]

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return self._fitted.scorer.scores(X)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.isin(np.arange(self.n_features_in_), self._fitted.scorer.rule.features)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _column(name: str, values: Any, rows: int) -> np.ndarray:
    column = np.asarray(values)
    if column.shape != (rows,):
        raise ValueError(
            f"{name} has the shape {column.shape}. Give one value for each of {rows} rows."
        )
    if pd.isna(column).any():
        raise ValueError(f"{name} holds None or NaN. Fill those values, or leave their rows out.")
    return column
