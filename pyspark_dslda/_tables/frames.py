"""A fit on a pandas table, with its labels beside it as scikit-learn has them."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._cells.arrays import as_text, from_pandas, type_name
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._cells.schema import Labels
from pyspark_dslda._cells.text import key, tidy
from pyspark_dslda._io.table import in_memory
from pyspark_dslda._preprocessing.request import Request, settings_of
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._settings.option import list_of, name_or_index
from pyspark_dslda._settings.settings import FEATURE_LISTS, OPTIONS
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._tables.sentences import SKLEARN, as_sentences, errors_in_python
from pyspark_dslda._tables.training import train


def is_raw_table(X: Any) -> bool:
    """Whether it is a pandas table that is more than numbers."""
    if not isinstance(X, pd.DataFrame):
        return False
    if any(isinstance(kind, pd.CategoricalDtype) or kind.kind in "Mm" for kind in X.dtypes):
        return True
    if all(map(pd.api.types.is_numeric_dtype, X.dtypes)):  # This makes no dense copy.
        return any(column.hasnans for _, column in X.items())
    try:
        return bool(np.isnan(X.to_numpy(float, na_value=np.nan)).any())
    except (TypeError, ValueError):
        return True


def fit_table(
    X: pd.DataFrame,
    label: dict[Any, np.ndarray],
    columns: dict[str, np.ndarray],
    params: dict[str, Any],
    classes: np.ndarray,
) -> FittedModel:
    """`label` is one column by its name. Lists of features may give a column by its place."""
    is_named = all(isinstance(name, str) for name in X.columns)
    names = [*X.columns] if is_named else [f"x{at}" for at in range(X.shape[1])]
    arrays, added = [from_pandas(column) for _, column in X.items()], dict[Any, str]()
    roles = {f"{name[:-1]}Col": params[f"{name[:-1]}Col"] for name in columns}
    for name, values in (label | {name: columns[name] for name in roles.values()}).items():
        own = str(name)
        while key(own) in map(key, names):
            own += "_"
        names.append(added.setdefault(name, own))
        arrays.append(from_pandas(pd.Series(values)))
    table = in_memory(names, arrays, "table")
    table.categorical = {at for at, kind in enumerate(X.dtypes) if kind == "category"}

    def by_name(items: Any) -> list[str]:
        return [item if isinstance(item, str) else names[: X.shape[1]][item] for item in items]

    settings, transform = settings_of(params), params["featureTransform"]
    texts = by_name(list_of(name_or_index)(params["textCols"] or []))
    params = {name: getattr(settings, name) for name in settings.given(*OPTIONS)}
    params["textCols"] = texts
    if not transform and not all(map(pd.api.types.is_numeric_dtype, X.infer_objects().dtypes)):
        del params["featureTransform"]  # A table of only numbers stays straight.
    params |= {role: added[name] for role, name in roles.items()}
    params["labelCol"] = names[X.shape[1]]
    params |= {name: by_name(getattr(settings, name) or ()) for name in FEATURE_LISTS}
    params["featureGroups"] = [*map(by_name, settings.featureGroups or ())]
    kind = type_name(arrays[X.shape[1]].type)
    labels = Labels(
        params["labelCol"], as_text(from_pandas(pd.Series(classes))).to_pylist(), type=kind
    )
    is_gap = Rules().gap_test(labels.column)
    source = Source(table, not_missing=[(labels.column, c) for c in labels.classes if is_gap(c)])
    orders = {
        tidy(name): as_text(from_pandas(pd.Series(kind.categories))).to_pylist()
        for name, kind in zip(names, X.dtypes, strict=False)
        if getattr(kind, "ordered", False)
    }
    with errors_in_python(SKLEARN):
        model, notes, _ = train(source, replace(Request.of(params), labels=labels, orders=orders))
    model.record.notes += as_sentences(notes, SKLEARN)
    given = json.loads(json.dumps({name: v for name, v in params.items() if v != []}))
    return model.with_params(model.params | given)
