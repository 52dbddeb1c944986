"""A fit whose shards' records are together over the driver's limit on a job's results."""

from pyspark.sql import SparkSession

from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.datasets import simulate

builder = SparkSession.builder.master("local[1]").config("spark.driver.maxResultSize", "200k")
data = simulate(builder.getOrCreate(), 800, 150)
print(DistributedSparseLDA(numPartitions=20, refine=False).fit(data).summary.numShards)
