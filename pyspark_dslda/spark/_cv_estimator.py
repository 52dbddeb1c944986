"""The self-tuning estimator."""

from pyspark_dslda._settings.settings import FOLDS
from pyspark_dslda.spark._estimator import SparseLDAEstimator
from pyspark_dslda.spark._params import TUNING, keyword_constructor, with_params, with_setters


@keyword_constructor
@with_setters(TUNING)
@with_params(TUNING)
class DistributedSparseLDACV(SparseLDAEstimator):
    """`DistributedSparseLDA`, with the Params that are left unset picked by cross-validation.

    On the path it picks the size and the ridge, in the same scan. In the paper's way it picks λ, λ'
    and t. With `featureTransform="auto"` it picks the transform. The summary holds the scores.

    >>> from pyspark_dslda.datasets import simulate
    >>> summary = DistributedSparseLDACV().fit(simulate(spark, 2000, 20)).summary
    >>> summary.cvError < 0.2, "refineRidge" in summary.chosenParams
    (True, True)
    """

    def getNumFolds(self) -> int:
        """Unset, it is 5, unless a few groups are each a fold."""
        return self._optional("numFolds") or FOLDS
