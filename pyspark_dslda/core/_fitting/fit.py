"""A whole fit: screen → transform → one of the three ways → finish."""

from dataclasses import replace

import numpy as np

from pyspark_dslda._messages import Message
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda._settings.ways import check, may_refine
from pyspark_dslda.core._fitting.logistic_step import with_logistic_step
from pyspark_dslda.core._fitting.nested import with_nested_error
from pyspark_dslda.core._fitting.outliers import fences_for
from pyspark_dslda.core._fitting.stages import Plan, fit_plans, view_of
from pyspark_dslda.core._fitting.tuning import tune
from pyspark_dslda.core._scans.runner import Runner
from pyspark_dslda.core._scans.view import SiteTerms, View
from pyspark_dslda.core._solvers.solve import check_solver
from pyspark_dslda.core._ways.result import Fit


def check_settings(settings: Settings) -> None:
    """All that can be refused before a row is read."""
    check(settings)
    check_solver(settings.solver)


def fit(runner: Runner, settings: Settings, terms: SiteTerms | None = None) -> Fit:
    """The features that `settings` name must be indices already."""
    if terms and may_refine(settings):  # Between files a round takes days, so none comes unasked.
        settings = replace(settings, refine=False)
    return fit_grid(runner, [settings], terms)[0]


def fit_grid(runner: Runner, grid: list[Settings], terms: SiteTerms | None = None) -> list[Fit]:
    """Fits that share their scans. All must have the same `stages.reading_of`."""
    for settings in grid:
        check_settings(settings)
    view = view_of(runner, grid[0], terms or SiteTerms())
    pairs = zip(_fit_view(view, grid), grid, strict=True)
    return [with_nested_error(view, fitted, settings, _fit_again) for fitted, settings in pairs]


def _fit_view(view: View, grid: list[Settings]) -> list[Fit]:
    if grid[0].tune:
        fits = [tune(view, settings) for settings in grid]
    else:
        fits = fit_plans(view, grid[0], [*map(Plan.of, grid)])
    if not view.fences and (fences := fences_for(fits[0])):
        return _fit_view(replace(view, fences=fences, memo={}), grid)
    return [_finish(view, *pair) for pair in zip(fits, grid, strict=True)]


def _fit_again(runner: Runner, settings: Settings) -> Fit:
    return _fit_view(view_of(runner, settings, SiteTerms()), [settings])[0]


def _finish(view: View, fitted: Fit, settings: Settings) -> Fit:
    fitted = with_logistic_step(fitted, settings)
    if not settings.priors:
        return fitted
    marginals, priors = fitted.marginals, np.divide(settings.priors, sum(settings.priors))
    assert view.runner
    classes = max(len(marginals.rows), view.runner.classes)
    if len(priors) not in (len(marginals.rows), classes):
        raise ValueError(
            Message(
                "{@priors} has {given} values, but the data has {classes} classes. Give one for "
                "each class.",
                given=len(priors),
                classes=classes,
            )
        )
    intercepts, present = fitted.model.intercepts.copy(), marginals.classes
    intercepts[present] += np.log(priors[present] / marginals.shares[present])
    return replace(fitted, model=replace(fitted.model, intercepts=intercepts))
