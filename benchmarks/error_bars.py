"""Whether the tests, the intervals, the standard errors and the false discovery rate hold."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.metrics import log_loss, roc_auc_score

from benchmarks.harness import show
from benchmarks.hospitals import exchange
from benchmarks.simulation import fit_each, over_seeds
from benchmarks.worlds import paper
from pyspark_dslda._federated.disclosure import Limits
from pyspark_dslda._federated.odds import pooled_odds
from pyspark_dslda._federated.respond import evaluate_rows
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._summary.odds import refit_table
from pyspark_dslda.core._scans.memory import ArrayRunner
from pyspark_dslda.sklearn import SparseLDA


def _trial(rows: int, shards: int, seed: int) -> list[float]:
    world = paper()
    fit, selected = fit_each(
        *world.draw(rows, seed), np.arange(rows) % shards, [{"refine": False}, {"fdr": 0.1}]
    )
    table, true, found = (
        fit.summary_.coefficientTable(),
        world.beta != 0,
        selected.get_support(True),
    )
    outside = ((table["lower"] > world.beta) | (table["upper"] < world.beta)).to_numpy()
    return [
        outside[~true].mean(),
        1 - outside[true].mean(),
        np.sum(~true[found]) / max(len(found), 1),
        fit.summary_.intervalsHold,
    ]


def table() -> Iterator[list[Any]]:
    for rows, shards in [(100_000, 20), (100_000, 50), (20_000, 2), (10_000, 5), (10_000, 20)]:
        *rates, vouched = over_seeds(partial(_trial, rows, shards), seeds=20)
        yield [f"{rows:,}", shards, *(f"{rate:.3f}" for rate in rates), bool(vouched > 0.5)]


#: True log odds ratios; `job` has the reference "a", and `smoker` "no".
LOG_ODDS = {"age": 0.7, "crp": 0.3, "idle": 0.0, "smoker=yes": 1.0, "job=b": 0.0, "job=c": -0.8}
_BETWEEN_SITES = [(2000, -1), (4000, -3), (20_000, -3)]  # rows, and the base log odds


def patients(rows: int, seed: int, base: float = -1.0) -> tuple[pd.DataFrame, np.ndarray]:
    """From a logistic model, with a skewed feature and two full sets of dummies."""
    rng = np.random.default_rng(seed)
    age, job = rng.normal(size=rows), rng.choice(list("abc"), rows, p=[0.5, 0.3, 0.2])
    smoker = np.where(rng.random(rows) < expit(0.5 * age - 1), "yes", "no")
    numbers = {"age": age, "crp": rng.exponential(size=rows), "idle": age + rng.normal(size=rows)}
    x = pd.get_dummies(pd.DataFrame({**numbers, "smoker": smoker, "job": job}), prefix_sep="=")
    x = x.astype(float)
    return x, rng.random(rows) < expit(base + x[list(LOG_ODDS)] @ pd.Series(LOG_ODDS))


def by_files(x: pd.DataFrame, y: np.ndarray, sites: np.ndarray) -> tuple[pd.DataFrame, int]:
    """The odds ratios of a study that keeps every feature, and how many evaluations they took."""
    settings = Settings(forcedFeatures=tuple(x), solver="highs")
    model, start = exchange(x, y, sites, [], settings, Limits()).model(), None
    runners = {
        name: ArrayRunner(*(each[sites == name] for each in (x.to_numpy(), y, sites)))
        for name in np.unique(sites).tolist()
    }
    for count in range(1, 10):
        how = model, np.zeros(x.shape[1]), Limits(), start
        sent = [evaluate_rows(runner, name, *how) for name, runner in runners.items()]
        refit, start, obstacle, _ = pooled_odds(model, sent)
        if refit:
            return refit_table(model, model.record, refit), count
        assert not obstacle, obstacle
    raise AssertionError("The refit did not settle.")


def covered(rows: int, base: float, sites: int, seed: int, files: bool = False) -> np.ndarray:
    """For each of `LOG_ODDS`: whether its interval holds the truth, with the list fixed."""
    warnings.simplefilter("ignore")
    x, y = patients(rows, seed, base)
    names = (np.arange(rows) % sites).astype(str) if sites else None
    if files and names is not None:
        table = by_files(x, np.array(y, int), names)[0]
    else:
        lda = SparseLDA(forcedFeatures=list(x), solver="highs")
        table = lda.fit(x, y, names).summary_.oddsRatioTable()
    table, truth = table.set_index("feature").loc[list(LOG_ODDS)], np.exp(pd.Series(LOG_ODDS))
    return ((table["lower"] < truth) & (truth < table["upper"])).to_numpy()


def fixed_lists(seeds: int = 400) -> Iterator[list[Any]]:
    pooled = [(300, -1, 0, False), (3000, -3, 0, False), (30_000, -1, 0, False)]
    apart = [(n, base, 4, files) for files in (False, True) for n, base in _BETWEEN_SITES]
    for rows, base, sites, files in pooled + apart:
        rates = np.mean([covered(rows, base, sites, seed, files) for seed in range(seeds)], axis=0)
        where = f"{sites}, by {'files' if files else 'siteCol'}" if sites else ""
        share = f"{patients(10**5, 0, base)[1].mean():.0%}"
        yield [f"{rows:,}", share, where, *(f"{rate:.3f}" for rate in (*rates, rates.mean()))]


def _foretold(rows: int, seed: int) -> np.ndarray:
    """For each measure: its estimate less its value on new rows, and its standard error."""
    (x, y), (new_x, new_y) = (paper().draw(n, 2 * seed + at) for at, n in enumerate((rows, 10_000)))
    lda = SparseLDA().fit(x, y)
    table, p = lda.summary_.validationTable(), lda.predict_proba(new_x)[:, 1]
    truth = [1 - lda.score(new_x, new_y), log_loss(new_y, p), roc_auc_score(new_y, p)]
    return np.array([table["value"] - truth, table["stdError"]])


def validation(seeds: int = 100) -> Iterator[list[Any]]:
    for rows in (200, 2000):
        misses, errors = np.transpose([_foretold(rows, seed) for seed in range(seeds)], (1, 2, 0))
        pairs = zip(misses.mean(axis=1), (abs(misses) < 1.96 * errors).mean(axis=1), strict=True)
        yield [f"{rows:,}", *(f"{bias:+.3f}, {rate:.2f}" for bias, rate in pairs)]


if __name__ == "__main__":
    header = ["zeros rejected at 5%", "non-zeros covered at 95%", "false discoveries at fdr=0.1"]
    show("Error bars, 20 seeds", ["N", "m", *header, "intervalsHold"], table())
    header = ["rows", "events", "sites", *LOG_ODDS, "mean"]
    show("Coverage of 95% intervals for a fixed list, 400 seeds", header, fixed_lists())
    header = ["rows", "error", "log loss", "area under ROC"]
    show("validationTable(): bias, and share within 1.96 errors, 100 seeds", header, validation())
