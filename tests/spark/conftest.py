import numpy as np
import pytest

from tests.oracles import gaussian
from tests.spark.frames import fit, frame


@pytest.fixture(scope="session")
def rows():
    """x, y, and a site for each row; the three sites differ in size."""
    return *gaussian(900), np.repeat(["a", "b", "c"], [150, 300, 450])


@pytest.fixture(scope="session")
def data(spark, rows):
    x, y, sites = rows
    return frame(spark, x, y, site=sites)


@pytest.fixture(scope="session")
def model(data):
    return fit(data, siteCol="site")


@pytest.fixture(scope="session")
def three_classes(spark):
    x, y = gaussian(900, classes=3)
    return x, y, frame(spark, x, y)


@pytest.fixture
def context(classic):
    return classic.sparkContext
