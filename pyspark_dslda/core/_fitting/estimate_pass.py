"""The pass of the first round."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyspark_dslda.core._adaptive.chooser import Chooser
from pyspark_dslda.core._adaptive.shard import shard_estimate
from pyspark_dslda.core._algorithm.recipe import Recipe
from pyspark_dslda.core._algorithm.shard_programs import ShardOptions
from pyspark_dslda.core._fitting.runner import Partition, Records
from pyspark_dslda.core._fitting.sharding import POOLED, SITE, Sharding, can_stand_alone, split
from pyspark_dslda.core._moments.moments import MomentBuffer, Moments
from pyspark_dslda.core._moments.products import block
from pyspark_dslda.core._path.folds import Pool
from pyspark_dslda.core._path.selection import Selection, select
from pyspark_dslda.core._path.shortlist import Shortlist, shortlist

Fold = int | None  # the fold that is held out, or None for a fit on all rows
_BUFFER_BYTES = 2**26  # A task that holds more of several shards' sums sends them on.
_ROUGH_ROWS = 500  # are enough for a pilot, and for the kurtosis, which only sets a warning's bar


@dataclass
class _Pools:
    """What the path needs of a shard, by recipe, should that prove to be the only one."""

    by_recipe: dict[Recipe, tuple[Pool, Shortlist]]

    def selections(self, seed: int) -> dict[Recipe, Selection]:
        pools = self.by_recipe.items()
        return {each: select([pool], listed, seed, tuned=False) for each, (pool, listed) in pools}


@dataclass
class EstimatePass:
    """Algorithm 1's workers. Gives a (fold, estimate) for each shard and fold.

    If the rows are one shard, it also gives a dictionary of the `Selection`s of `paths`, which
    saves those recipes a second scan.
    """

    sharding: Sharding
    recipes: Sequence[Recipe]
    options: ShardOptions
    paths: Sequence[Recipe] = ()
    description = "moments and linear programs of each shard"

    def __post_init__(self) -> None:
        self.slow_keys = self.sharding.count or 0
        self._held_out = self.sharding.held_out if self.sharding.share_folds else range(0)
        tested = self.paths or any(recipe.calibrated for recipe in self.recipes)
        untested = 0 if self.sharding.count == 1 else _ROUGH_ROWS
        self._sample_size = self.sharding.sample_size if tested else untested
        if self.options.is_pilot:
            self._sample_size = _ROUGH_ROWS

    def map(self, partition: Partition) -> Records:
        """Solve a partition that is a whole shard, or else send each shard its part of the rows."""
        folds, rows_seen = len(self._held_out) or 1, 0
        shards: dict[str, dict[int, MomentBuffer]] = {}
        for batch in partition.batches:
            names, shard_of, fold_of = self.sharding.assign(batch, partition)
            for cell, rows in split(batch.rows, shard_of * folds + fold_of % folds):
                by_fold = shards.setdefault(SITE * self.sharding.by_site + names[cell // folds], {})
                by_fold.setdefault(cell % folds, MomentBuffer(rows.d, self._sample_size)).add(rows)
            rows_seen += len(batch.rows)
            held = sum(buffer.nbytes for by_fold in shards.values() for buffer in by_fold.values())
            if len(shards) > 1 and held > _BUFFER_BYTES:
                yield from _drain(shards)

        if self.sharding.in_place and shards:
            name, by_fold = shards.popitem()
            if can_stand_alone(rows_seen, next(iter(by_fold.values())).d, partition.index):
                # A task cannot know if it is the only one, so each tells the reducer of the small
                # partitions that it is there. The first also sends what the path would need.
                options = replace(self.options, threads=partition.threads)
                estimates, pools = self._solve(by_fold, options, with_pools=partition.index == 0)
                yield from ((name, each) for each in estimates)
                if self.paths:
                    yield POOLED, pools
            else:
                shards[POOLED] = by_fold
        yield from _drain(shards)

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        if self.sharding.in_place and key != POOLED:
            yield from values  # `map` has solved this shard.
            return
        by_fold: dict[int, MomentBuffer] = {}
        shards, all_pools = 1, []
        for value in values:
            if isinstance(value, _Pools):
                all_pools.append(value)
                continue
            fold, part, shards_seen = value
            width = next(iter(by_fold.values()), part).d
            by_fold.setdefault(fold, MomentBuffer(width, self._sample_size)).add(part)
            shards = max(shards, shards_seen)
            del part, value  # It may be a d x d matrix, and the next one is about to be read.
        if by_fold:
            # The size of the cluster is unknown, so assume that this worker gets half the shards.
            alone = self.sharding.in_place or self.sharding.count == 1
            options = replace(
                self.options, threads=threads, repeats=max(1, shards / 2), alone=alone
            )
            estimates, pools = self._solve(by_fold, options, with_pools=not all_pools)
            all_pools.append(pools)
            yield from estimates
        if len(all_pools) == 1 and self.paths:
            yield all_pools[0].selections(self.sharding.seed)

    def _solve(
        self, by_fold: dict[int, MomentBuffer], options: ShardOptions, with_pools: bool
    ) -> tuple[list[tuple[Fold, Any]], _Pools]:
        """The shard's estimate on all its rows, and without each fold that is held out."""
        options = replace(options, repeats=options.repeats * (len(self._held_out) + 1))
        estimates, pools = [], _Pools({})
        for held_out, moments in self._training(by_fold):
            marginals, sample = moments.marginals, moments.sample
            sigma = moments.into_scaled(options.standardize)
            estimate = shard_estimate(sigma, marginals, sample, self.recipes, options)
            estimates.append((held_out, estimate))
            for recipe in self.paths if with_pools and estimate.directions else ():
                listed = shortlist(
                    Chooser([estimate]).fit(recipe), marginals, np.arange(len(sigma))
                )
                if sample and len(at := listed.features):
                    scales = marginals.scales(options.standardize)[at]
                    covariance = block(sigma, at) * scales * scales[:, None]
                    pool = Pool(marginals.columns(at), covariance, sample.columns(at))
                    pools.by_recipe[recipe] = pool, listed
            del sigma  # before the next fold's is summed
        return estimates, pools

    def _training(self, by_fold: dict[int, MomentBuffer]) -> Iterator[tuple[Fold, Moments]]:
        if not self._held_out:
            yield None, by_fold.pop(0).into_moments()
            return
        for held_out in (None, *self._held_out):
            if training := [by_fold[fold] for fold in sorted(by_fold) if fold != held_out]:
                yield held_out, MomentBuffer.total(training)


def _drain(shards: dict[str, dict[int, MomentBuffer]]) -> Records:
    """Empty `shards` into records of a fold, its rows or moments, and how many shards there are."""
    count = len(shards)
    while shards:
        name, by_fold = shards.popitem()
        for fold, buffer in by_fold.items():
            yield from ((name, (fold, part, count)) for part in buffer.parts())
