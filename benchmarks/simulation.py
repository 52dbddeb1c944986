"""Accuracy where the truth is known, as means over seeds. No Spark is used."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import show
from benchmarks.worlds import World, data_dir, like_real, other_worlds, paper
from pyspark_dslda.sklearn import SparseLDA

ROWS, SEEDS = 10_000, 10
POOL = ProcessPoolExecutor(2)


def over_seeds(trial: Callable[[int], Any], seeds: int = SEEDS) -> np.ndarray:
    return np.mean(list(POOL.map(trial, range(seeds))), axis=0)


def fit_each(x: Any, y: Any, sites: Any, choices: list[Any]) -> list[SparseLDA]:
    warnings.simplefilter("ignore")
    return [SparseLDA(solver="path", **params).fit(x, y, sites) for params in choices]


def _measures(world: World, fit: SparseLDA) -> list[float]:
    (beta,), (intercept,) = fit.coef_, fit.intercept_
    found, true = beta != 0, world.beta != 0
    return [
        float(np.linalg.norm(beta - world.beta)),
        2 * np.sum(found & true) / (found.sum() + true.sum()),
        world.error(beta, intercept) - world.bayes_error,
    ]


def _both_rounds(
    world: World, shards: int, seed: int, rows: int = ROWS, way: str = "one round"
) -> list[float]:
    choices = [{"way": way}, {"refine": True}]
    fits = fit_each(*world.draw(rows, seed), np.arange(rows) % shards, choices)
    return [value for fit in fits for value in _measures(world, fit)]


def rounds() -> Iterator[list[Any]]:
    for name, world in {"the paper's": paper(), **other_worlds()}.items():
        for shards in (20, 100) if name == "the paper's" else (20,):
            means = over_seeds(partial(_both_rounds, world, shards))
            yield [name, shards, *(f"{v:.{4 if i % 3 == 2 else 2}f}" for i, v in enumerate(means))]


def papers_way() -> Iterator[list[Any]]:
    for shards in (4, 20, 100):
        yield [
            shards,
            *over_seeds(partial(_both_rounds, paper(), shards, way="paper"))[:3].tolist(),
        ]


def _without_sites(seed: int) -> list[float]:
    fits = fit_each(*paper().draw(ROWS, seed), None, [{}, {"tune": True}])
    return [value for fit in fits for value in _measures(paper(), fit)]


def real_covariances(folder: Path) -> Iterator[list[Any]]:
    for name in ("musk", "phoneme", "vehicle"):
        world = like_real(folder, name)
        trials = [partial(_both_rounds, world, 4, rows=rows) for rows in (5000, 50_000, 200_000)]
        yield [name, *(f"{over_seeds(trial, seeds=2)[2]:.4f}" for trial in trials)]


def _bad_sites(fault: str, seed: int) -> list[float]:
    world, sites = paper(), np.arange(ROWS) % 20
    (x, y), bad = world.draw(ROWS, seed), sites < 4
    if fault == "flipped labels":
        y[bad] = 1 - y[bad]
    elif fault != "none":
        x[np.ix_(bad, np.arange(3 if fault.startswith("3") else 200))] *= 1000
    choices: list[Any] = [
        {"aggregation": name, "refine": False} for name in ("mean", "precision", "median")
    ]
    choices.append({"aggregation": "median", "refine": True})
    return [_measures(world, fit)[2] for fit in fit_each(x, y, sites, choices)]


def bad_sites() -> Iterator[list[Any]]:
    for fault in ("none", "flipped labels", "3 features times 1,000", "all features times 1,000"):
        yield [fault, *(f"{value:.4f}" for value in over_seeds(partial(_bad_sites, fault), 4))]


if __name__ == "__main__":
    measures = ["ℓ2", "F1", "error − Bayes"]
    header = [f"{fit} {name}" for fit in ("default", "tuned") for name in measures]
    show("The paper's world, with no sites", header, [over_seeds(_without_sites).tolist()])
    header = ["world", "m", *measures, *(f"refined {name}" for name in measures)]
    show("One round, N = 10,000, d = 200", header, rounds())
    show("The paper's way on its world", ["m", *measures], papers_way())
    header = ["fault", "mean", "precision", "median", "median, refined"]
    show("Error − Bayes with a fault at 4 of 20 sites", header, bad_sites())
    if root := data_dir():
        header = ["covariance of", "N = 5,000", "N = 50,000", "N = 200,000"]
        show("Error − Bayes, m = 4", header, real_covariances(root))
