"""Shorthands for running the core on arrays."""

import numpy as np
from scipy.special import log_softmax

from pyspark_dslda import DistributedSparseLDA
from pyspark_dslda.core._adaptive.shard import shard_estimate
from pyspark_dslda.core._algorithm.local import Penalties
from pyspark_dslda.core._algorithm.recipe import Recipe
from pyspark_dslda.core._algorithm.shard_programs import Penalty
from pyspark_dslda.core._fitting.fit import Request, fit_recipes
from pyspark_dslda.core._fitting.memory import ArrayRunner
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.sklearn import SparseLDA
from pyspark_dslda.spark._chosen_features import Features
from pyspark_dslda.spark._recipes import recipe_of
from pyspark_dslda.spark._training import outcome_of

DEFAULT = Penalties(Penalty(1.0, may_rise=True), Penalty(2.0, may_rise=True))


#: What the estimator's defaults come to, for a fit of one round.
SHIPPED = {"adaptive": True, "calibrated": True, "weighted": True}


def moments_of(x, y, sample_size=0):
    moments = Moments(x.shape[1], sample_size)
    moments.add(Rows(x, y, np.ones(len(y))))
    return moments


def estimate_of(moments, recipes, options):
    sigma = moments.into_scaled(options.standardize)
    return shard_estimate(sigma, moments.marginals, moments.sample, recipes, options)


def directions(x, y, grid, options):
    return estimate_of(moments_of(x, y), [*map(Recipe, grid)], options).directions


def fit(x, y, shards, setting=DEFAULT, solver="highs", **choices):
    """The outcome of a recipe, with `shards` as the sites."""
    runner, recipes = ArrayRunner(x, y, shards), [Recipe(setting, **choices)]
    return fit_recipes(runner, Sharding(0, by_site=True), recipes, Request(solver))[0]


def fit_arrays(estimator, x, y, sites=None, **columns):
    recipe = recipe_of(estimator, Features("x", x.shape[1]))
    return outcome_of(ArrayRunner(x, y, sites, **columns), estimator, recipe)


def fit_params(x, y, sites=None, kind=DistributedSparseLDA, **params):
    """The outcome of an estimator with these Params."""
    site = {} if sites is None else {"siteCol": "site"}
    return fit_arrays(kind(**{"solver": "highs", **site, **params}), x, y, sites)


def log_loss(rule, x, y):
    return -log_softmax(scores(rule, x), axis=1)[np.arange(len(y)), y].mean()


def scores(rule, x):
    return x[:, rule.features] @ rule.coefficients.T + rule.intercepts


def error(rule, x, y):
    return np.mean(scores(rule, x).argmax(axis=1) != y)


def model_of(x, y, sites=None, **params):
    """The Spark model, fitted in memory."""
    return SparseLDA(**{"solver": "highs", **params}).fit(x, y, sites).model_
