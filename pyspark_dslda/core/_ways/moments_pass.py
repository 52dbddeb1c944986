"""The path's scan: exact moments and a sample of the rows, by fold where folds are given."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyspark_dslda._settings.settings import FOLDS
from pyspark_dslda.core._moments.moments import MomentBuffer, Moments
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._path.folds import Pool
from pyspark_dslda.core._path.settings import PathSettings
from pyspark_dslda.core._path.shortlist import SAMPLE_ROWS
from pyspark_dslda.core._scans.runner import Partition, Pass, Records
from pyspark_dslda.core._scans.sharding import Sharding, split
from pyspark_dslda.core._scans.view import View

PART = "part:"  # keeps a site's name apart from other keys
_SAMPLE_ENTRIES = 2**24  # 128 MB, for all the folds together


@dataclass
class MomentsPass(Pass):
    """Gives each fold's moments, or its rows if smaller; where rows stay home, each site's moments.

    Sites that are held out together may be summed under the name that `site_folds` gives them.
    """

    sharding: Sharding
    columns: list[int] | None = None  # of the view; None is all of them
    sample_size: int = 0  # of each fold
    site_folds: dict[str, str] = field(default_factory=dict)
    order: list[int] = field(default_factory=list)  # the columns by rank, for sites that send fewer
    description = "moments of the candidate features"
    is_sum = True

    def map(self, partition: Partition) -> Records:
        buffers: dict[str, MomentBuffer] = {}
        columns = None if self.columns is None else np.array(self.columns)
        for batch in partition.batches:
            if self.sample_size:
                batch.rows.hashes()  # of whole rows, so that the sample is the same for any columns
            names, shard_of, part_of = self.sharding.assign(batch, partition)
            parts = [*map(str, range(self.sharding.folds))]
            if self.sharding.keeps_rows_home:
                folds = [self.site_folds.get(name, name) for name in names]
                parts = sorted(set(folds))
                part_of = np.searchsorted(parts, folds)[shard_of]
            rows = batch.rows if columns is None else batch.rows.columns(columns)
            for at, some in split(rows, part_of):
                buffers.setdefault(PART + parts[at], self.buffer(rows.d)).add(some)
        while buffers:
            key, buffer = buffers.popitem()
            yield from ((key, part) for part in buffer.parts())

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Rows | Moments]:
        buffer = None
        for part in values:
            buffer = buffer or self.buffer(part.d)
            buffer.add(part)
        assert buffer
        yield from [buffer.into_moments()] if self.sharding.keeps_rows_home else buffer.parts()

    def buffer(self, d: int) -> MomentBuffer:
        return MomentBuffer(d, min(self.sample_size, _SAMPLE_ENTRIES // (self.sharding.folds * d)))


def sample_size(sharding: Sharding, settings: PathSettings) -> int:
    """Of each fold of `sharding`. Tuning tests as many rows in each of its folds as others do."""
    if sharding.keeps_rows_home:
        return 0
    return SAMPLE_ROWS * (settings.folds if settings.tuned and sharding.folds == 1 else 1)


def site_folds(sites: list[str]) -> dict[str, str]:
    return {site: sites[at % FOLDS] for at, site in enumerate(sites)}


def sum_moments(view: View, job: MomentsPass) -> list[Pool]:
    """Those of each fold that has rows. It takes no scan if it repeats the last such job."""
    if (last := view.memo.get("moments")) and last[:3] == (view.key, view.excluded, job):
        return last[3]
    sparse_view, matrix = view.in_intervals(job.columns)
    pools = _sum(sparse_view, job if matrix is None else replace(job, columns=None))
    pools = pools if matrix is None else [pool.mapped(matrix) for pool in pools]
    view.memo["moments"] = view.key, view.excluded, job, pools
    return pools


def _sum(view: View, job: MomentsPass) -> list[Pool]:
    buffers: dict[Any, MomentBuffer] = {}
    for key, part in view.run(job):
        name = key.removeprefix(PART)
        fold = job.site_folds.get(name, name) if job.sharding.keeps_rows_home else int(name)
        buffers.setdefault(fold, job.buffer(part.d)).add(part)
    view.check_classes()
    folds = {fold: buffers.pop(fold).into_moments() for fold in sorted(buffers)}
    if not job.sharding.keeps_rows_home:
        job.sharding.check_folds({fold: each.marginals.classes for fold, each in folds.items()})
    return [*map(Pool.of, folds.values())]
