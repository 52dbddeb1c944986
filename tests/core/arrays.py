"""Shorthands for running the core on arrays."""

import numpy as np

from pyspark_dslda.core._adaptive.shard import shard_estimate
from pyspark_dslda.core._algorithm.driver import Recipe
from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.shard_programs import Penalty
from pyspark_dslda.core._fitting.fit import fit_recipes
from pyspark_dslda.core._fitting.memory import ArrayRunner
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.rows import Rows

DEFAULT = Penalties(Penalty(1.0, may_rise=True), Penalty(2.0, may_rise=True))


def moments_of(x, y):
    moments = Moments(x.shape[1])
    moments.add(Rows(x, y, np.ones(len(y))))
    return moments


def directions(x, y, grid, options):
    return shard_estimate(moments_of(x, y), [*map(Recipe, grid)], options).directions


def fit(x, y, shards, setting=DEFAULT, solver="highs", **choices):
    runner, recipes = ArrayRunner(x, y, shards), [Recipe(setting, **choices)]
    return fit_recipes(runner, Sharding(0, by_site=True), recipes, solver).fits[None][0]


def scores(rule, x):
    return x[:, rule.features] @ rule.coefficients.T + rule.intercepts


def error(rule, x, y):
    return np.mean(scores(rule, x).argmax(axis=1) != y)
