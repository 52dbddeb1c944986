"""A whole fit: screen if the rows are wide, learn the transform, and make the rounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyspark_dslda.core._algorithm.driver import Fit, Recipe
from pyspark_dslda.core._fitting.passes import Fold
from pyspark_dslda.core._fitting.quantiles import learn_transform
from pyspark_dslda.core._fitting.rounds import FirstRound, finish, first_round
from pyspark_dslda.core._fitting.runner import Runner
from pyspark_dslda.core._fitting.screening import SCREENED_ABOVE, Screening, screen
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._fitting.view import TooWide, View


@dataclass
class Outcome:
    """The fits of some recipes. If there was a screening, they are on the features that it kept."""

    first: FirstRound
    fits: dict[Fold, list[Fit]]
    screening: Screening | None


def fit_recipes(
    runner: Runner,
    sharding: Sharding,
    recipes: Sequence[Recipe],
    solver: str = "auto",
    screen_size: int | None = None,
) -> Outcome:
    """A plain fit, or a grid that shares its passes: all must standardize and transform alike."""
    view = View(runner, sharding)
    try:
        return fit_view(narrow_only(view, screen_size), recipes, solver)
    except TooWide as wide:
        screening = screen(view, recipes, solver, screen_size, wide.sums)
        return fit_view(view, recipes, solver, screening, True)


def narrow_only(view: View, screen_size: int | None) -> View:
    """Its passes raise `TooWide` on rows that have to be screened."""
    return replace(view, max_width=SCREENED_ABOVE if screen_size is None else screen_size or np.inf)


def fit_view(
    view: View,
    recipes: Sequence[Recipe],
    solver: str,
    screening: Screening | None = None,
    screened_for_these: bool = False,
    more_recipes: Callable[[FirstRound], list[Recipe]] = lambda _: [],
) -> Outcome:
    """`more_recipes` may add some that need nothing new of the first round."""
    if screening:
        view = replace(view, features=screening.features, sharding=screening.first.sharding)
    view = replace(view, transform=learn_transform(view, recipes[0].transform))
    if screening and screened_for_these and view.transform.kind == "none":
        first = screening.first
    else:
        first = first_round(view, recipes, solver)
    fits = finish(view, first, [*recipes, *more_recipes(first)])
    for each in fits.values():
        each[:] = [replace(fit, transform=view.transform) for fit in each]
        each[:] = map(screening.discounted, each) if screening else each
    return Outcome(first, fits, screening)
