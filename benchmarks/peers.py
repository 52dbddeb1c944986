"""The best other sparse linear classifiers, on one split.

Each gives test error, log loss, features and seconds. They take far longer than our fits, so their
results are kept in out/peers, by a hash of the split. Delete that folder to measure them anew.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from joblib import Memory
from sklearn.linear_model import LogisticRegressionCV
from sklearn.preprocessing import StandardScaler

from benchmarks.real_sets import Split

_kept = Memory(Path(__file__).parents[1] / "out" / "peers", verbose=0)


@_kept.cache
def glmnet(split: Split) -> list[float]:
    """R's `cv.glmnet`: the lasso, grouped over classes, at `lambda.min` of five folds."""
    if not shutil.which("Rscript"):
        raise SystemExit("This benchmark needs R and glmnet. On Debian: apt install r-cran-glmnet")
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("x", split.x), ("y", split.y), ("test", split.test_x)):
            values.astype(float).tofile(Path(folder, name))
        sizes = map(str, (len(split.x), *split.test_x.shape))
        subprocess.run(
            ["Rscript", Path(__file__).with_name("glmnet.R"), folder, *sizes], check=True
        )
        result = np.fromfile(Path(folder, "result"))
    return [*split.measures(result[2:].reshape(len(split.test_y), -1), int(result[0])), result[1]]


@_kept.cache
def abess(split: Split, size: int) -> list[float]:
    """abess's best subset of this size, refitted by cross-validated ridge logistic regression."""
    from abess.linear import LogisticRegression, MultinomialRegression

    start, varies = time.perf_counter(), split.x.std(axis=0) > 0
    scaler = StandardScaler().fit(split.x[:, varies])
    x, test_x = (scaler.transform(rows[:, varies]) for rows in (split.x, split.test_x))
    kind = LogisticRegression if split.y.max() == 1 else MultinomialRegression
    subset = kind(support_size=[min(size, x.shape[1])]).fit(x, split.y)
    used = subset.coef_.reshape(x.shape[1], -1).any(axis=1)
    refit = LogisticRegressionCV(cv=3, scoring="neg_log_loss", max_iter=500)
    chances = refit.fit(x[:, used], split.y).predict_proba(test_x[:, used])
    return [*split.measures(chances, int(used.sum())), time.perf_counter() - start]
