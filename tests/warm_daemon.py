"""Spark's daemon, with the imports done before it forks.

Spark discards a worker whose task fails or stops early, as in many tests, and the next one would
spend two seconds on importing SciPy and pandas.
"""

import gc

import pandas  # noqa: F401
import pyspark.ml.linalg  # noqa: F401
from pyspark.daemon import manager

import pyspark_dslda.spark._training  # noqa: F401

if __name__ == "__main__":
    gc.freeze()
    manager()
