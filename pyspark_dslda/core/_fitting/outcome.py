"""What a fit gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspark_dslda.core._algorithm.driver import Fit
from pyspark_dslda.core._algorithm.recipe import Way
from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._fitting.first_round import FirstRound
from pyspark_dslda.core._fitting.screening import Screening
from pyspark_dslda.core._fitting.view import View
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._path.selection import Selection


@dataclass
class LogisticStep:
    pull: float  # infinite if tuning chose not to move
    scans: int
    converged: bool
    start: Rule  # Fisher's rule, which the discriminant coordinates still come from


@dataclass
class Outcome:
    """What a recipe gave. `marginals`, `transform` and `rule` are on `columns` of whole rows."""

    way: Way
    columns: np.ndarray  # all of them, unless the rows were screened
    marginals: Marginals
    transform: Transform
    rule: Rule
    first: FirstRound
    fit: Fit  # of the first round
    screening: Screening | None
    view: View  # of all the features that the fit could choose, transformed
    selection: Selection | None = None
    untuned: Fit | None = None  # after tuning, the fit that the error bars describe
    tuning: dict[str, Any] | None = None
    fold_sums: np.ndarray | None = None  # (folds, 4): how the sharding's folds scored
    logistic: LogisticStep | None = None

    @property
    def width(self) -> int:
        """Of whole rows."""
        return len((self.screening.marginals if self.screening else self.marginals).variances)
