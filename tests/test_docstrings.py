import doctest
import pkgutil
from importlib import import_module

import pyspark_dslda


def test_the_examples_run(spark):
    found = pkgutil.walk_packages(pyspark_dslda.__path__, "pyspark_dslda.")
    modules = [import_module(each.name) for each in found if not each.name.endswith("__main__")]
    results = [doctest.testmod(module, extraglobs={"spark": spark}) for module in modules]
    assert sum(each.attempted for each in results) >= 12
    assert not any(each.failed for each in results)
