"""Which shard, and which fold, a row belongs to, and whether given shards will do."""

import math
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np

from pyspark_dslda._messages import Message
from pyspark_dslda._settings.settings import FOLDS, PERIODS, Settings
from pyspark_dslda._settings.ways import choose_way
from pyspark_dslda.core._errors import TOO_FEW_TO_HOLD_OUT, Refusal
from pyspark_dslda.core._moments.hashing import hash_rows, mix
from pyspark_dslda.core._moments.marginals import Marginals
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.runner import Batch, Census, Partition

POOLED = "small partitions"
SITE = "site:"  # keeps a site's name apart from other keys
_MAX_COPIES = 10  # of the average row; fewer leave the shards' sizes about even
_ASSUMED_SPARSITY = 5  # the max(s, s') of Corollary 4.8, which no one knows
_MIN_CLASS_ROWS = 10  # in a shard, for its class means to be of use
_TOLERATED_SHARE = 0.01  # of a variance between shards, or of the rows in thin ones
_SITES_APART, _GROUPS_APART = 100, 10  # Up to so many, each is left out in turn.
_ENTRIES_PER_SHARD = 2**26  # a second or so of summing


@dataclass(frozen=True)
class Groups:
    """How to deal groups to folds; after `groups.deal_groups`, also how they were dealt."""

    least: int  # Fewer groups are refused.
    apart_up_to: int  # If there are no more than this, each is a fold of its own.
    are_sites: bool = False  # No column names groups. The sites serve, if they are enough.
    folds: dict[int, int] = field(default_factory=dict, hash=False)  # by code; else by its hash
    names: tuple[str, ...] = ()  # of the folds, if each is one group

    def of(self, batch: Batch) -> Batch:
        """With its rows' groups."""
        return replace(batch, groups=batch.sites) if self.are_sites else batch


@dataclass(frozen=True)
class Sharding:
    """Shards are the sites, or `count` random ones, or if neither the partitions as they lie.

    A row's random draw is a hash of its features. So it does not depend on the order or the
    partitioning of the rows, a retried task repeats it, and copies of a row share a fold.
    But where dealing would move much, the shards are made of the input's `partitions`, laid end to
    end and cut in `count` equal parts. Only a partition that holds a cut is then dealt.
    """

    seed: int
    by_site: bool = False
    count: int | None = None
    folds: int = 1
    own_folds: bool = False  # A column gives them.
    keeps_rows_home: bool = False  # No row leaves its site, so sites with files get this fit too.
    shards_by_copy: bool = False  # Each copy of a row has its own draw, as rows repeat heavily.
    folds_by_copy: bool = False  # The same for folds, where repeats are not copies of one case.
    groups: Groups | None = None
    in_time: bool = False  # Its own folds are periods, of which the first is only fitted on.
    partitions: int = 1  # With 1, the whole input is dealt as if it were one.

    @property
    def in_place(self) -> bool:
        return not self.by_site and self.count is None

    @property
    def is_random(self) -> bool:
        return (self.count or 1) > 1 or self.folds > 1

    @property
    def fold_names(self) -> tuple[str, ...]:
        return self.groups.names if self.groups else ()

    @property
    def sample_size(self) -> int:
        """The rows that a shard keeps to test on. Many shards together have enough with fewer."""
        return 2000 if self.by_site else max(500, 4000 // (self.count or 1))

    def assign(
        self, batch: Batch, partition: Partition
    ) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The names of some shards, each row's index into them, and each row's fold."""
        shards = folds = np.zeros(len(batch.rows), dtype=np.int64)
        count = self.count or 1
        if self.is_random:
            draws = self._draws(batch.rows.hashes())
            cells = batch.rows.labels % 2 * 1024 + (draws >> 53)
            partition.census.buckets += np.bincount(cells, minlength=2048).reshape(2, -1)
            by_copy = self.shards_by_copy or self.folds_by_copy
            places = self._draws(_copy_keys(batch, partition)) if by_copy else draws
            shards = self._shards((places if self.shards_by_copy else draws) % count, partition)
            folds = (places if self.folds_by_copy else draws) // count % self.folds
        if self.groups and (codes := self.groups.of(batch).rows.groups) is not None:
            folds = self._draws(codes) % self.folds
            if dealt := self.groups.folds:
                folds = np.fromiter(map(dealt.get, codes.tolist(), folds.tolist()), np.int64)
        if batch.folds is not None:
            if len(wrong := batch.folds[~np.isin(batch.folds, range(self.folds))]):
                raise Refusal(
                    Message(
                        "{@foldCol} must hold whole numbers from 0 to {last}; found "
                        "{found:g}. Correct it, or set {@numFolds}.",
                        last=self.folds - 1,
                        found=wrong[0],
                    )
                )
            folds = batch.folds.astype(np.int64)
        if self.by_site and batch.sites is not None:
            # Hashing the names is far quicker than sorting them.
            sites = {name: code for code, name in enumerate(dict.fromkeys(batch.sites))}
            return list(map(str, sites)), np.fromiter(map(sites.get, batch.sites), np.int64), folds
        if self.in_place:
            return [str(partition.index)], shards, folds
        return [str(shard) for shard in range(count)], shards, folds

    def is_whole(self, shard: str, partition: Partition, d: int) -> bool:
        """Whether this partition, once read, is known to have held all of the shard's rows."""
        if self.in_place:
            # A task does not know m, only that m > index. The bar rises with the index in such a
            # way that the partitions that pass meet Corollary 4.8 together.
            rows, shards = partition.census.class_rows.total(), max(partition.index + 1, 4)
            return rows >= 2 * _ASSUMED_SPARSITY**2 * shards * math.log(max(d, 2))
        if self.partitions == 1 or not self.count:
            return False
        parts = self._shards(np.arange(self.count), partition)
        return bool(np.sum(parts == int(shard)) == self.partitions)

    def _shards(self, parts: np.ndarray, partition: Partition) -> np.ndarray:
        """Each partition has `count` equal parts, and each shard takes `partitions` of them."""
        # Neighbouring partitions are the likeliest to be alike, so they are shuffled first.
        place = np.argsort(self._draws(np.arange(self.partitions, dtype=np.uint64)))
        return (place[partition.index % self.partitions] * (self.count or 1) + parts) // len(place)

    def outside(self, excluded: frozenset[str], partition: Partition) -> Iterator[Batch]:
        """The rows of the other shards."""
        for batch in partition.batches:
            if excluded:
                names, shard_of, _ = self.assign(batch, partition)
                batch = batch[np.array([name not in excluded for name in names])[shard_of]]
            if len(batch.rows):
                yield batch

    def check_folds(self, classes: dict[int, np.ndarray]) -> None:
        """`classes` are those of each fold that has rows."""
        if (
            self.own_folds
            and not self.in_time
            and (empty := sorted(set(range(self.folds)) - set(classes)))
        ):
            text = "{@foldCol} has no rows in fold {fold}. Lower {@numFolds}."
            raise Refusal(Message(text, fold=empty[0]))
        for held_out in classes if self.folds > 1 else ():
            if len(set().union(*(own for fold, own in classes.items() if fold != held_out))) < 2:
                raise Refusal(
                    Message(
                        "With some groups held out, only one class is left. Each class needs "
                        "rows in two groups or more: name another {@groupCol}."
                    )
                    if self.groups
                    else TOO_FEW_TO_HOLD_OUT
                )

    def _draws(self, keys: np.ndarray) -> np.ndarray:
        seeded = mix(keys ^ mix(np.array([self.seed % 2**64], np.uint64)))
        return (seeded >> np.uint64(1)).astype(np.int64)


def sharding_of(settings: Settings) -> Sharding:
    is_path, by_site = choose_way(settings) == "path", bool(settings.siteCol)
    count, groups = settings.numPartitions, None
    if settings.method == "centralized":
        count, by_site = 1, False
    elif is_path and not (count or by_site or settings.aggregation):
        count = 1  # So the partitions have no say in the model.
    if settings.timeCol:
        folds = 1 + (settings.numFolds or PERIODS)
        return Sharding(settings.seed, by_site, count, folds, own_folds=True, in_time=True)
    if settings.groupCol and (is_path or settings.tune):
        groups = Groups(settings.numFolds or 3, apart_up_to=settings.numFolds or _GROUPS_APART)
        if settings.groupCol == settings.siteCol:
            groups = Groups(2, apart_up_to=settings.numFolds or _SITES_APART)
    elif by_site and settings.tune and not (settings.foldCol or settings.numFolds):
        groups = Groups(3, apart_up_to=FOLDS, are_sites=True)
    # Where nothing else says what its folds are, the path deals them from its sample.
    has_folds = (
        settings.foldCol or (settings.tune and not is_path) or (groups and not groups.are_sites)
    )
    return Sharding(
        settings.seed,
        by_site,
        count,
        folds=(settings.numFolds or FOLDS) if has_folds else 1,
        own_folds=bool(settings.foldCol),
        keeps_rows_home=by_site and not (settings.tune or groups),
        groups=groups,
    )


@runtime_checkable
class Distributed(Protocol):
    """A runner whose rows are costly to move."""

    def whole_partitions(self, shards: int) -> int:
        """The number of its partitions, if so many random shards are best made of them; else 1."""


def on_partitions(sharding: Sharding, runner: object) -> Sharding:
    if sharding.count and sharding.count > 1 and isinstance(runner, Distributed):
        return replace(sharding, partitions=runner.whole_partitions(sharding.count))
    return sharding


def better_sharding(
    sharding: Sharding, census: Census, shards: Iterable[Marginals], total: Marginals
) -> Sharding:
    """`sharding` itself, unless its scan has met sorted input, or rows that repeat heavily."""
    if _has_many_copies(census):
        sharding = replace(
            sharding,
            shards_by_copy=(sharding.count or 1) > 1,
            folds_by_copy=sharding.folds > 1 and _has_few_patterns(census),
        )
    if (sharding.in_place or sharding.partitions > 1) and not _are_alike(sharding, shards, total):
        sharding = replace(sharding, count=sharding.count or _shard_count(total), partitions=1)
    return sharding


def _copy_keys(batch: Batch, partition: Partition) -> np.ndarray:
    """A key for "the third copy of this row in this partition".

    A retried task may get its rows in another order, but makes the same keys of them.
    """
    if batch.copy_keys is None:
        rows = batch.rows
        sites = None if batch.sites is None else [zlib.crc32(s.encode()) for s in batch.sites]
        rest = [
            part for part in (rows.labels, rows.weights, batch.folds, sites) if part is not None
        ]
        kinds = mix(rows.hashes()) ^ hash_rows(np.column_stack(rest).astype(float))
        numbers = np.full(len(rows), partition.index << 40, dtype=np.uint64)
        counts = []
        for kind in kinds.tolist():
            partition.copies[kind] += 1
            counts.append(partition.copies[kind])
        batch.copy_keys = kinds ^ mix(numbers + np.array(counts, dtype=np.uint64))
    return batch.copy_keys


def _shard_count(total: Marginals) -> int:
    """The m for rows dealt at random: as few as keep each shard's work moderate."""
    rows, d = int(total.rows.sum()), len(total.variances)
    rarest = total.rows[total.classes].min() / (5 * _MIN_CLASS_ROWS)
    lossless = math.sqrt(rows / math.log(max(d, 2))) / _ASSUMED_SPARSITY  # by Corollary 4.8
    return max(1, int(min(rows * d / _ENTRIES_PER_SHARD, lossless, rarest)))


def _are_alike(sharding: Sharding, shards: Iterable[Marginals], total: Marginals) -> bool:
    """Whether the shards could be random samples, and not slices of sorted data."""
    classes, d = total.classes, len(total.variances)
    sizes, within, imbalance, thin = [], np.zeros(d), 0.0, 0.0
    for own in (each.padded(len(total.rows)) for each in shards):
        sizes.append(share := own.weights.sum() / total.weights.sum())
        within += share * own.variances
        imbalance += share * np.sum(
            (own.shares - total.shares)[classes] ** 2 / total.shares[classes]
        )
        thin += share * (own.rows[classes].min() < _MIN_CLASS_ROWS)
    varying = total.variances > 0
    between = (1 - within[varying] / total.variances[varying]).max(initial=0.0)
    chance = 3 * (len(sizes) * len(classes) + 4 * math.log(d)) / total.size
    excess = max(between, imbalance) - chance
    if sharding.count:  # Random shards were asked for, so only chance may tell them apart.
        return excess <= 0 and len(sizes) == sharding.count and min(sizes) * len(sizes) > 0.5
    return len(sizes) == 1 or max(thin, excess) <= _TOLERATED_SHARE


def _has_many_copies(census: Census) -> bool:
    """Whether rows repeat so often that hashing them deals lumps, and not a random sample.

    The variance of the buckets' counts, over their mean, is the mean number of copies of a row.
    """
    counts = census.buckets.sum(axis=0)
    return bool(counts.var() > _MAX_COPIES * counts.mean())


def _has_few_patterns(census: Census) -> bool:
    """Whether rows repeat because the features take few values, and not because they were copied.

    Then different classes share them. Holding out all of a pattern would test what never happens.
    """
    if census.buckets.any(axis=0).sum() < 16:  # too few for a correlation to tell
        return True
    even, odd = census.buckets - census.buckets.mean(axis=1, keepdims=True)
    return bool(even @ odd > 0.5 * np.linalg.norm(even) * np.linalg.norm(odd))


def split(rows: Rows, groups: np.ndarray) -> Iterator[tuple[int, Rows]]:
    """Each group's number and rows."""
    if groups.min() == groups.max():
        yield int(groups[0]), rows
        return
    order = np.argsort(groups, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        yield int(groups[members[0]]), rows[members]
