"""Default fits of 500 to 260,000 features beside MLlib. It also draws out/width.png."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.frames import text
from benchmarks.harness import (
    cached,
    mllib,
    race,
    show,
    start_spark,
    warm_up,
    worker_peak_megabytes,
)
from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.datasets import simulate

WIDTHS = (500, 1000, 2000, 5000, 15_000, 60_000, 260_000)
DENSE_ROWS, DENSE_VALUES, SPARSE_ROWS = 20_000, 10**8, 100_000


def sweep() -> Iterator[list[Any]]:
    """Past 5,000 dense features the rows get fewer, so that the table still fits in the cache."""
    spark = start_spark()
    warm_up(spark, DistributedSparseLDA())
    for kind in ("sparse", "dense"):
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
            (peer, _), (ours, model) = fits.values()
            is_screened = bool(model.summary.screening)
            yield [kind, d, rows, peer, ours, peer / ours, is_screened, worker_peak_megabytes()]
            dataset.unpersist()


def draw(rows: list[list[Any]], path: Path) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, kind in zip(figure.subplots(1, 2), ("dense", "sparse"), strict=True):
        _, widths, _, peer, ours, *_ = zip(*(row for row in rows if row[0] == kind), strict=True)
        axes.semilogx(widths, peer, "s-", color="#d55e00", label="MLlib")
        axes.semilogx(widths, ours, "o-", color="#0072b2", label="defaults")
        axes.set(title=f"{kind.title()} rows", xlabel="Features", ylabel="Seconds", ylim=0)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.legend(frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    header = ["rows are", "d", "N", "MLlib, s", "ours, s", "times faster", "screened"]
    measured = show("Width", [*header, "workers' peak so far, MB"], sweep())
    draw(measured, Path(__file__).parents[1] / "out" / "width.png")
