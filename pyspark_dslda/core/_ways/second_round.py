"""Whether one round's own figures show that it falls short of a fit on the pooled rows."""

from pyspark_dslda.core._algorithm.drift import drifting
from pyspark_dslda.core._algorithm.local import HEAVY_TAILS, mean_kurtosis
from pyspark_dslda.core._ways.result import Round

_CLASS_ROWS = 100  # in a shard. With 15 to 70, real sets lost up to 17 points in one round.
_ROWS_A_FEATURE = 10  # Dense directions of fewer are too noisy for a threshold to keep the best.


def shortfall(made: Round) -> str | None:
    """Why a second round is needed, if it is."""
    average, total, count = made.average, made.shards.total, len(made.shards.estimates)
    tests = made.shards.tests(average)
    if (least := total.rows[total.classes].min() / count) < _CLASS_ROWS:
        return f"the shards are small, with {least:.0f} rows of the rarest class each"
    if not average.used.all():
        return "some shards were too small, or had one class, and gave no estimate"
    tails, drifts = (
        mean_kurtosis(made.shards.estimates),
        drifting(average.within, average.marginals),
    )
    # With no rows to test on, the path does worse than one round on large wide sites, as of text.
    # There only a plain feature's drift counts, as the variances of rare ones differ by chance.
    is_wide = made.shards.sharding.keeps_rows_home and total.size < count * total.varies.sum()
    drifts &= not is_wide or ((tails > 0) & (tails < HEAVY_TAILS))
    if average.excluded.any() or drifts.any():
        return "the features' levels or spreads differ between the shards"
    if is_wide:
        return None
    if tests.solved < 0.5 and total.size < _ROWS_A_FEATURE * count * total.varies.sum():
        return f"the shards have under {_ROWS_A_FEATURE} rows for each feature"
    if tails.max() > HEAVY_TAILS:
        return "some features have heavy tails"
    if tests.is_corrected:
        return "the scores of the shards' held-out rows are far from Gaussian"
    return None
