"""Whole fits, grids and scoring on a million cached rows, against MLlib and the floor."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pyspark.ml.tuning import ParamGridBuilder

from benchmarks.harness import cached, floor, mllib, race, score, show, start_spark
from benchmarks.worlds import paper
from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.datasets import simulate


def main() -> None:
    frame, world = cached(simulate(start_spark(), 1_000_000)), paper()
    lda = DistributedSparseLDA()
    grid = (
        ParamGridBuilder()
        .addGrid(lda.regScale, [0.5, 1, 2])
        .addGrid(lda.precisionRegScale, [1.5, 2])
        .addGrid(lda.hardThreshold, [0.01, 0.02, 0.05, 0.1, 0.2])
        .build()
    )
    ours: dict[str, Callable[[], Any]] = {
        "floor": partial(floor, frame),
        "defaults": partial(lda.fit, frame),
        "numPartitions=20": partial(DistributedSparseLDA(numPartitions=20).fit, frame),
        "the paper's way, m = 20": partial(
            DistributedSparseLDA(way="paper", numPartitions=20).fit, frame
        ),
        "a grid of 30": lambda: lda.fit(frame, grid)[17],
    }
    race({**ours, "": partial(mllib().fit, frame.limit(20_000))}, rounds=1)  # warms the JVM
    fits = race({"MLlib": partial(mllib().fit, frame), **ours}, long_enough=60)

    def error(model: Any) -> str:
        return world.error_of(model) if model else ""

    peer, least, one = (fits[name][0] for name in ("MLlib", "floor", "defaults"))
    show(
        "Fits, N = 1,000,000, d = 200",
        ["fit", "seconds", "times faster than MLlib", "/ floor", "/ defaults", "error"],
        (
            [name, took, peer / took, took / least, took / one, error(model)]
            for name, (took, model) in fits.items()
        ),
    )
    scoring = race({n: partial(score, fits[n][1], frame) for n in ("MLlib", "defaults")}, rounds=7)
    rows = ([name, took, took / scoring["MLlib"][0]] for name, (took, _) in scoring.items())
    show("transform, all three output columns", ["model", "seconds", "/ MLlib"], rows)


if __name__ == "__main__":
    main()
