# Databricks notebook source
# MAGIC %md
# MAGIC # A sparse classifier from several sites
# MAGIC
# MAGIC Load a table, fit a Pipeline, tune it, read the features, plot, and save.
# MAGIC
# MAGIC On Databricks, first upload the wheel and run this in a cell of its own. `--no-deps` leaves
# MAGIC the runtime's own pyspark alone.
# MAGIC
# MAGIC `%pip install --no-deps /Volumes/CATALOG/SCHEMA/VOLUME/pyspark_dslda-0.1.0-py3-none-any.whl`

# COMMAND ----------

import os

from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import StringIndexer, VectorAssembler
from pyspark.ml.functions import vector_to_array
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDACV, plots
from pyspark_dslda.datasets import simulate

spark = SparkSession.builder.getOrCreate()
# On Databricks, give a folder in a volume: /Volumes/CATALOG/SCHEMA/VOLUME/walkthrough
MODEL_PATH = os.environ.get("DSLDA_MODEL_PATH", "out/walkthrough")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Load
# MAGIC These are simulated patients at four hospitals. Of 40 markers, only the first 11 matter.
# MAGIC For your own data, use `spark.table(...)`.

# COMMAND ----------

markers = [f"marker_{j}" for j in range(40)]


def patients(count: int, seed: int):
    rows = simulate(spark, count, len(markers), seed)
    values = vector_to_array(rows["features"])
    return rows.select(
        *(values[j].alias(name) for j, name in enumerate(markers)),
        F.when(rows["label"] == 1, "ill").otherwise("healthy").alias("diagnosis"),
        F.concat(F.lit("hospital "), F.pmod(F.hash(values), F.lit(4)) + 1).alias("hospital"),
    )


train, test = patients(8000, seed=0), patients(2000, seed=1)
train.select("hospital", "diagnosis", *markers[:3]).show(5)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Fit a Pipeline
# MAGIC Each hospital is one shard, and sends the driver a few numbers for each feature.

# COMMAND ----------

preparation = [
    StringIndexer(inputCol="diagnosis", outputCol="label", stringOrderType="alphabetAsc"),
    VectorAssembler(inputCols=markers, outputCol="features"),
]
plain = Pipeline(stages=[*preparation, DistributedSparseLDA(siteCol="hospital")]).fit(train)
plain.stages[-1].summary

# COMMAND ----------

# MAGIC %md
# MAGIC ## Tune
# MAGIC `DistributedSparseLDACV` picks every setting that you leave unset, in three passes.

# COMMAND ----------

pipeline = Pipeline(stages=[*preparation, DistributedSparseLDACV(siteCol="hospital")]).fit(train)
model = pipeline.stages[-1]
results = model.evaluate(PipelineModel(pipeline.stages[:-1]).transform(test))
print(f"Cross-validated error {model.summary.cvError:.3f}, test error {results.error:.3f}")
model.summary.chosenParams

# COMMAND ----------

# MAGIC %md
# MAGIC ## Read the features
# MAGIC `coefficient` is the model's. The p-values and intervals are from before any selection.
# MAGIC Rely on them only if `model.summary.intervalsHold`.

# COMMAND ----------

model.summary.coefficientTable().query("coefficient != 0")

# COMMAND ----------

plots.plot_coefficients(model)

# COMMAND ----------

plots.plot_sites(model)

# COMMAND ----------

plots.plot_tuning(model)

# COMMAND ----------

plots.plot_roc(results)

# COMMAND ----------

plots.plot_calibration(results)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Save, load and predict

# COMMAND ----------

pipeline.write().overwrite().save(MODEL_PATH)
predictions = PipelineModel.load(MODEL_PATH).transform(test)
predictions.select("diagnosis", "prediction", "probability").show(5, truncate=False)
