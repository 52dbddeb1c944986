"""What the check before a site's files costs, on the four hospitals of the heart data."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.harness import show
from benchmarks.real_sets import Split
from benchmarks.worlds import data_dir
from pyspark_dslda._federated.disclosure import Limits
from pyspark_dslda._federated.documents import SiteRequest, SiteSummary
from pyspark_dslda._federated.respond import summarize_rows
from pyspark_dslda._federated.study import Study
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._scans.memory import ArrayRunner
from pyspark_dslda.datasets._heart import _read, heart_table


def with_gaps(folder: Path) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, list[int]]:
    """The features, with NaN for a missing number; the labels; the sites; and the numbers."""
    features, y, sites = heart_table(folder)
    raw = pd.concat([_read(site, folder) for site in dict.fromkeys(sites)], ignore_index=True)
    numeric = [j for j, name in enumerate(features) if name in raw]
    return features.assign(**raw[features.columns[numeric]]).astype(float), y, sites, numeric


def exchange(
    table: pd.DataFrame,
    y: np.ndarray,
    sites: np.ndarray,
    numeric: list[int],
    settings: Settings,
    limits: Limits,
) -> Study:
    """A whole study, of the sites that have enough rows of each class."""
    x, features = table.to_numpy(), Features(list(table), table.shape[1])
    counts = pd.crosstab(sites, y)
    names = counts.index[((counts == 0) | (counts >= limits.min_rows)).all(axis=1)]
    summaries, request = list[SiteSummary](), None
    while True:
        for name in names:
            runner = ArrayRunner(*(each[sites == name] for each in (x, y, sites)))
            summaries.append(
                summarize_rows(runner, features, [], settings, name, request, limits, numeric)
            )
        study = Study.of(settings, summaries, numeric)
        if not isinstance(study.result, SiteRequest):
            return study
        request = study.result


def costs(folder: Path) -> Iterator[list[Any]]:
    table, y, sites, numeric = with_gaps(folder)
    halves = np.load(folder / "splits.npz")
    for refine in (None, True):
        for least in (1, 3, 10):
            found: list[Any] = []
            for a, b in zip(halves["train"], halves["test"], strict=True):
                how = Settings(refine=refine), Limits(least)
                study = exchange(table.iloc[a], y[a], sites[a], numeric, *how)
                means = dict(zip(table.columns, study.profiles.pooled[0], strict=True))
                x, model = table.iloc[b].fillna(means).to_numpy(), study.model()
                ill = expit(model.score_features(x)[:, 0])
                first = study.roster.rounds[1].values()
                found.append(
                    [
                        *Split(x, y[a], x, y[b]).measures(np.c_[1 - ill, ill], 0)[:2],
                        len(first),
                        np.mean([each.rows_left_out for each in first]),
                        np.mean([len(each.withheld) for each in first]),
                    ]
                )
            error, loss, *rest = np.mean(found, axis=0)
            name = "refine=True" if refine else "defaults"
            yield [name, least, f"{error:.3f}", f"{loss:.3f}", *(f"{each:.1f}" for each in rest)]


if __name__ == "__main__" and (root := data_dir()):
    warnings.simplefilter("ignore")
    header = ["fit", "minRows", "test error", "log loss", "sites", "rows left out", "withheld"]
    show("The check's cost; the last two are for one site", header, costs(root / "heart"))
