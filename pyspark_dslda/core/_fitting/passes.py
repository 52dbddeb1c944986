"""The passes of the first round, the second round, and scoring the folds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from pyspark_dslda.core._adaptive.second_round import REFIT_ROWS, refit_all
from pyspark_dslda.core._adaptive.shard import shard_estimate
from pyspark_dslda.core._algorithm.driver import Recipe
from pyspark_dslda.core._algorithm.local import LocalEstimate
from pyspark_dslda.core._algorithm.refine import Refit
from pyspark_dslda.core._algorithm.rule import Rule
from pyspark_dslda.core._algorithm.shard_programs import ShardOptions
from pyspark_dslda.core._fitting.runner import Partition, Records
from pyspark_dslda.core._fitting.sharding import POOLED, Sharding, can_stand_alone, split
from pyspark_dslda.core._fitting.validation import SUMS, Scorer
from pyspark_dslda.core._moments.moments import MomentBuffer, Moments
from pyspark_dslda.core._moments.transform import Transform

Fold = int | None  # the fold that is held out, or None for a fit on all rows
SITE = "site:"  # keeps a site's name apart from other keys
_BUFFER_BYTES = 2**26
_ROWS_FOR_KURTOSIS = 500


@dataclass
class EstimatePass:
    """Algorithm 1's workers. Gives a (fold, estimate) for each shard and fold."""

    sharding: Sharding
    recipes: Sequence[Recipe]
    options: ShardOptions
    description = "moments and linear programs of each shard"

    def __post_init__(self) -> None:
        self.slow_keys = self.sharding.count or 0
        self._held_out = self.sharding.held_out if self.sharding.share_folds else range(0)
        tested = any(recipe.calibrated for recipe in self.recipes)
        untested = 0 if self.sharding.count == 1 else _ROWS_FOR_KURTOSIS
        self._sample_size = self.sharding.sample_size if tested else untested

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
                yield from ((name, each) for each in self._solve(by_fold, 1, partition.threads))
            else:
                shards[POOLED] = by_fold
        yield from _drain(shards)

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        if self.sharding.in_place and key != POOLED:
            yield from values  # `map` has solved this shard.
        else:
            by_fold: dict[int, MomentBuffer] = {}
            shards, alone = 1, self.sharding.in_place or self.sharding.count == 1
            for fold, part, shards_seen in values:
                width = next(iter(by_fold.values()), part).d
                by_fold.setdefault(fold, MomentBuffer(width, self._sample_size)).add(part)
                shards = max(shards, shards_seen)
                del part  # It may be a d x d matrix, and the next one is about to be read.
            yield from self._solve(by_fold, shards, threads, alone)

    def _solve(
        self, by_fold: dict[int, MomentBuffer], shards: int, threads: int, alone: bool = False
    ) -> Iterator[tuple[Fold, LocalEstimate]]:
        folds = self._held_out
        # The size of the cluster is unknown, so assume that this worker gets half of the shards.
        repeats = max(1, shards / 2) * (len(folds) + 1)
        options = replace(self.options, threads=threads, repeats=repeats, alone=alone)
        estimate = partial(shard_estimate, recipes=self.recipes, options=options)
        if not folds:
            yield None, estimate(by_fold.pop(0).into_moments())
            return
        for held_out in (None, *folds):
            if training := [by_fold[fold] for fold in sorted(by_fold) if fold != held_out]:
                yield held_out, estimate(MomentBuffer.total(training))


def _drain(shards: dict[str, dict[int, MomentBuffer]]) -> Records:
    """Empty `shards` into records of a fold, its rows or moments, and how many shards there are."""
    count = len(shards)
    while shards:
        name, by_fold = shards.popitem()
        for fold, buffer in by_fold.items():
            yield from ((name, (fold, part, count)) for part in buffer.parts())


@dataclass
class Shortlist:
    """Candidate features, the rows to sum their moments over, and the refits to make of them."""

    fold: Fold
    excluded: frozenset[str]  # shards
    features: np.ndarray
    refits: set[Refit]


@dataclass
class RefitPass:
    """The second round. Gives, under each shortlist's number, the coefficients of its refits.

    Where rows stay at their sites it gives the moments alone, and the driver refits.
    """

    sharding: Sharding
    shortlists: Sequence[Shortlist]
    d: int
    description = "second round on the candidate features"

    def __post_init__(self) -> None:
        self.slow_keys = len(self.shortlists)
        tested = any(refit.calibrated for each in self.shortlists for refit in each.refits)
        self._sample_size = REFIT_ROWS if tested and not self.sharding.keeps_rows_home else 0

    def map(self, partition: Partition) -> Records:
        buffers = [
            MomentBuffer(len(shortlist.features), self._sample_size)
            for shortlist in self.shortlists
        ]
        for batch in partition.batches:
            if self._sample_size:
                batch.rows.hashes()  # of whole rows, so that the sample is the same for any columns
            names, shard_of, fold_of = self.sharding.assign(batch, partition)
            for shortlist, buffer in zip(self.shortlists, buffers, strict=True):
                wanted = outside(shortlist.excluded, names)[shard_of] & (fold_of != shortlist.fold)
                if wanted.any():
                    rows = batch.rows.columns(shortlist.features)
                    buffer.add(rows if wanted.all() else rows[wanted])
        for number, buffer in enumerate(buffers):
            yield from ((str(number), part) for part in buffer.parts())

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        shortlist = self.shortlists[int(key)]
        moments = Moments(len(shortlist.features), self._sample_size)
        for part in values:
            moments.add(part)
        if self.sharding.keeps_rows_home:
            moments.multiply_out()
            yield moments
        else:
            yield refit_all(moments, shortlist.refits, self.d)


@dataclass
class ScorePass:
    """Scores each fold's rules on its held-out rows. Gives `Scorer.sums` for each fold."""

    sharding: Sharding
    excluded: Sequence[frozenset[str]]  # for each fold, the shards to leave out
    rules: Sequence[Sequence[Rule]]
    columns: Sequence[np.ndarray | None]  # for each fold, those that screening kept
    transforms: Sequence[Transform]
    classes: int
    description = "scoring the held-out rows"
    slow_keys = 0

    def map(self, partition: Partition) -> Records:
        folds = zip(self.rules, self.columns, self.transforms, strict=True)
        scorers = [Scorer(*fold, self.classes) for fold in folds]
        sums = np.zeros((len(scorers), SUMS, len(self.rules[0])))
        for batch in partition.batches:
            names, shard_of, fold_of = self.sharding.assign(batch, partition)
            for fold, scorer in enumerate(scorers):
                wanted = outside(self.excluded[fold], names)[shard_of] & (fold_of == fold)
                sums[fold] += scorer.sums(batch.rows[wanted])
        yield "sums", sums

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[np.ndarray]:
        yield reduce(np.add, values)


def outside(excluded: frozenset[str], names: list[str]) -> np.ndarray:
    return np.array([name not in excluded for name in names])
