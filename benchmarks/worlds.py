"""Data for the benchmarks: Gaussian worlds whose truth is known, and the real sets."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from pyspark_dslda.datasets import simulation_truth


@dataclass
class World:
    """Class 0 has mean 0, and class 1 has mean Σβ."""

    sigma: np.ndarray
    beta: np.ndarray
    share: float = 0.5

    @cached_property
    def _root(self) -> np.ndarray:
        return np.linalg.cholesky(self.sigma).T

    def draw(self, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        y = (rng.random(rows) < self.share).astype(int)
        x = rng.standard_normal((rows, len(self.beta))) @ self._root
        x[y == 1] += self.sigma @ self.beta
        return x, y

    def error(self, beta: np.ndarray, intercept: float) -> float:
        """The exact error of a linear rule: that on an endless test set."""
        spread = np.sqrt(beta @ self.sigma @ beta) or 1e-300
        errors = ndtr(np.array([intercept, -intercept - beta @ self.sigma @ self.beta]) / spread)
        return float(errors @ [1 - self.share, self.share])

    def error_of(self, model: Any) -> str:
        return f"{self.error(model.coefficients.toArray(), model.intercept):.4f}"

    @property
    def bayes_error(self) -> float:
        odds = np.log(self.share / (1 - self.share))
        return self.error(self.beta, odds - self.beta @ self.sigma @ self.beta / 2)


def paper(d: int = 200) -> World:
    truth = simulation_truth(d)
    return World(truth.sigma, truth.coefficients)


def like_real(folder: Path, name: str) -> World:
    """Gaussian, with the covariance and the mean gap of a real set's two largest classes."""
    data = np.load(folder / f"{name}.npz")
    one, other = (data["X"][data["y"] == k] for k in np.argsort(-np.bincount(data["y"]))[:2])
    centred = np.vstack([rows - rows.mean(axis=0, dtype=float) for rows in (one, other)])
    sigma = centred.T @ centred / len(centred)
    return World(sigma, np.linalg.solve(sigma, one.mean(axis=0) - other.mean(axis=0)))


def other_worlds(d: int = 200) -> dict[str, World]:
    """Each is scaled to the paper's separation, so all have its Bayes error at equal shares."""
    rng, usual = np.random.default_rng(0), paper(d)
    links = np.triu(rng.random((d, d)) < 3 / d, 1) * rng.choice([-0.5, 0.5], (d, d))
    precision = links + links.T
    precision += (0.3 - np.linalg.eigvalsh(precision)[0]) * np.eye(d)

    def world(sigma: np.ndarray, count: int) -> World:
        beta = np.zeros(d)
        beta[rng.choice(d, count, replace=False)] = rng.choice([-1, 1], count)
        ratio = (usual.beta @ usual.sigma @ usual.beta) / (beta @ sigma @ beta)
        return World(sigma, beta * np.sqrt(ratio))

    return {
        "equicorrelated, 0.5": world((np.eye(d) + 1) / 2, 10),
        "blocks of 10, 0.7": world(np.kron(np.eye(d // 10), 0.3 * np.eye(10) + 0.7), 10),
        "random sparse precision": world(np.linalg.inv(precision), 10),
        "3 strong coefficients": world(usual.sigma, 3),
        "40 weak coefficients": world(usual.sigma, 40),
        "classes 1:20": World(usual.sigma, usual.beta, 1 / 21),
    }


def data_dir() -> Path | None:
    if folder := os.environ.get("DSLDA_DATA_DIR"):
        return Path(folder)
    print("\nDSLDA_DATA_DIR is not set, so the real data sets are skipped.")
    return None
