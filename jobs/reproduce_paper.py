"""Figures 1 and 2 and Tables 1 and 2 of Tian and Gu, by their protocol. See docs/reproduction.md.

spark-submit jobs/reproduce_paper.py --output out/paper [--heart FOLDER] [--quick]
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.cli._session import session
from pyspark_dslda.core._adaptive.shard import Shard
from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._algorithm.shard_programs import Penalty, ShardOptions
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._ways.paper import solve_shard
from pyspark_dslda.datasets import load_heart, simulate, simulation_truth

COLOURS = {"centralized": "#222222", "naive": "#d55e00", "debiased": "#0072b2"}
MEASURES = ["F1 score", "ℓ2 error", "ℓ∞ error"]
HEART_THRESHOLDS = (0.0, 0.01, 0.05, 0.1, 0.3)
THREADS = 3  # These fits are small, and mostly wait for Spark's scheduler.


@dataclass(frozen=True)
class Plan:
    d: int = 200
    rows: int = 10_000
    machines: tuple[int, ...] = (5, 10, 20, 50, 100)
    repeats: int = 20
    scales: tuple[float, ...] = (0.75, 1.0, 1.25, 1.5, 2.0, 3.0)
    timed_rows: int = 1_000_000
    splits: int = 10
    folds: int = 5
    heart_scales: tuple[float, ...] = (0.25, 0.5, 1.0, 2.0, 4.0)


QUICK = Plan(30, 2000, (2, 10), 1, (1.0, 2.0), 20_000, 1, 2, (1.0,))


def fit_grid(frame: DataFrame, settings: list[tuple[str, float, float]]) -> list[Any]:
    """A model for each method, C and t. As in the paper: λ' = λ, no scaling, equal priors."""
    lda = DistributedSparseLDA(siteCol="site", standardization=False, priors=[0.5, 0.5])
    names = (lda.method, lda.regScale, lda.precisionRegScale, lda.hardThreshold)
    return lda.fit(frame, [dict(zip(names, (m, c, c, t), strict=True)) for m, c, t in settings])


def trial(spark: SparkSession, plan: Plan, m: int, n: int, seed: int) -> pd.DataFrame:
    """The measures of every method, C and t, on one draw of m machines with n rows each."""
    site = F.floor(F.monotonically_increasing_id() / n)  # Each 100 rows hold 50 of each class.
    frame = simulate(spark, m * n, plan.d, seed, num_partitions=1).withColumn("site", site)
    settings = [(method, scale, 0.0) for method in COLOURS for scale in plan.scales]
    truth, records = simulation_truth(plan.d).coefficients, []
    for (method, scale, _), model in zip(settings, fit_grid(frame, settings), strict=True):
        for t in np.geomspace(0.01, 1, 31) if method == "debiased" else [0]:
            beta = model.coefficients.toArray()
            beta = beta * (np.abs(beta) > t)  # (3.5)
            f1 = 2 * np.count_nonzero(beta * truth) / np.count_nonzero([beta, truth])
            errors = np.linalg.norm(beta - truth), np.abs(beta - truth).max()
            records.append((method, m, scale, t, f1, *errors))
    return pd.DataFrame(records, columns=["method", "m", "C", "t", *MEASURES])


def figure_table(spark: SparkSession, plan: Plan, n: int | None) -> pd.DataFrame:
    """Each measure at the C and t that are best for it on average, as the paper reports."""
    runs = [(m, n or plan.rows // m, seed) for m in plan.machines for seed in range(plan.repeats)]
    with ThreadPoolExecutor(THREADS) as pool:
        trials = pd.concat(pool.map(lambda run: trial(spark, plan, *run), runs))
    tables = []
    for measure in MEASURES:
        stats = trials.groupby(["method", "m", "C", "t"])[measure].agg(["mean", "std"]).fillna(0)
        ranked = stats.reset_index().sort_values("mean", ascending=measure != MEASURES[0])
        best = ranked.drop_duplicates(["method", "m"]).sort_values(["method", "m"])
        tables.append(best.assign(measure=measure))
    return pd.concat(tables)


def draw(table: pd.DataFrame, title: str) -> Figure:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    figure.suptitle(title)
    for axes, measure in zip(figure.subplots(1, 3), MEASURES, strict=True):
        for method, colour in COLOURS.items():
            line = table[(table["measure"] == measure) & (table["method"] == method)]
            band = line["mean"] - line["std"], line["mean"] + line["std"]
            axes.plot(line["m"], line["mean"], "o-", color=colour, markersize=4, label=method)
            axes.fill_between(line["m"], *band, color=colour, alpha=0.18, linewidth=0)
        axes.set(xlabel="machines, m", ylabel=measure, ylim=(0, None))
    figure.axes[-1].legend(frameon=False)
    return figure


def machine_times(plan: Plan) -> Iterator[dict[str, Any]]:
    """One machine's work, from its rows to its estimate. m = 1 is the centralized estimator."""
    truth, rng = simulation_truth(plan.d), np.random.default_rng(0)
    for m in (1, 20, 40, 60, 80, 100):
        y = np.arange(plan.timed_rows // m) % 2
        x = rng.standard_normal((len(y), plan.d)) @ np.linalg.cholesky(truth.sigma).T
        x[1::2] += truth.mean_gap
        penalties, seconds = Penalties(Penalty(1.0), Penalty(1.0) if m > 1 else None), []
        for _ in range(3):  # The first may compile.
            start, moments = time.perf_counter(), Moments(plan.d)
            moments.add(Rows(x, y, np.ones(len(y))))
            sigma, options = (
                moments.into_covariance(np.ones(plan.d)),
                ShardOptions(False, repeats=100),
            )
            solve_shard(Shard(sigma, moments.marginals, options), [RoundSettings(penalties)])
            seconds.append(time.perf_counter() - start)
        yield {"m": m, "seconds": min(seconds)}


def heart_trial(heart: DataFrame, plan: Plan, train: np.ndarray) -> dict[str, float]:
    """Each method's error on the other rows, with C and t picked by cross-validation."""
    rows = heart.collect()
    x, y = np.array([r.features.toArray() for r in rows]), np.array([r.label for r in rows])
    settings = [
        (method, scale, t)
        for method in COLOURS
        for scale in plan.heart_scales
        for t in (HEART_THRESHOLDS if method == "debiased" else [0.0])
    ]

    def errors(fitted: np.ndarray, scored: np.ndarray) -> np.ndarray:
        models = fit_grid(heart.where(F.expr(f"row IN {tuple(fitted.tolist())}")), settings)
        scores = np.array([x[scored] @ m.coefficients.toArray() + m.intercept for m in models])
        return np.mean((scores > 0) != y[scored], axis=1)

    folds = np.array_split(np.random.default_rng(0).permutation(train), plan.folds)
    table = pd.DataFrame(settings, columns=["method", "C", "t"]).assign(
        validation=sum(errors(np.setdiff1d(train, fold), fold) for fold in folds),
        test=errors(train, np.setdiff1d(np.arange(len(y)), train)),
    )
    best = table.loc[table.groupby("method")["validation"].idxmin()]
    return dict(zip(best["method"], best["test"], strict=True))


def heart_table(spark: SparkSession, plan: Plan, folder: Path | None) -> pd.DataFrame:
    heart = load_heart(spark, folder).coalesce(1).cache()
    if folder and (folder / "splits.npz").exists():
        halves = list(np.load(folder / "splits.npz")["train"][: plan.splits])
    else:
        sites = pd.DataFrame(heart.select("site").collect()).groupby(0)
        halves = [sites.sample(frac=0.5, random_state=s).index.values for s in range(plan.splits)]
    with ThreadPoolExecutor(THREADS) as pool:
        errors = pd.DataFrame(pool.map(partial(heart_trial, heart, plan), halves))
    return errors.agg(["mean", "std"]).T.rename_axis("method").reset_index()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Reproduce Tian and Gu's experiments.")
    parser.add_argument("--output", required=True, type=Path, help="a folder for PNG and CSV files")
    parser.add_argument("--heart", type=Path, help="the UCI files' folder (default: download them)")
    parser.add_argument("--quick", action="store_true", help="a small version, in seconds")
    parts = ["figure1", "figure2", "table1", "table2"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="just these parts")
    args = parser.parse_args(argv)
    plan = QUICK if args.quick else Plan()
    args.output.mkdir(parents=True, exist_ok=True)
    with session(None, verbose=False) as spark, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The ends of the grids leave no features, and say so.
        for part in args.only:
            if part == "table1":
                table = pd.DataFrame(machine_times(plan))
            elif part == "table2":
                table = heart_table(spark, plan, args.heart)
            else:
                n = 200 if part == "figure2" else None
                table = figure_table(spark, plan, n)
                title = f"n = {n} rows a machine" if n else f"N = {plan.rows:,} rows in all"
                draw(table, f"{title}, d = {plan.d}").savefig(args.output / f"{part}.png", dpi=90)
            table.to_csv(args.output / f"{part}.csv", index=False)
            print(f"\n{part}\n{table.round(3).to_string(index=False)}", flush=True)


if __name__ == "__main__":
    main()
