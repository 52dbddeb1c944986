# Databricks notebook source
# MAGIC %md
# MAGIC # A sparse classifier from several sites
# MAGIC
# MAGIC A study from start to end: keep age and sex in, choose five markers, leave each hospital
# MAGIC out, pick a threshold, and save.
# MAGIC
# MAGIC On Databricks, first upload the wheel and run this in a cell of its own. `--no-deps` leaves
# MAGIC the runtime's own pyspark alone.
# MAGIC
# MAGIC `%pip install --no-deps /Volumes/CATALOG/SCHEMA/VOLUME/pyspark_dslda-0.1.0-py3-none-any.whl`

# COMMAND ----------

import os

from pyspark.ml.functions import vector_to_array
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from pyspark_dslda import TableLDA, TableLDAModel, plots
from pyspark_dslda.datasets import simulate

spark = SparkSession.builder.getOrCreate()
# On Databricks, give a folder in a volume: /Volumes/CATALOG/SCHEMA/VOLUME/walkthrough
MODEL_PATH = os.environ.get("DSLDA_MODEL_PATH", "out/walkthrough")

# COMMAND ----------

# MAGIC %md
# MAGIC ## Load
# MAGIC These are simulated patients at four hospitals. Of 40 markers, only the first 11 matter.
# MAGIC Age and sex are in the study's protocol, but here tell nothing. Some ages are missing.
# MAGIC For your own data, use `spark.table(...)`.

# COMMAND ----------

markers = [f"marker_{j}" for j in range(40)]


def patients(count: int, seed: int):
    rows = simulate(spark, count, len(markers), seed)
    values = vector_to_array(rows["features"])
    return rows.select(
        *(values[j].alias(name) for j, name in enumerate(markers)),
        F.when(values[39] < 1.5, 30 + F.pmod(F.hash(values[0]), F.lit(50))).alias("age"),
        F.when(F.hash(values[1]) > 0, "female").otherwise("male").alias("sex"),
        F.when(rows["label"] == 1, "ill").otherwise("healthy").alias("diagnosis"),
        F.concat(F.lit("hospital "), F.pmod(F.hash(values), F.lit(4)) + 1).alias("hospital"),
    )


train, validation, test = patients(8000, 0), patients(2000, 1), patients(2000, 2)
train.select("hospital", "diagnosis", "age", "sex", *markers[:3]).show(5)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Fit
# MAGIC `TableLDA` takes the columns as they are: text, missing values and your own labels.
# MAGIC Forced columns count towards `numTopFeatures`, so 7 leaves room for five markers. With the
# MAGIC hospital as the group, each fold leaves one hospital out.

# COMMAND ----------

model = TableLDA(
    labelCol="diagnosis",
    positiveLabel="ill",
    forcedFeatures=["age", "sex"],
    numTopFeatures=7,
    siteCol="hospital",
    groupCol="hospital",
    tune=True,
).fit(train)
model.summary

# COMMAND ----------

# MAGIC %md
# MAGIC ## Read the features
# MAGIC `stability` is the share of the folds that chose a feature. `model.summary.aboutIntervals`
# MAGIC says what the p-values and intervals are worth.

# COMMAND ----------

model.summary.coefficientTable().query("coefficient != 0")

# COMMAND ----------

plots.plot_path(model)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Would it work at a new hospital?
# MAGIC Each error is under a model that never saw that hospital.

# COMMAND ----------

model.summary.shardTable()[["shard", "rows", "leftOutError"]]

# COMMAND ----------

# MAGIC %md
# MAGIC ## Pick a threshold
# MAGIC Take the highest that finds 90% of the ill among the validation rows. The test rows stay
# MAGIC untouched until the model is final.

# COMMAND ----------

validated = model.evaluate(validation)
threshold = validated.thresholdTable().query("sensitivity >= 0.9")["threshold"].max()
model.setThresholds([1 - threshold, threshold])
plots.plot_precision_recall(validated)

# COMMAND ----------

results = model.evaluate(test)
specificity, sensitivity = results.confusionMatrix.diagonal() / results.confusionMatrix.sum(axis=1)
print(f"Threshold {threshold:.2f}: sensitivity {sensitivity:.2f}, specificity {specificity:.2f}")
plots.plot_calibration(results)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Save, load and predict
# MAGIC `dslda predict`, `report` and `export` take this folder too.

# COMMAND ----------

model.write().overwrite().save(MODEL_PATH)
predictions = TableLDAModel.load(MODEL_PATH).transform(test)
predictions.select("diagnosis", "predictedLabel", "probability").show(5, truncate=False)

# COMMAND ----------

# MAGIC %md
# MAGIC ## Explain a few patients, with no Spark

# COMMAND ----------

model.toLocal().contributions(test.limit(3).toPandas())
