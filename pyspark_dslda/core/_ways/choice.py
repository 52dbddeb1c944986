"""Which penalties a shard tries, and the driver's choice among their averages."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pyspark_dslda.core._algorithm.aggregate import hard_threshold
from pyspark_dslda.core._algorithm.inference import default_threshold, least_threshold
from pyspark_dslda.core._algorithm.local import (
    CLOSED_FORMS,
    PROGRAMS,
    Direction,
    Penalties,
    effect_sizes,
)
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._algorithm.shard_programs import DIAGONAL_LAM, FEW_FEATURES
from pyspark_dslda.core._classifier.held_out import SizePenalty
from pyspark_dslda.core._classifier.linear_model import fisher_model
from pyspark_dslda.core._ways.first_round import FirstRound

# The programs are an alternative if this share of the rows solved them. With fewer, their average
# is mostly that of the closed forms which were sent in their place.
_MIN_SOLVED = 0.75
# Others must beat the paper's rates by this over √N, as near a tie those are the more exact.
_MARGIN = 5.0
_PAST_THE_BEST = 1.03  # λ falls until a shard's held-out loss is this many times its best.
_SLIGHT_LAM = 0.1  # Debiasing leaves this share, λ', of the bias that λ makes.


def is_worth_trying(first: Direction) -> bool:
    """Whether to solve for other penalties. A sparse Θ at a slight λ' is what the paper assumes."""
    return bool(first.held_out) and (
        first.lams[1] > _SLIGHT_LAM or len(first.precisions) <= FEW_FEATURES
    )


def until_worse(directions: Iterable[Direction]) -> list[Direction]:
    """Up to one whose held-out loss is past the best, as an average bears more noise."""
    tried, best = [], math.inf
    for direction in directions:
        assert direction.held_out
        tried.append(direction)
        if direction.held_out.loss > _PAST_THE_BEST * (best := min(best, direction.held_out.loss)):
            break
    return tried


def best_penalties(shards: FirstRound, settings: RoundSettings) -> RoundSettings:
    """`settings`, with the penalties whose average has the least predicted log loss."""
    penalty = SizePenalty(shards.total.size, len(shards.total.variances))

    def loss(penalties: Penalties) -> float:
        tried = replace(settings, penalties=penalties, threshold_factor=1.0)
        average = shards.average(tried)
        kept = hard_threshold(average, own_threshold(shards, tried), standardize=True)
        is_usual = penalties == PROGRAMS or (
            penalties == settings.penalties and average.lams[1] < DIAGONAL_LAM
        )
        margin = is_usual * _MARGIN / math.sqrt(max(shards.total.size, 1e4))
        margin /= len(shards.total.classes) - 1  # as the predicted losses differ less
        model, tests = fisher_model(kept, average.basis), shards.tests(average)
        if settings.chooses:  # A lower λ must pay for its longer list, as on the path.
            margin -= penalty.of(np.array(len(model.features))) / tests.own_loss
        return tests.log_loss(model) - margin

    offered = _offered(shards, settings)
    return replace(settings, penalties=min(offered, key=loss) if offered[1:] else offered[0])


def own_threshold(shards: FirstRound, settings: RoundSettings) -> float:
    """For a closed form, it comes from the thresholds that the shards chose on held-out rows."""
    average, factor = shards.average(settings), settings.threshold_factor
    if settings.penalties not in CLOSED_FORMS:
        return factor * default_threshold(average, settings.standardize)
    sizes = effect_sizes(average.coefficients, average.basis) * average.basis.scales()
    return max(factor * shards.tests(average).threshold, least_threshold(sizes, average.basis))


def _offered(shards: FirstRound, settings: RoundSettings) -> list[Penalties]:
    """Those that every shard has sent, and some have tested."""
    if settings.adaptive:
        programs, closed = (
            shards.tests(shards.average(replace(settings, penalties=each)))
            for each in (PROGRAMS, CLOSED_FORMS[0])
        )
        if not programs.shards or closed.solved > 0.5:  # too small or too large for a closed form
            return [PROGRAMS]
        forms = CLOSED_FORMS[: len(shards.estimates)]
        return [*[PROGRAMS] * bool(programs.solved >= _MIN_SOLVED), *forms]
    if not (settings.chooses and shards.tests(shards.average(settings)).shards):
        return [settings.penalties]
    offered, fresh = [settings.penalties, *settings.penalties.alternatives()], {settings.penalties}
    for sent in (each.directions for each in shards.estimates if each.directions):
        offered = [each for each in offered if each in sent]
        # A shard repeats its last direction for the penalties that it did not try.
        fresh.update(after for one, after in pairwise(offered) if sent[after] is not sent[one])
    return [each for each in offered if each in fresh]
