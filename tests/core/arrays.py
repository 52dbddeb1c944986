"""Shorthands for running the core on arrays."""

from dataclasses import replace

import numpy as np
from scipy.special import log_softmax

from pyspark_dslda._settings.features import Features, with_indices
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._summary.record import describe
from pyspark_dslda.core._algorithm.local import DEFAULT_PENALTIES
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._fitting import fit as fitting
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.memory import ArrayRunner, MemoryRunner
from pyspark_dslda.core._scans.sharding import Sharding
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.first_round import first_round
from pyspark_dslda.core._ways.one_round import fit_one_round, offer_alternatives
from pyspark_dslda.sklearn import SparseLDA

#: What the estimator's defaults come to, for a fit of one round.
SHIPPED = {"adaptive": True, "calibrated": True, "weighted": True}
BY_SITE = Sharding(0, by_site=True, keeps_rows_home=True)


class Partitioned(MemoryRunner):
    """Rows in these partitions, of a width that only a scan tells. It counts the scans."""

    def __init__(self, x, y, partitions=(slice(None),), **columns):
        parts = []
        for index, at in enumerate(partitions):
            own = {name: values[at] for name, values in columns.items()}
            parts.append(replace(ArrayRunner(x[at], y[at], **own)._partitions[0], index=index))
        super().__init__(parts, None, 0)
        self.passes = []

    def run(self, job, columns=None):
        self.passes.append(job.description)
        return super().run(job, columns)


def moments_of(x, y, sample_size=0):
    moments = Moments(x.shape[1], sample_size)
    moments.add(Rows(x, y, np.ones(len(y))))
    return moments


def estimate_of(x, y, *grid):
    """What one site sends for these `RoundSettings`."""
    view = View(ArrayRunner(x, y, np.zeros(len(y))), BY_SITE)
    return first_round(view, offer_alternatives, grid).estimates[0]


def fit(x, y, shards, penalties=DEFAULT_PENALTIES, **choices):
    """One round, with `shards` as the sites. By default it is the paper's, not calibrated."""
    settings = RoundSettings(penalties, solver="highs", **choices)
    return fit_one_round(View(ArrayRunner(x, y, shards), BY_SITE), settings)


def fit_params(x, y, sites=None, weights=None, **params):
    """The whole fit, with the features named x_0, x_1 and so on."""
    settings = Settings(solver="highs", siteCol=None if sites is None else "site", **params)
    settings = with_indices(settings, Features("x", x.shape[1]))
    return fitting.fit(ArrayRunner(x, y, sites, weights), settings)


def described(fitted, **params):
    """The summary's data, and the warnings."""
    names = [f"x{j}" for j in range(fitted.view.width)]
    classes = len(fitted.model.intercepts)
    return describe(fitted, Settings(**params), Features(names, len(names)), classes, True, {})


def log_loss(model, x, y):
    return -log_softmax(scores(model, x), axis=1)[np.arange(len(y)), y].mean()


def scores(model, x):
    return x[:, model.features] @ model.coefficients.T + model.intercepts


def error(model, x, y):
    return np.mean(scores(model, x).argmax(axis=1) != y)


def model_of(x, y, sites=None, **params):
    """The Spark model, fitted in memory."""
    return SparseLDA(**{"solver": "highs", **params}).fit(x, y, sites).model_
