"""What the first summaries say of the numeric columns before their gaps were filled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyspark_dslda._federated.documents import SiteSummary
from pyspark_dslda._federated.imputation import Gaps


@dataclass
class Values:
    """The arrays are (sites, `features`), with NaN for what a site has not sent."""

    sites: list[str]
    rows: np.ndarray  # (sites, 1)
    features: list[int]
    counts: np.ndarray
    means: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, summaries: Sequence[SiteSummary], numeric: Sequence[int]) -> "Values":
        first = sorted((each for each in summaries if each.round == 1), key=lambda each: each.site)
        unsent, shape = [None] * len(numeric), (len(first), len(numeric))
        arrays = (
            np.array([getattr(each, name) or unsent for each in first], float).reshape(shape)
            for name in ("value_counts", "value_means", "value_spreads")
        )
        rows = np.array([each.numRows for each in first])[:, None]
        return cls([each.site for each in first], rows, list(numeric), *arrays)

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's mean and standard deviation over all the sites."""
        shares = self.counts / np.nansum(self.counts, axis=0).clip(min=1)
        means = np.nansum(shares * self.means, axis=0)
        squares = self.spreads**2 + (self.means - means) ** 2
        return means, np.sqrt(np.nansum(shares * squares, axis=0))

    def fills(self) -> dict[str, dict[int, Gaps]]:
        """For each site, the features whose gaps it has filled with its own mean."""
        shares, own, pooled = 1 - self.counts / self.rows, np.nan_to_num(self.means), self.pooled()
        return {
            site: {
                self.features[j]: Gaps(shares[at, j], own[at, j], pooled[0][j])
                for j in np.flatnonzero(shares[at] > 0)
            }
            for at, site in enumerate(self.sites)
        }
