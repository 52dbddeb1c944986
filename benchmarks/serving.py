"""`LocalModel` beside scikit-learn's `LogisticRegression`, on the paper's simulation."""

import subprocess
import sys
import tempfile
from functools import partial
from timeit import timeit

from sklearn.linear_model import LogisticRegression

from benchmarks.harness import race, show, start_spark
from benchmarks.worlds import paper
from pyspark_dslda import LocalModel
from pyspark_dslda.sklearn import SparseLDA


def main() -> None:
    (x, y), many = paper().draw(10_000, 0), paper().draw(1_000_000, 1)[0]
    with tempfile.TemporaryDirectory() as folder:
        spark = start_spark()
        SparseLDA().fit(x, y).model_.save(f"{folder}/model")
        spark.stop()
        program = f"import pyspark_dslda as p; p.LocalModel.load({folder + '/model'!r})"
        loads = race(
            {
                "in a new Python, with imports": partial(
                    subprocess.check_call, [sys.executable, "-c", program]
                ),
                "in a running one": partial(LocalModel.load, f"{folder}/model"),
            },
            rounds=5,
        )
    show("LocalModel.load", ["", "seconds"], ([name, took] for name, (took, _) in loads.items()))

    models, rows = (loads["in a running one"][1], LogisticRegression().fit(x, y)), []
    for name, data, calls in (("one row", many[:1], 1000), ("a million rows", many, 1)):
        entrants = {
            str(m): partial(timeit, partial(m.predict_proba, data), number=calls) for m in models
        }
        ours, theirs = (1000 * took / calls for took, _ in race(entrants, rounds=7).values())
        rows.append([name, theirs, ours, theirs / ours])
    show("predict_proba, d = 200", ["", "scikit-learn, ms", "ours, ms", "times faster"], rows)


if __name__ == "__main__":
    main()
