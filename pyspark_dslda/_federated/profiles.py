"""The sites as their first summaries describe them, before the coordinator imputes anything."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyspark_dslda._federated.documents import SiteSummary
from pyspark_dslda._settings.small_counts import is_small
from pyspark_dslda._summary.cohort import Part
from pyspark_dslda.core._ways.swaps import SiteMeans


class Profiles(SiteMeans):
    def __init__(self, first: Sequence[SiteSummary], numeric: Sequence[int]) -> None:
        """`numeric` are the features whose values the summaries describe."""
        self._first, self.names, d = first, [each.site for each in first], first[0].num_features
        classes = max(len(each.class_rows) for each in first)
        self.rows = np.array([np.pad(each.class_rows, (0, classes))[:classes] for each in first])
        self.sizes = self.rows.sum(axis=1, keepdims=True)
        # Of the values, before the gaps were filled; NaN for what a site has not sent.
        self.counts, self.value_means, self._spreads = values = np.full((3, len(first), d), np.nan)
        self.shares, self.means = self.rows / self.sizes, np.zeros((*self.rows.shape, d))
        self.variances, self.is_known = np.zeros((len(first), d)), np.zeros((len(first), d), bool)
        self.kurtosis = self.variances + self.sizes  # if not sent, the most that the rows can have
        self.coefficients = np.full(self.means.shape, np.nan)
        for at, each in enumerate(first):
            if len(numeric) and each.value_counts:
                sent = [each.value_counts, each.value_means, each.value_spreads or np.nan]
                values[:, at, numeric] = np.broadcast_arrays(*(np.array(v, float) for v in sent))
            if (result := each.result) and result.marginals:
                own = result.marginals.padded(classes)
                self.shares[at], self.means[at] = own.shares, own.means
                self.variances[at], self.is_known[at] = own.variances, self.counts[at] != 0
                self.is_known[at, each.withheld_features] = False
                if result.directions and result.kurtosis is not None:
                    self.kurtosis[at], last = result.kurtosis, result.directions[-1].coefficients
                    self.coefficients[at, : len(last)] = last

    @cached_property
    def gap_shares(self) -> np.ndarray:
        return np.nan_to_num(1 - self.counts / self.sizes)

    @cached_property
    def mean(self) -> np.ndarray:
        """Of all the classes."""
        return np.einsum("sk,skd->sd", self.shares, self.means)

    @cached_property
    def variance(self) -> np.ndarray:
        """Of all the values that are not missing."""
        between = np.einsum("sk,skd->sd", self.shares, (self.means - self.mean[:, None]) ** 2)
        return (self.variances + between) / (1 - self.gap_shares).clip(min=1e-12)

    @cached_property
    def is_flag(self) -> np.ndarray:
        """Of values with a mean p, those that are all 0 or 1 have the variance p(1 − p)."""
        return np.isclose(self.variance, self.mean * (1 - self.mean), rtol=1e-6, atol=1e-12)

    @cached_property
    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """(d,): the mean and the standard deviation of each numeric feature's values."""
        shares = self.counts / np.nansum(self.counts, axis=0).clip(min=1)
        means = np.nansum(shares * self.value_means, axis=0)
        squares = self._spreads**2 + (self.value_means - means) ** 2
        return means, np.sqrt(np.nansum(shares * squares, axis=0))

    @cached_property
    def shown_gaps(self) -> np.ndarray:
        """How many values are missing; NaN if that is not known, or is under the site's limit."""
        gaps, limits = self.sizes - self.counts, np.c_[[each.min_rows for each in self._first]]
        return np.where(is_small(gaps, limits), np.nan, gaps)

    def parts(self, transform: str) -> list[Part]:
        """For the cohort's table. Means under square roots are of no use there, but for flags."""
        means = np.where(self.is_known & (self.is_flag | (transform != "sqrt")), self.mean, np.nan)
        means = np.where(np.isnan(self.counts), means, self.value_means)
        return [*map(Part, self.names, self.rows, means, self.shown_gaps)]
