"""The error bars of the debiased estimate, before any selection, and whether they hold."""

from typing import Any

import numpy as np

from pyspark_dslda._inference.contrasts import reported_contrasts
from pyspark_dslda.core._algorithm.aggregate import Consensus
from pyspark_dslda.core._algorithm.inference import p_values, precisions
from pyspark_dslda.core._algorithm.shard_programs import CLIME_RATE, DANTZIG_RATE

# Set by simulation: docs/accuracy.md has the coverage on either side.
_TOLERABLE_BIAS = 0.9
_MIN_CLASS_ROWS = 30


def error_bars(consensus: Consensus) -> dict[str, Any]:
    contrasts = reported_contrasts(len(consensus.coefficients))
    errors = standard_errors(consensus, contrasts)
    return {
        "debiased": (contrasts @ consensus.coefficients).tolist(),
        "stdError": np.where(np.isfinite(errors), errors, None).tolist(),  # type: ignore[call-overload]
        "jointPValue": p_values(consensus).tolist(),
    }


def standard_errors(consensus: Consensus, contrasts: np.ndarray) -> np.ndarray:
    """Of `contrasts @ consensus.coefficients`; infinite for a constant feature."""
    factors = np.diag(contrasts @ consensus.class_covariance @ contrasts.T)
    own = (contrasts @ consensus.coefficients) ** 2 / consensus.marginals.size
    return np.sqrt(np.outer(np.where(factors > 0, factors, np.inf), precisions(consensus)) + own)


def doubt_about_intervals(consensus: Consensus, standardize: bool) -> str | None:
    """Why the intervals cannot be trusted, if they cannot.

    The bias left after (3.4) is of the order of λλ', at best log d / n, and averaging does not
    shrink it as it does the standard error, of the order of 1/√N: see (4.2).
    """
    marginals, shards = consensus.basis, consensus.used.sum()
    dantzig, clime = consensus.penalties.dantzig, consensus.penalties.clime
    rate = CLIME_RATE.at(len(marginals.variances), marginals.size / shards)
    if clime and clime.may_rise and consensus.lams[1] > 1.01 * rate:
        return "λ' rose above its rate, and debiases too little"
    if dantzig.may_rise and dantzig != DANTZIG_RATE:
        return "held-out rows chose λ, which they do not allow for"
    lam = consensus.lams[0] / (1 if standardize else np.median(marginals.scales()))
    unavoidable = 2 * np.log(len(marginals.variances)) * shards / marginals.size
    bias = max(lam * consensus.lams[1], unavoidable) * np.sqrt(marginals.size)
    if bias > _TOLERABLE_BIAS and unavoidable * np.sqrt(marginals.size) <= _TOLERABLE_BIAS:
        return "the penalties are large enough to bias them"
    if bias > _TOLERABLE_BIAS or marginals.rows[marginals.classes].min() < _MIN_CLASS_ROWS * shards:
        return "the shards are too small"
    # A ridge ρ moves β by about ρΘβ.
    steepest = (precisions(consensus) * marginals.scales() ** 2)[marginals.varies].max(initial=0.0)
    if consensus.lams[2] * steepest * np.sqrt(marginals.size) > _TOLERABLE_BIAS:
        return "the data chose a ridge, which biases them"
    if consensus.excluded.any():
        return "outlying shards pull the median their way"
    return None
