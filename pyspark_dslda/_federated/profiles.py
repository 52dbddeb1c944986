"""Each site as its first summary describes it, before the coordinator fills anything in."""

from dataclasses import dataclass

import numpy as np

from pyspark_dslda._federated.documents import SiteSummary
from pyspark_dslda._federated.roster import Roster
from pyspark_dslda._federated.values import Values
from pyspark_dslda._settings.small_counts import is_small
from pyspark_dslda._summary.cohort import Part


@dataclass(eq=False)
class Profile:
    name: str
    min_rows: int  # the site's limit
    rows: np.ndarray  # (K,)
    shares: np.ndarray  # (K,), of the weight
    means: np.ndarray  # (K, d)
    variances: np.ndarray  # (d,), within classes
    is_known: np.ndarray  # (d,)
    gaps: np.ndarray  # (d,), how many values are missing; NaN if that is not known
    coefficients: np.ndarray | None  # (K, d), of one of its classifiers
    kurtosis: np.ndarray  # (d,); where it is not sent, the most that so many rows can have

    @classmethod
    def of(cls, summary: SiteSummary, values: Values | None) -> "Profile":
        result, width = summary.result or {}, summary.num_features
        own = result["marginals"]
        gaps, is_known = np.full(width, np.nan), np.ones(width, bool)
        if values:
            counts = values.counts[values.sites.index(summary.site)]
            gaps[values.features] = summary.numRows - counts
        is_known[summary.withheld_features] = False
        directions = result.get("directions")
        return cls(
            name=summary.site,
            min_rows=summary.min_rows,
            rows=np.array(own["rows"]),
            shares=np.divide(own["weights"], sum(own["weights"])),
            means=np.array(own["means"], float),
            variances=np.array(own["variances"], float),
            is_known=is_known & (gaps != summary.numRows),
            gaps=gaps,
            coefficients=np.array(directions[-1]["coefficients"]) if directions else None,
            kurtosis=np.array(result.get("kurtosis") or np.full(width, summary.numRows)),
        )

    def rows_of(self, label: int) -> int:
        return int(self.rows[label]) if label < len(self.rows) else 0

    def gap(self, pair: list[int]) -> np.ndarray:
        return self.means[pair[1]] - self.means[pair[0]]

    def worth(self, pair: list[int]) -> float:
        """The inverse variance of that gap, for a feature of unit variance."""
        return float(1 / (1 / self.rows[pair]).sum())

    @property
    def mean(self) -> np.ndarray:
        """(d,), of all the classes."""
        return self.shares @ self.means

    @property
    def variance(self) -> np.ndarray:
        """(d,), of all the values that are not missing."""
        known = 1 - np.nan_to_num(self.gaps) / self.rows.sum()
        whole = self.variances + self.shares @ (self.means - self.mean) ** 2
        return whole / known.clip(min=1e-12)

    @property
    def is_flag(self) -> np.ndarray:
        """(d,): of values with a mean p, those that are all 0 or 1 have the variance p(1 − p)."""
        return np.isclose(self.variance, self.mean * (1 - self.mean), rtol=1e-6, atol=1e-12)


def profiles_of(roster: Roster, values: Values | None) -> list[Profile]:
    """Of the sites whose first summary has means."""
    return [
        Profile.of(each, values) for each in roster.first if (each.result or {}).get("marginals")
    ]


def parts_of(profiles: list[Profile], values: Values | None, transform: str) -> list[Part]:
    """For the cohort's table. Means under square roots are of no use there, but for flags."""
    parts = []
    for each in profiles:
        is_plain = each.is_known & (each.is_flag | (transform != "sqrt"))
        means = np.where(is_plain, each.mean, np.nan)
        if values:
            means[values.features] = values.means[values.sites.index(each.name)]
        gaps = np.where(is_small(each.gaps, each.min_rows), np.nan, each.gaps)
        parts.append(Part(each.name, each.rows, means, gaps))
    return parts
