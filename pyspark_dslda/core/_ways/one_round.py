"""Algorithm 1 with penalties that the data choose, λ' = 0 among them."""

import math
from dataclasses import replace

from pyspark_dslda.core._algorithm.aggregate import effect_sizes, hard_threshold
from pyspark_dslda.core._algorithm.drift import with_drift
from pyspark_dslda.core._algorithm.inference import default_threshold, least_threshold
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._classifier.linear_model import fisher_model
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.alternatives import CLOSED_FORMS, PROGRAMS, offer_alternatives
from pyspark_dslda.core._ways.first_round import FirstRound, first_round
from pyspark_dslda.core._ways.paper import fit_paper
from pyspark_dslda.core._ways.result import Fit

# The programs are an alternative if this share of the rows solved them. With fewer, their average
# is mostly that of the closed forms which stood in for them.
_MIN_SOLVED = 0.75
# A closed form must win by this over √N. Near a tie the programs' coefficients are the more exact.
_PAPER_MARGIN = 5.0


def fit_one_round(view: View, settings: RoundSettings) -> Fit:
    if not settings.adaptive:  # A penalty that the user has set leaves only the linear programs.
        return fit_paper(view, settings)

    # 1. Each shard sends β̃ by the linear programs and in closed form, with tests on held-out rows.
    shards = first_round(view, offer_alternatives, [settings])

    # 2. The driver averages the alternative that the tests favour, and zeroes the entries up to t.
    best = best_alternative(shards, settings)
    average = shards.average(best)
    threshold = _own_threshold(shards, best) if settings.threshold is None else settings.threshold
    coefficients = hard_threshold(average, threshold, standardize=True)

    # 3. Fisher's rule, calibrated, and with any drift between the shards allowed for.
    model = shards.tests(best).calibrated(fisher_model(coefficients, average.basis))
    model = with_drift(model, shards.estimates, ~average.excluded, average.basis, average.marginals)
    return Fit.of_round(view, shards, settings, average, threshold, model)


def best_alternative(shards: FirstRound, settings: RoundSettings) -> RoundSettings:
    """`settings`, with the penalties whose average has the least predicted log loss."""
    usual = replace(settings, threshold_factor=1.0)
    programs, losses = replace(usual, penalties=PROGRAMS), {}
    for penalties in (PROGRAMS, *CLOSED_FORMS[: len(shards.estimates)]):
        tried, is_closed = replace(usual, penalties=penalties), penalties != PROGRAMS
        tests, average = shards.tests(tried), shards.average(tried)
        if not tests.shards or (is_closed and tests.solved > 0.5):
            # The shards were too small or too large for the closed form.
            return replace(settings, penalties=programs.penalties)
        if is_closed or tests.solved >= _MIN_SOLVED:
            coefficients = hard_threshold(average, _own_threshold(shards, tried), standardize=True)
            margin = 0 if is_closed else _PAPER_MARGIN / math.sqrt(max(average.marginals.size, 1e4))
            losses[penalties] = tests.log_loss(fisher_model(coefficients, average.basis)) - margin
    return replace(settings, penalties=min(losses, key=losses.__getitem__))


def _own_threshold(shards: FirstRound, settings: RoundSettings) -> float:
    """For a closed form, it comes from the thresholds that the shards chose on held-out rows."""
    average, factor = shards.average(settings), settings.threshold_factor
    if settings.penalties == PROGRAMS:
        return factor * default_threshold(average, standardize=True)
    sizes = effect_sizes(average.coefficients, average.basis) * average.basis.scales()
    return max(factor * shards.tests(settings).threshold, least_threshold(sizes, average.basis))
