"""Which features of a list are levels of one category, and what each is held against."""

from collections.abc import Container, Sequence

import numpy as np

from pyspark_dslda._settings.features import Features
from pyspark_dslda.core._moments.marginals import Marginals

_NAMED = 3  # A reference of more levels is not spelt out.


class Categories:
    """The results are by place in the list of `selected` features.

    `gapped` holds the features of the categories that some rows lack.
    """

    def __init__(
        self, features: Features, selected: Sequence[int], gapped: Container[int] = ()
    ) -> None:
        places = {j: at for at, j in enumerate(selected)}
        #: Each category's levels that are in the list; and the categories that have no others.
        self.categories: list[list[int]] = []
        self.whole: list[list[int]] = []
        #: For a level of a category that has others, those.
        self.references: dict[int, str] = {}
        for levels in features.categories:
            if own := [places[j] for j in levels if j in places]:
                self.categories.append(own)
            if rest := features.named(j for j in levels if j not in places):
                text = " or ".join(rest) if len(rest) <= _NAMED else "the other levels"
                text += " or missing" * (levels[0] in gapped)
                self.references |= dict.fromkeys(own, text)
            else:
                self.whole.append(own)

    def add_unnamed(self, marginals: Marginals, sigma: np.ndarray) -> None:
        """The list's moments show more: runs of 0/1 features of which no row has two."""
        means = marginals.shares @ marginals.means
        products = sigma + (marginals.means.T * marginals.shares) @ marginals.means
        is_flag = np.isclose(products.diagonal(), means, atol=0) & (means > 0) & (means < 1)
        is_flag[[at for levels in self.categories for at in levels]] = False
        runs: list[list[int]] = []
        for at in np.flatnonzero(is_flag).tolist():
            if runs and runs[-1][-1] == at - 1 and np.abs(products[at, runs[-1]]).max() < 1e-10:
                runs[-1].append(at)
            else:
                runs.append([at])
        self.categories += runs
        self.whole += [r for r in runs if len(r) > 1 and 1 - means[r].sum() < means[r].min()]


def rows_without(marginals: Marginals, levels: Sequence[int]) -> float:
    """About how many rows lack a category. Their dummies are all 0, or are the levels' shares."""
    means = marginals.means[:, levels]
    squares = marginals.variances[levels] + marginals.shares @ means**2
    # Such a row lowers the sum of the squares, or under square roots raises that of the values.
    missing = max(1 - squares.sum(), marginals.shares @ means.sum(axis=1) - 1)
    return float(missing * marginals.rows.sum())


def commonest(levels: list[int], shares: np.ndarray) -> int:
    """The reference of a whole category. Single precision keeps rounding from breaking ties."""
    return levels[shares[levels].astype(np.float32).argmax()]
