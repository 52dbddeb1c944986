"""The second round: sum the shortlisted features' moments, and run the path on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._fitting.first_round import FirstRound
from pyspark_dslda.core._fitting.runner import Partition, Records
from pyspark_dslda.core._fitting.sharding import Sharding, split
from pyspark_dslda.core._fitting.view import View
from pyspark_dslda.core._moments.moments import MomentBuffer, Moments
from pyspark_dslda.core._path.folds import Pool
from pyspark_dslda.core._path.selection import Selection, select
from pyspark_dslda.core._path.shortlist import FOLDS, SAMPLE_ROWS, Shortlist

_SAMPLE_ENTRIES = 2**24  # 128 MB, for all the folds together
_ONE_CLASS_LEFT = (
    "With some groups held out, only one class is left. Each class needs rows in two groups or "
    "more: name another groupCol."
)
TOO_FEW_TO_HOLD_OUT = (
    "With a fold held out, no shard has two classes. Cross-validation needs more rows of each "
    "class in a shard: use fewer shards, or DistributedSparseLDA."
)


@dataclass
class Summed:
    """Columns of the view, the shards to leave out, and the shortlists that need those moments."""

    columns: np.ndarray
    excluded: frozenset[str]
    shortlists: dict[int, Shortlist] = field(default_factory=dict)  # by their numbers


@dataclass
class MomentsPass:
    """Gives a (number, selection) for each shortlist.

    Where rows stay at their sites it gives a (site, moments) instead, under the index into `sums`.
    Sites of one fold may be summed under the name that `stand_ins` gives them.
    """

    sharding: Sharding
    sums: Sequence[Summed]
    stand_ins: dict[str, str] = field(default_factory=dict)
    description = "second round on the candidate features"

    def __post_init__(self) -> None:
        self.slow_keys = len(self.sums)
        entries = self.sharding.folds * max(len(summed.columns) for summed in self.sums)
        size = min(SAMPLE_ROWS, _SAMPLE_ENTRIES // max(entries, 1))
        self._sample_size = 0 if self.sharding.keeps_rows_home else size

    def map(self, partition: Partition) -> Records:
        buffers: dict[tuple[int, Any], MomentBuffer] = {}
        for batch in partition.batches:
            if self._sample_size:
                batch.rows.hashes()  # of whole rows, so that the sample is the same for any columns
            names, shard_of, part_of = self.sharding.assign(batch, partition)
            parts: Sequence[Any] = range(self.sharding.folds)
            if self.sharding.keeps_rows_home:
                stand_ins = [self.stand_ins.get(name, name) for name in names]
                parts = sorted(set(stand_ins))
                part_of = np.searchsorted(parts, stand_ins)[shard_of]
            for index, summed in enumerate(self.sums):
                is_wanted = np.array([name not in summed.excluded for name in names])[shard_of]
                rows = batch.rows.columns(summed.columns)
                for at, some in split(rows, np.where(is_wanted, part_of, -1)):
                    if at >= 0:
                        fresh = MomentBuffer(rows.d, self._sample_size)
                        buffers.setdefault((index, parts[at]), fresh).add(some)
        while buffers:
            (index, part), buffer = buffers.popitem()
            yield from ((str(index), (part, each)) for each in buffer.parts())

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        summed, sharding = self.sums[int(key)], self.sharding
        buffers: dict[Any, MomentBuffer] = {}
        for part, each in values:
            buffers.setdefault(part, MomentBuffer(each.d, self._sample_size)).add(each)
        moments = {part: buffers.pop(part).into_moments() for part in sorted(buffers)}
        if sharding.keeps_rows_home:
            yield from moments.items()
            return
        _check_folds(moments, sharding)
        pools = [*map(Pool.of, moments.values())]
        seed = None if sharding.own_folds or sharding.fold_names else sharding.seed
        for number, listed in summed.shortlists.items():
            yield number, select(pools, listed, seed, tuned=sharding.folds > 1)


def second_round(
    view: View, first: FirstRound, shortlists: dict[int, Shortlist]
) -> dict[int, Selection]:
    """One pass for all the shortlists, whose features must be among the view's."""
    sums: dict[Any, Summed] = {}
    for number, listed in shortlists.items():
        at = (
            listed.features
            if view.features is None
            else view.features.searchsorted(listed.features)
        )
        fresh = Summed(at, listed.excluded)
        sums.setdefault((at.tobytes(), listed.excluded), fresh).shortlists[number] = listed
    if not sums:
        return {}
    sites = first.estimates[None].names if first.sharding.keeps_rows_home else []
    stand_ins = {site: sites[at % FOLDS] for at, site in enumerate(sites)}
    job = MomentsPass(first.sharding, list(sums.values()), stand_ins)
    results = replace(view, sharding=first.sharding).run(job)
    if not sites:
        return dict(result for _, result in results)

    folds: list[dict[str, Moments]] = [{} for _ in job.sums]
    for key, (site, moments) in results:
        folds[int(key)].setdefault(stand_ins[site], Moments(moments.d)).add(moments)
    selections = {}
    for summed, by_fold in zip(job.sums, folds, strict=True):
        pools = [Pool.of(by_fold[site]) for site in sorted(by_fold)]
        for number, listed in summed.shortlists.items():
            selections[number] = select(pools, listed, None, tuned=False)
    return selections


def check_own_folds(present: Sequence[int], sharding: Sharding) -> None:
    if sharding.own_folds and (empty := sorted(set(sharding.held_out) - set(present))):
        raise Refusal(f"foldCol has no rows in fold {empty[0]}. Lower numFolds.")


def _check_folds(moments: dict[int, Moments], sharding: Sharding) -> None:
    check_own_folds(list(moments), sharding)
    for held_out in sharding.held_out:
        rest = (each.marginals.classes for fold, each in moments.items() if fold != held_out)
        if len(set().union(*rest)) < 2:
            raise Refusal(_ONE_CLASS_LEFT if sharding.groups else TOO_FEW_TO_HOLD_OUT)
