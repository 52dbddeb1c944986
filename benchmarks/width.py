"""Default fits of 500 to 262,144 features beside MLlib."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.frames import text
from benchmarks.harness import (
    cached,
    mllib,
    race,
    score,
    show,
    start_spark,
    warm_up,
    worker_peak_megabytes,
)
from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.datasets import simulate

WIDTHS = (500, 1000, 2000, 8192, 15_000, 262_144)
DENSE_ROWS, DENSE_VALUES, SPARSE_ROWS = 20_000, 10**8, 100_000


def sweep(kinds: list[str]) -> Iterator[list[Any]]:
    """Past 5,000 dense features the rows get fewer, so that the table still fits in the cache."""
    spark = start_spark()
    warm_up(spark, DistributedSparseLDA())
    for kind in kinds:
        for d in WIDTHS:
            rows = SPARSE_ROWS if kind == "sparse" else min(DENSE_ROWS, DENSE_VALUES // d)
            made = (
                text(spark, rows, d)
                if kind == "sparse"
                else simulate(spark, rows, d, num_partitions=4)
            )
            dataset, estimators = cached(made), {"MLlib": mllib(), "ours": DistributedSparseLDA()}
            fits = race(
                {name: partial(e.fit, dataset) for name, e in estimators.items()}, long_enough=5
            )
            (peer, theirs), (ours, model) = fits.values()
            is_screened = bool(model.summary.screening)
            scoring = race({m.uid: partial(score, m, dataset) for m in (theirs, model)})
            (peer_scoring, _), (our_scoring, _) = scoring.values()
            more = [our_scoring / peer_scoring, is_screened, worker_peak_megabytes()]
            yield [kind, d, rows, peer, ours, peer / ours, *more]
            dataset.unpersist()


if __name__ == "__main__":
    header = [
        "rows are",
        "d",
        "N",
        "MLlib, s",
        "ours, s",
        "times faster",
        "scoring / MLlib",
        "screened",
    ]
    show("Width", [*header, "workers' peak so far, MB"], sweep(sys.argv[1:] or ["sparse", "dense"]))
