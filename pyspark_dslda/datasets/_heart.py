"""The UCI Heart Disease data (doi:10.24432/C52P4X, CC BY 4.0), prepared as in section 5.2."""

import hashlib
import io
import os
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pandas as pd
from pyspark.ml.linalg import DenseVector, VectorUDT
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

_URL = "https://archive.ics.uci.edu/ml/machine-learning-databases/heart-disease/"
_CHECKSUMS = {
    "cleveland": "a74b7efa387bc9d108d7d0115d831fe9b414b29ae7124f331b622b4efa0427c8",
    "hungarian": "d1ad108f785768cd3d7e82dc522e6f5a61eea93cccfb3a46ee8076f73fc3d796",
    "switzerland": "834a405ccf5b66ab4056bb77794adc8df0b7125186454c0a1d002d33c6c3b314",
    "va": "e7c93d8d0d2acdadfa4c5e8de768e2191e7f618b952e29623f1f0d5949ff6b8f",
}
_COLUMNS = (
    *("age", "sex", "cp", "trestbps", "chol", "fbs", "restecg"),
    *("thalach", "exang", "oldpeak", "slope", "ca", "thal"),
)
_LEVELS = {"cp": (1, 2, 3, 4), "restecg": (0, 1, 2), "slope": (1, 2, 3), "thal": (3, 6, 7)}


def load_heart(spark: SparkSession, folder: str | os.PathLike[str] | None = None) -> DataFrame:
    """920 patients: 22 named `features`, `label` (1 for disease), `site`, and `row` (from 0).

    `folder` holds the four processed.*.data files. Without it they are downloaded from UCI, and
    their checksums verified. Categories become full sets of dummies, all zero where the value is
    missing; a missing number takes its column's mean.
    """
    features, labels, sites = heart_table(folder)
    x = features.to_numpy(float)
    attributes = [{"idx": index, "name": name} for index, name in enumerate(features)]
    metadata = {"ml_attr": {"attrs": {"numeric": attributes}, "num_attrs": len(attributes)}}
    schema = StructType().add("features", VectorUDT(), metadata=metadata)
    schema.add("label", "double").add("site", "string").add("row", "long")
    rows = [
        (DenseVector(x[row]), float(label), site, row)
        for row, (label, site) in enumerate(zip(labels, sites, strict=True))
    ]
    return spark.createDataFrame(rows, schema)


def heart_table(
    folder: str | os.PathLike[str] | None,
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The features, the labels and the sites."""
    raw = pd.concat([_read(site, folder) for site in _CHECKSUMS], ignore_index=True)
    features = {}
    for name in _COLUMNS:
        if name in _LEVELS:
            features.update({f"{name}={level}": raw[name] == level for level in _LEVELS[name]})
        else:
            features[name] = raw[name].fillna(raw[name].mean())
    return pd.DataFrame(features), (raw["num"] > 0).to_numpy(int), raw["site"].to_numpy()


def _read(site: str, folder: str | os.PathLike[str] | None) -> pd.DataFrame:
    name = f"processed.{site}.data"
    if folder is None:
        content = _download(name, _CHECKSUMS[site])
    elif (Path(folder) / name).is_file():
        content = (Path(folder) / name).read_bytes()
    else:
        raise FileNotFoundError(f"There is no {name} in {folder}. Download it from {_URL}")
    table = pd.read_csv(io.BytesIO(content), header=None, na_values="?", dtype=float)
    if table.shape[1] != len(_COLUMNS) + 1 or table.iloc[:, -1].isna().any():
        raise ValueError(f"{name} must have 14 values in each row. Download it from {_URL}")
    return table.set_axis([*_COLUMNS, "num"], axis=1).assign(site=site)


def _download(name: str, checksum: str) -> bytes:
    remedy = "Fetch the four processed.*.data files another way, and pass their folder."
    try:
        with urlopen(_URL + name, timeout=60) as response:
            content = response.read()
    except OSError as error:
        raise OSError(f"Could not download {_URL}{name} ({error}). {remedy}") from None
    if hashlib.sha256(content).hexdigest() != checksum:
        raise ValueError(f"The download of {name} has the wrong checksum. {remedy}")
    return content
