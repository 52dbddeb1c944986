"""Which features of a list are levels of one category, and what each is held against."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyspark_dslda._inference.gaussian_refit import Refit
from pyspark_dslda._settings.features import Features
from pyspark_dslda.core._moments.marginals import Marginals

ANY_ROWS = 1e-3  # Less of a row is rounding.
_NAMED = 3  # A reference of more levels is not spelt out.
_UNKNOWN = 100.0  # an error, in log odds for one standard deviation, that stands for infinity


class Categories:
    """By place in the list of `selected` features. `gapped` are those of categories with gaps."""

    def __init__(
        self, features: Features, selected: Sequence[int], gapped: Container[int] = ()
    ) -> None:
        places, self._names = {j: at for at, j in enumerate(selected)}, features.named(selected)
        #: Each category's levels that are in the list; and the categories that have no others.
        self.levels: list[list[int]] = []
        self.whole: list[list[int]] = []
        self.references: list[str | None] = [None] * len(selected)
        for levels in features.categories:
            if not (own := [places[j] for j in levels if j in places]):
                continue
            self.levels.append(own)
            if rest := features.named(j for j in levels if j not in places):
                text = " or ".join(rest) if len(rest) <= _NAMED else "the other levels"
                for at in own:
                    self.references[at] = text + " or missing" * (levels[0] in gapped)
            else:
                self.whole.append(own)

    def add_unnamed(self, marginals: Marginals, sigma: np.ndarray) -> None:
        """The list's moments show more: runs of 0/1 features of which no row has two."""
        means = marginals.shares @ marginals.means
        products = sigma + (marginals.means.T * marginals.shares) @ marginals.means
        is_flag = np.isclose(products.diagonal(), means, atol=0) & (means > 0) & (means < 1)
        is_flag[[at for levels in self.levels for at in levels]] = False
        runs: list[list[int]] = []
        for at in np.flatnonzero(is_flag).tolist():
            if runs and runs[-1][-1] == at - 1 and np.abs(products[at, runs[-1]]).max() < 1e-10:
                runs[-1].append(at)
            else:
                runs.append([at])
        self.levels += runs
        self.whole += [r for r in runs if len(r) > 1 and 1 - means[r].sum() < means[r].min()]

    def choose_bases(self, shares: np.ndarray) -> np.ndarray:
        """(k,): for a level of a whole category the commonest, which is its reference; else −1."""
        bases = np.full(len(shares), -1)
        for levels in self.whole:  # Single precision keeps rounding from breaking ties.
            bases[levels] = base = levels[shares[levels].astype(np.float32).argmax()]
            for at in levels:
                self.references[at] = self._names[base]
        return bases


def rows_without(marginals: Marginals, levels: Sequence[int]) -> float:
    """About how many rows lack a category. Their dummies are all 0, or are the levels' shares."""
    means = marginals.means[:, levels]
    squares = marginals.variances[levels] + marginals.shares @ means**2
    # Such a row lowers the sum of the squares, or under square roots raises that of the values.
    missing = max(1 - squares.sum(), marginals.shares @ means.sum(axis=1) - 1)
    return float(missing * marginals.rows.sum())


def in_units(own: Marginals, classes: np.ndarray, units: np.ndarray) -> Marginals:
    sizes = own.rows[classes], own.weights[classes], own.inverse_sizes[classes]
    return Marginals(*sizes, own.means[classes] / units, own.variances / units**2)


@dataclass
class ReferenceCoding:
    """The m terms that a list of k features is refitted on: `basis` @ (x / `units`).

    One level of each whole category gives way to the rows that have none of its levels.
    """

    units: np.ndarray  # (k,): what the transform makes of a 0/1 feature's 1, and otherwise 1
    marginals: Marginals  # in those units
    sigma: np.ndarray  # likewise
    categories: Categories
    bases: np.ndarray  # (k,), as `choose_bases` gives them
    places: np.ndarray  # (m,)
    basis: np.ndarray  # (m, k)
    is_flag: np.ndarray  # (m,)

    @classmethod
    def of(
        cls,
        categories: Categories,
        ones: np.ndarray,
        own: Marginals,
        sigma: np.ndarray,
        means: np.ndarray,
        least: float = ANY_ROWS,
    ) -> "ReferenceCoding":
        """`ones` is what the transform makes of a 1 in each feature. Their moments follow, and how
        common each level is. The rows that lack a category get a term if they are `least` or more.
        """
        squares = own.variances + own.shares @ own.means**2
        is_flag = np.isclose(squares, ones * (own.shares @ own.means), atol=0)
        is_flag[[at for levels in categories.levels for at in levels]] = True
        units = np.where(is_flag & (ones > 0), ones, 1.0)
        own, sigma = in_units(own, own.classes, units), sigma / units / units[:, None]
        categories.add_unnamed(own, sigma)
        bases = categories.choose_bases(own.rows.sum() * means / units)
        basis, is_fitted = np.eye(len(sigma)), np.ones(len(sigma), bool)
        for levels in categories.whole:
            basis[bases[levels], levels] = -1
            is_fitted[bases[levels]] = rows_without(own, levels) >= least
        at = np.flatnonzero(is_fitted)
        return cls(units, own, sigma, categories, bases, at, basis[at], is_flag[at])

    @property
    def is_shown(self) -> np.ndarray:
        """(m,): not the rows that have no level."""
        return self.bases[self.places] != self.places

    def recoded(self, x: np.ndarray) -> np.ndarray:
        """The (n, k) features, with no level where a gap was filled with the levels' shares."""
        x, is_between = x.copy(), (x != 0) & (x != self.units)  # as few cells are
        for levels in self.categories.levels:
            rows = np.flatnonzero(is_between[:, levels].any(axis=1))
            own = x[rows][:, levels] / self.units[levels]
            x[rows[(np.minimum(abs(own), abs(own - 1)) > 1e-6).any(axis=1), None], levels] = 0
        return x

    def read(self, found: Refit, contrasts: np.ndarray) -> np.ndarray:
        """(2, contrasts, k): estimates and their errors, with zeros for the reference levels."""
        result, at = np.zeros((2, len(contrasts), len(self.units))), self.places[self.is_shown]
        covariances = found.covariances[self.is_shown]
        errors = np.sqrt(np.einsum("ca,jab,cb->cj", contrasts, covariances, contrasts).clip(min=0))
        is_known = (errors > 0) & (errors * self.marginals.scales()[at] < _UNKNOWN)
        result[0][:, at] = contrasts @ found.coefficients[:, self.is_shown]
        result[1][:, at] = np.where(is_known, errors, np.inf)
        return result

    def odds(self, found: Refit) -> dict[str, Any]:
        """The part of a record's `refit` that gives the odds ratios against the first class."""
        logs, errors = self.read(found, np.eye(len(found.coefficients)))
        return {
            "references": self.categories.references,
            "logOdds": listed(np.where(np.isfinite(errors), logs, np.nan)),
            "logOddsErrors": listed(errors),
        }


def listed(values: np.ndarray) -> list[Any]:
    """For JSON, which has null for what is not finite."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()
