"""The same fit on arrays and pandas tables, for scikit-learn. It needs no Java."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspark_dslda._cells.encoding import plain
from pyspark_dslda._cells.entries import array_of
from pyspark_dslda._local.model import LocalModel, label_type
from pyspark_dslda._model.additive import all_scored, predictions, probabilities
from pyspark_dslda._preprocessing.request import settings_of
from pyspark_dslda._settings.features import Features, with_indices
from pyspark_dslda._settings.settings import OPTIONS, keyword_signature
from pyspark_dslda._summary.drift import bins_of
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._tables.frames import fit_table, is_raw_table
from pyspark_dslda.core._fitting.fit import check_settings, fit
from pyspark_dslda.core._fitting.screening import check_width, width_limit
from pyspark_dslda.core._scans.memory import ArrayRunner
from pyspark_dslda.core._scans.runner import MAX_CLASSES, check_values

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "SparseLDA needs the `sklearn` extra (pip install 'scikit-learn>=1.6')."
    ) from error

__all__ = ["SparseLDA"]

_BIN_ROWS = 4000  # that the bins for drift are made of
_DEFAULTS = {
    name: option.default
    for name, option in OPTIONS.items()
    if option.scope != "spark" and not name.endswith("Col")
} | dict.fromkeys(("timeCol", "textCols"))


class SparseLDA(ClassifierMixin, SelectorMixin, BaseEstimator):
    """Sparse linear discriminant analysis: a classifier, and a selector of features.

    The parameters are the Params of `DistributedSparseLDA`, and None leaves one unset. With `tune`
    the fit is that of `DistributedSparseLDACV`. After `fit` there are `classes_`, `coef_` and
    `intercept_`, as in `LogisticRegression`; `summary_`; and `model_`, the Spark model.

    A pandas table may hold text, categories, booleans and gaps. It is then read as by `TableLDA`
    (with curves, unless it is all numbers),
    `coef_` has an entry for each of `model_.featureNames`, and `model_` is a `TableLDAModel`.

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
        """`X` is an (n, d) matrix or table. `sites`, `groups` and `weights` have a value a row.

        They stand for `siteCol`, `groupCol` and `weightCol`. A weight says how much a row counts
        against the others, and not how often it occurs, so it is no `sample_weight`.
        """
        is_table = isinstance(X, pd.DataFrame)
        if (names_columns := bool(self.timeCol or self.textCols)) and not is_table:
            raise TypeError("timeCol and textCols name columns, so X must be a pandas table.")
        if is_raw := names_columns or is_raw_table(X):
            validate_data(self, X, y, skip_check_array=True)
            label, y = getattr(y, "name", None), _column("y", column_or_1d(y, warn=True), len(X))
        else:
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
        self.__dict__.pop("model_", None)
        if is_raw:
            target = {label or "label": self.classes_[labels]}
            self._fitted = fit_table(X, target, columns, params, self.classes_)
        else:
            self._fitted = self._fit_array(X, labels, columns, params)
            self._fills = np.asarray(X.mean(axis=0)).ravel() if is_table else None
        self._params, self.summary_ = params, self._fitted.summary
        self.coef_, self.intercept_ = self._fitted.coefficients(), self._fitted.reported_intercepts
        return self

    def _fit_array(
        self, X: Any, labels: np.ndarray, columns: dict[str, np.ndarray], params: dict[str, Any]
    ) -> FittedModel:
        settings, d = settings_of(params), X.shape[1]
        check_settings(settings)
        check_width(d, *width_limit(settings))

        if sparse.issparse(X):
            X = sparse.csr_matrix(X, copy=not X.has_canonical_format)
            X.sum_duplicates()
        if "weights" in columns:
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

        model = FittedModel.of(fitted, settings, features, [*map(str, self.classes_)])
        if "bins" not in model.record.pending:
            values = model.select(X[np.random.default_rng(0).permutation(len(labels))[:_BIN_ROWS]])
            model.record.bins = bins_of(model, plain(values, values.shape[1]), model.scores(values))
        return replace(model, labels=replace(model.labels, type=label_type(self.classes_)))

    @cached_property
    def model_(self) -> Any:
        """The Spark model. Only this imports Spark."""
        from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDAModel, TableLDAModel

        if self._fitted.table:
            return TableLDAModel._of(self._fitted)
        fitted, estimator = self._fitted, DistributedSparseLDA()
        own = {name: value for name, value in self._params.items() if estimator.hasParam(name)}
        return DistributedSparseLDAModel._of(fitted, estimator.setParams(**own))

    def __getstate__(self) -> dict[str, Any]:
        """Spark's Params cannot be pickled, and `model_` is made again."""
        return {name: v for name, v in super().__getstate__().items() if name != "model_"}

    def decision_function(self, X: Any) -> np.ndarray:
        """(n,) log odds of the second class; with more classes, (n, K) scores."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        return probabilities(self._scores(X))

    def predict(self, X: Any) -> np.ndarray:
        best = predictions(self._scores(X))
        return self.classes_[best]

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        if self._fitted.table:
            return LocalModel(self._fitted)._scores(self._named(X))
        X = validate_data(self, self._filled(X), accept_sparse="csr", dtype=np.float64, reset=False)
        return all_scored(self._fitted.score_features(X))

    def transform(self, X: Any) -> Any:
        """The selected columns. Those of a raw table stay as they are."""
        check_is_fitted(self)
        if not self._fitted.table:
            return super().transform(self._filled(X))
        return self._named(X).loc[:, self.get_support()]

    def _filled(self, X: Any) -> Any:
        """Another fold of the same table may have the gaps that training lacked."""
        if self._fills is not None and is_raw_table(X) and X.shape[1] == len(self._fills):
            X = X.astype(float).fillna(dict(zip(X.columns, self._fills, strict=True)))
        return X

    def _named(self, X: Any) -> pd.DataFrame:
        """With the names that the model has for the columns, which it makes up where needed."""
        assert self._fitted.table
        validate_data(self, X, reset=False, skip_check_array=True)
        return pd.DataFrame(X).set_axis(self._fitted.table.columns[: self.n_features_in_], axis=1)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        if self._fitted.table:
            return np.isin(
                self._fitted.table.columns[: self.n_features_in_],
                [*self._fitted.columns_read, *map(array_of, self._fitted.columns)],
            )
        return np.isin(np.arange(self.n_features_in_), self._fitted.selected)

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
