"""The round in which each shard makes an estimate of its own rows, and sends O(d) numbers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from pyspark_dslda.core._adaptive.pooled_tests import PooledTests
from pyspark_dslda.core._adaptive.shard import Shard
from pyspark_dslda.core._algorithm.aggregate import Consensus, aggregate
from pyspark_dslda.core._algorithm.local import Direction, LocalEstimate, Penalties
from pyspark_dslda.core._algorithm.settings import RoundSettings
from pyspark_dslda.core._algorithm.shard_programs import ShardOptions
from pyspark_dslda.core._errors import TOO_FEW_TO_HOLD_OUT, Refusal
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.moments import MomentBuffer
from pyspark_dslda.core._moments.outliers import fences_of
from pyspark_dslda.core._moments.sample import kurtosis
from pyspark_dslda.core._scans.runner import Partition, Pass, Records
from pyspark_dslda.core._scans.sharding import POOLED, SITE, Sharding, better_sharding, split
from pyspark_dslda.core._scans.spool import Spool
from pyspark_dslda.core._scans.view import View
from pyspark_dslda.core._ways.swaps import SiteMeans

# A task that holds more of several shards' sums and samples sends them on. A sample fills before it
# stops growing, so with too little room nearly all the rows would be sent.
_BUFFER_BYTES = 2**28
_ROUGH_ROWS = 500  # are enough for a pilot, and for the kurtosis, which only sets a warning's bar
_JUDGED_SITES = range(3, 101)  # Two have no majority, and the test for swaps holds all in memory.

#: What a shard makes of its moments, for each of some settings.
Worker = Callable[[Shard, Sequence[RoundSettings]], dict[Penalties, Direction]]


@dataclass
class FirstRound:
    """What the shards sent for a `grid` of settings, which share their averages."""

    sharding: Sharding
    grid: Sequence[RoundSettings]
    estimates: Spool  # of `LocalEstimate`s, by shard
    total: Marginals
    excluded: frozenset[str] = frozenset()  # since they sent it
    seeks_swaps: bool = False

    def __post_init__(self) -> None:
        self._average = cache(partial(_average, self.estimates, self.excluded, self.seeks_swaps))
        self.tests = cache(partial(PooledTests, self.estimates))  # of an average

    def average(self, settings: RoundSettings) -> Consensus:
        return self._average(settings.penalties, settings.robust, settings.weighted)


def _average(
    estimates: Spool,
    excluded: frozenset[str],
    seeks_swaps: bool,
    penalties: Penalties,
    robust: bool,
    weighted: bool,
) -> Consensus:
    suspects = [at for at, name in enumerate(estimates.names) if name in excluded]
    if robust and seeks_swaps:  # Where sites differ a lot, a swapped one lies no further off.
        suspects += [site for _, _, site, *_ in SiteMeans.of(estimates, penalties).swaps()]
    return aggregate(estimates, penalties, robust, weighted, suspects)


def first_round(view: View, worker: Worker, grid: Sequence[RoundSettings]) -> FirstRound:
    """One scan, and another only if that one shows that the shards were badly dealt.

    It takes none if an earlier round on this view had these settings in its grid.
    """
    if (earlier := view.memo.get((FirstRound, view.key))) and set(grid) <= set(earlier.grid):
        return replace(earlier, excluded=view.excluded) if view.excluded else earlier
    while True:
        first = _gather(view, EstimatePass(view.sharding, worker, grid))
        shards = (estimate.marginals for estimate in first.estimates)
        better = better_sharding(view.sharding, view.scans[-1], shards, first.total)
        if better == view.sharding or view.without is not None:  # A fold keeps its fit's shards.
            remember(view, first)
            return first
        view = replace(view, sharding=better)


def remember(view: View, first: FirstRound) -> None:
    view.memo[FirstRound, view.key] = first


def _gather(view: View, job: "EstimatePass") -> FirstRound:
    estimates = Spool()
    for key, estimate in view.run(job):
        estimates.put(key.removeprefix(SITE), estimate)
    view.check_classes()
    if view.without is not None and not any(estimate.directions for estimate in estimates):
        raise Refusal(TOO_FEW_TO_HOLD_OUT)
    # Numbers first and by value, then names.
    estimates.names.sort(key=lambda name: (len(name) if name.isdigit() else 2**31, name))
    total = Marginals.total(estimate.marginals for estimate in estimates)
    seeks = view.sharding.by_site and len(estimates) in _JUDGED_SITES and not view.terms.is_old
    return FirstRound(view.sharding, job.grid, estimates, total, seeks_swaps=seeks)


@dataclass
class EstimatePass(Pass):
    """Gives each shard's `LocalEstimate`."""

    sharding: Sharding
    worker: Worker = field(compare=False)  # Workers agree on any grid that both can serve.
    grid: Sequence[RoundSettings]
    description = "moments and linear programs of each shard"

    def __post_init__(self) -> None:
        self.slow_keys = self.sharding.count or 0
        self._is_tested = any(each.calibrated for each in self.grid)
        self._jobs = len({each.penalties.clime for each in self.grid})
        is_rough = not self._is_tested or self.grid[0].is_pilot
        self._sample_size = _ROUGH_ROWS if is_rough else self.sharding.sample_size

    def map(self, partition: Partition) -> Records:
        """Solve the shards that lie in this partition, and send the others their part of it."""
        sharding, shards, is_intact = self.sharding, dict[str, MomentBuffer](), True
        for batch in partition.batches:
            names, shard_of, _ = sharding.assign(batch, partition)
            for shard, rows in split(batch.rows, shard_of):
                name = SITE * sharding.by_site + names[shard]
                shards.setdefault(name, MomentBuffer(rows.d, self._sample_size)).add(rows)
            if len(shards) > 1 and sum(each.nbytes for each in shards.values()) > _BUFFER_BYTES:
                is_intact = False
                yield from _drain(shards)
        count = len(shards)
        for name in [*shards]:
            if is_intact and sharding.is_whole(name, partition, shards[name].d):
                yield name, self._estimate(shards.pop(name), partition.threads, count)
            elif sharding.in_place:
                shards[POOLED] = shards.pop(name)
        yield from _drain(shards)

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[LocalEstimate]:
        buffer, shards = None, 1
        for value in values:
            if isinstance(value, LocalEstimate):  # `map` has solved this shard.
                yield value
                return
            part, shards_seen = value
            buffer, shards = (
                buffer or MomentBuffer(part.d, self._sample_size),
                max(shards, shards_seen),
            )
            buffer.add(part)
            del part, value  # It may be a d x d matrix, and the next one is about to be read.
        assert buffer
        # The size of the cluster is unknown, so assume that this worker gets half the shards.
        yield self._estimate(buffer, threads, repeats=max(1, shards / 2))

    def _estimate(self, buffer: MomentBuffer, threads: int, repeats: float) -> LocalEstimate:
        common = self.grid[0]
        sigma, marginals, sample = buffer.into_shard(common.standardize)
        assert sample
        tails = kurtosis(sample.rows()[0], marginals)
        if self.sharding.keeps_rows_home:
            tails = 3 * 2 ** np.log2(tails / 3).round()  # The exact one would show a large value.
        if len(marginals.classes) < 2:
            return LocalEstimate(marginals, kurtosis=tails)
        options = ShardOptions(common.standardize, common.solver, threads, repeats * self._jobs)
        shard = Shard(sigma, marginals, options, sample if self._is_tested else None)
        wants_fences = any(each.finds_outliers for each in self.grid)
        fences = fences_of(sample.rows()[0], marginals) if wants_fences else None
        return LocalEstimate(marginals, self.worker(shard, self.grid), tails, fences or None)


def _drain(shards: dict[str, MomentBuffer]) -> Records:
    """Empty `shards` into records of rows or moments, with how many shards there are."""
    count = len(shards)
    while shards:
        name, buffer = shards.popitem()
        yield from ((name, (part, count)) for part in buffer.parts())
