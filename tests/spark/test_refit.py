"""A fresh model refits its list on the training rows, when that is first needed."""

import shutil

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.functions import array_to_vector

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDAModel, TableLDA
from tests.core.test_likelihood import long_list, with_site_intercepts
from tests.marks import thorough


@pytest.mark.parametrize("is_raw", [False, thorough(True)])
def test_odds_ratios_are_exact_and_a_save_outlives_the_rows(spark, tmp_path, is_raw):
    x, y = long_list()
    pd.DataFrame(x).add_prefix("x").assign(label=y).to_parquet(path := tmp_path / "t.parquet")
    rows = spark.read.parquet(str(path))
    lda = TableLDA(featureTransform="none", logisticRefit=False)
    if not is_raw:
        columns = ", ".join(rows.columns[:-1])
        rows = rows.selectExpr("label", f"array({columns}) AS features")
        rows = rows.withColumn("features", array_to_vector("features"))
        lda = DistributedSparseLDA(logisticRefit=False)
    read, unread = lda.fit(rows), lda.fit(rows)
    found = read.summary.oddsRatioTable()["oddsRatio"]
    np.testing.assert_allclose(found, np.exp(with_site_intercepts(x, y, 0 * y)[0]), rtol=5e-3)

    assert unread.transform(rows).select("prediction").first() and repr(unread)
    shutil.move(path, tmp_path / "gone")
    with pytest.warns(UserWarning, match="not those of all the training rows"):
        unread.save(str(tmp_path / "m"))
    loaded = type(unread).load(str(tmp_path / "m"))
    assert isinstance(loaded, DistributedSparseLDAModel) != is_raw
    assert "on a sample of the rows" in loaded.summary.aboutIntervals
