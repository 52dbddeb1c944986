"""Whether a fit sums the covariance of all the features, or screens them first."""

from pyspark_dslda.core._fitting.gaps import GapSums
from pyspark_dslda.core._fitting.sharding import Sharding, max_shards
from pyspark_dslda.core._moments.moments import SPARSE_COST
from pyspark_dslda.core._path.shortlist import SUMMED

NARROW = 1000  # Up to this width a fit is quick whatever the rows are, and none is screened.
SCREENED_ABOVE = 15_000  # A covariance of this width takes 1.8 GB.
_WIDEST = 5000  # A worker needs 20·d² bytes, and should stay under 1 GB.
# Costs in products of two dense entries, of which a core makes some 4e10 a second.
_SCANNED_VALUE = 1000  # Arrow moves 4e7 values a second.
_SOLVE = 10  # times rank² · d, for a shard's eigendecomposition and its folds
_PILOT = 1e10  # screening's own small fit
_EXTRA_SCANS = 3


def is_worth_screening(sums: GapSums, sharding: Sharding) -> bool:
    """By the rows, the width and the non-zeros that the first scan has counted."""
    if not sums.marginals:
        return False
    rows, d = float(sums.marginals.rows.sum()), len(sums.marginals.variances)
    shards = sharding.count or max(1, min(sums.partitions, max_shards(rows, d)))

    def summing(width: int) -> float:
        return rows * min(width**2, SPARSE_COST * (sums.entries / rows) ** 2)

    whole = summing(d) + _SOLVE * shards * min(rows / shards, d) ** 2 * d
    screened = summing(min(d, SUMMED)) + _EXTRA_SCANS * _SCANNED_VALUE * sums.entries + _PILOT
    return d > _WIDEST or screened < whole
