"""The estimator for raw tables."""

import re
from dataclasses import replace
from typing import cast

from pyspark.ml import Estimator
from pyspark.sql import DataFrame

from pyspark_dslda._preprocessing.request import Request, settings_of
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._settings.ways import has_first_round
from pyspark_dslda._tables.sentences import as_sentences, errors_in_python
from pyspark_dslda._tables.training import train
from pyspark_dslda.spark._params import ByKeyword, keyword_constructor, with_setters
from pyspark_dslda.spark._persistence import Persistent
from pyspark_dslda.spark._tables.model import TableLDAModel
from pyspark_dslda.spark._tables.params import NAMES, TableParams
from pyspark_dslda.spark._tables.rows import SparkRows, from_frame

# The random numbers by which Spark's tuners split the rows, and which they leave in the table.
_OF_A_TUNER = re.compile(r"(CrossValidator|TrainValidationSplit)_[0-9a-f]+_rand")


@keyword_constructor
@with_setters(NAMES)
class TableLDA(ByKeyword, TableParams, Estimator[TableLDAModel], Persistent):
    """`DistributedSparseLDA` on a DataFrame's own columns and labels: text, gaps and all.

    It reads cells as `dslda train` does. Columns go by name everywhere, and a category counts as
    one in `numTopFeatures`. Beside the fit's Params it has:

    - `inputCols`, `dropCols`, `categoricalCols`: which columns to use, and how.
    - `textCols`: columns of free text, whose words are candidates.
    - `timeCol`: the rows' dates. The list is tested on later rows, and other dates become ages.
    - `positiveLabel`: of two labels, the one that a positive score means.
    - `tune`: fit as `DistributedSparseLDACV` does.

    >>> rows = [(20 + n % 50, "abc"[n % 3], "yes" if n % 3 else "no") for n in range(300)]
    >>> frame = spark.createDataFrame(rows, "age int, plan string, churn string")
    >>> model = TableLDA(labelCol="churn", numTopFeatures=1).fit(frame)
    >>> model.selectedColumns, model.transform(frame).first().predictedLabel
    (['plan'], 'no')
    """

    def _fit(self, dataset: DataFrame) -> TableLDAModel:
        table = from_frame(dataset)
        if added := [*filter(_OF_A_TUNER.fullmatch, table.names)]:
            table = from_frame(dataset.drop(*added))
        if dataset.isStreaming:
            raise ValueError(
                "A stream cannot be fitted. Fit on a table; `transform` takes streams."
            )
        with errors_in_python():
            request = Request.of(self._given())
            if not has_first_round(settings_of(request.fit_params)):  # Shards stay where they are.
                table.rows = cast(SparkRows, table.rows).fetched()
            model, notes, _ = train(Source(table), request)
        model.record.notes += as_sentences(notes)
        columns = {name: model.params.get(name) for name in ("labelCol", "weightCol")}
        model = model.with_params(model.params | self._given() | columns)
        # With another uid, CrossValidator's overrides for `transform` would be ignored.
        return TableLDAModel._of(replace(model, uid=self.uid))
