"""The first stage of a table model up to format 4, which `PipelineModel.load` asks for by name."""

from functools import partial

import pyarrow as pa
from pyspark.ml import Transformer
from pyspark.ml.functions import array_to_vector
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
from pyspark.sql import DataFrame
from scipy import sparse

from pyspark_dslda._cells.names import Columns
from pyspark_dslda._model.basis import Basis
from pyspark_dslda._persistence.upgrade import encoding_in
from pyspark_dslda.spark import _columns, _score_udf


class TableEncoder(Transformer, DefaultParamsReadable, DefaultParamsWritable):
    """It adds the column `features`."""

    __module__ = "pyspark_dslda.cli"  # Saved metadata names the class by this path.

    spec: Param[str] = Param(
        Params._dummy(), "spec", "the columns and their encoding, as JSON", TypeConverters.toString
    )

    def _transform(self, dataset: DataFrame) -> DataFrame:
        encoding = encoding_in(self.getOrDefault(self.spec))
        if encoding.vector == "features":
            return dataset
        if "features" in dataset.columns:
            raise ValueError("The input already has a column 'features'. Rename it.")
        places = Columns(dataset.columns).find_all(encoding.columns, "the model needs it")
        fields = [dataset.schema[at] for at in places]
        if encoding.vector:
            return dataset.withColumn("features", _columns.column(fields[0]))
        arrays = _score_udf.of_columns(
            partial(_dense, Basis.offered_by(encoding)), encoding, fields
        )
        about = {"ml_attr": {"num_attrs": len(encoding.names)}}
        return dataset.select("*", array_to_vector(arrays).alias("features", metadata=about))


def _dense(basis: Basis, values: object) -> pa.Array:
    x = basis(values)
    return _score_udf.as_lists(x.toarray() if sparse.issparse(x) else x)
