"""A Connect client with no cache and locked settings, as on Databricks' serverless compute."""

import json
import sys

from pyspark.errors import AnalysisException
from pyspark.ml.feature import HashingTF
from pyspark.sql import SparkSession
from pyspark.sql.connect.conf import RuntimeConf
from pyspark.sql.connect.dataframe import DataFrame

from pyspark_dslda import DistributedSparseLDA, DistributedSparseLDAModel
from pyspark_dslda.datasets import simulate

refusals = []


def refuse(*_):
    refusals.append(sys._getframe(1).f_code.co_name)
    raise AnalysisException("[NOT_SUPPORTED_WITH_SERVERLESS]")


spark = SparkSession.builder.getOrCreate()
DataFrame.cache = DataFrame.persist = DataFrame.unpersist = RuntimeConf.set = refuse
DataFrame.storageLevel = property(refuse)

words = "transform(sequence(0, 30), n -> IF(n = 0, id % 2, 2 + pmod(hash(id, n), 5000))) AS words"
text = spark.range(2000).selectExpr(words, "id % 2 AS label")
text = HashingTF(inputCol="words", outputCol="features").transform(text)
DistributedSparseLDA().fit(text).save(sys.argv[1])
error = DistributedSparseLDAModel.load(sys.argv[1]).evaluate(text).error
explained = DistributedSparseLDAModel.load(sys.argv[1]).setContributionCol("parts").transform(text)
assert explained.first()["parts"].size == 2**18

# These shards' records together are over the server's limit on a job's results.
many = DistributedSparseLDA(numPartitions=100, method="naive", regScale=3.0)
summary = many.fit(simulate(spark, 3000, 2000)).summary
result = {"error": error, "shards": summary.numShards, "rows": summary.numRows}
print(json.dumps({**result, "paged": "fetch" in refusals}))
