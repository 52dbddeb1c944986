"""The input of `interfaces`: made-up insurance claims, on which no default was chosen."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

NUMBERS = ["amount", "age", "years", "earlier", "delay", *(f"rating{at}" for at in range(7))]
CATEGORIES = {"cover": 3, "channel": 6, "trade": 15, "district": 40}
COLUMNS = [*NUMBERS, *CATEGORIES]
#: The Params of each kind of fit: on vectors, and on the table.
WAYS: dict[str, dict[str, Any]] = {
    "fit, path": {},
    "fit, one round": {"way": "one round", "numPartitions": 4},
    "fit, paper": {"way": "paper", "numPartitions": 4},
}
SHAPES: dict[str, dict[str, Any]] = {
    "table, lines": {"featureTransform": "none"},
    "table, curves": {},
    "table, steps": {"featureTransform": "steps"},
    "table, monotone": {"increasingFeatures": ["amount"], "decreasingFeatures": ["years"]},
}


class Case(NamedTuple):
    """The name of a reference that is no peer starts with "floor"."""

    ours: Callable[[], Any]
    reference: str
    theirs: Callable[[], Any]


#: By feature. Calling one makes what it needs, which is not timed.
Cases = dict[str, Callable[[], Case]]


@dataclass
class Claims:
    rows: int
    folder: Path

    def path(self, name: str) -> str:
        self.folder.mkdir(exist_ok=True)
        return str(self.folder / name)

    @cached_property
    def whole(self) -> pd.DataFrame:
        """`COLUMNS`, which are skewed, bent and have gaps; and a `note`, a `site` and a `label`."""
        rng, n = np.random.default_rng(self.rows), self.rows
        amount, age, years = rng.lognormal(7, 1, n), rng.integers(18, 90, n), rng.gamma(2, 3, n)
        earlier, delay = rng.poisson(0.6, n), rng.exponential(9, n)
        ratings = rng.normal(size=(7, n)) + rng.normal(size=n)
        odds = np.log(amount) / 2 + ((age - 50) / 25) ** 2 - years / 8 + earlier / 2 - 4.5
        odds += (delay > 14) + (ratings[0] - ratings[1]) / 2
        table = pd.DataFrame(np.c_[amount, age, years, earlier, delay, ratings.T], None, NUMBERS)
        table = table.round(2).astype({"age": int, "earlier": int})
        for name in ("years", "rating0"):
            table.loc[rng.random(n) < 0.07, name] = np.nan
        for name, levels in CATEGORIES.items():
            codes = (levels * rng.random(n) ** 2).astype(int)
            table[name] = np.array([f"{name} {at}" for at in range(levels)])[codes]
            odds += 0.4 * np.sin(codes * levels)
        words = (5000 ** rng.random((n, 12))).astype(int)  # by Zipf's law
        odds += np.isin(words, range(20, 30)).sum(axis=1) - np.isin(words, range(30, 45)).sum(
            axis=1
        )
        vocabulary = np.array([f"w{at}" for at in range(5000)], object)
        table["note"] = [" ".join(row) for row in vocabulary[words]]
        table["site"] = np.array(["north", "south", "east", "west"])[rng.integers(0, 4, n)]
        return table.assign(label=(rng.random(n) < expit(odds)).astype(int))

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.whole[COLUMNS]

    @cached_property
    def y(self) -> np.ndarray:
        return self.whole["label"].to_numpy()

    @cached_property
    def x(self) -> np.ndarray:
        """(rows, 60), in correlated threes, of which twelve features differ between the classes."""
        return self._vectors(self.rows, 60)

    @cached_property
    def wide(self) -> np.ndarray:
        """The same, with a twentieth of the rows and 3,000 features."""
        return self._vectors(self.rows // 20, 3000)

    def _vectors(self, rows: int, width: int) -> np.ndarray:
        rng = np.random.default_rng(rows)
        x = rng.normal(size=(rows, width)) + rng.normal(size=(rows, width // 3)).repeat(3, axis=1)
        x[:, :48:4] += np.outer(self.y[:rows], np.linspace(0.2, 0.8, 12))
        return x
