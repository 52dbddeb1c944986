"""A runner that shows passes a part of the rows, and checks that every scan meets the same ones."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain, islice
from typing import Any

import numpy as np

from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._fitting.estimate_pass import Fold
from pyspark_dslda.core._fitting.gaps import GapPass, GapSums
from pyspark_dslda.core._fitting.runner import Batch, Census, Partition, Pass, Records, Runner
from pyspark_dslda.core._fitting.sharding import Sharding
from pyspark_dslda.core._moments.transform import Transform

CENSUS, _TOO_WIDE = "census", "!too wide"
_ERRORS_OF_OTHER_ROWS = (ValueError, LookupError, ArithmeticError)


class TooWide(Exception):
    """The rows are wider than `View.max_width`.

    If it took a scan to see that, the scan was spent on the `sums` that screening starts from.
    """

    def __init__(self, sums: GapSums | None = None) -> None:
        self.sums = sums


@dataclass(frozen=True)
class View:
    runner: Runner | None
    sharding: Sharding
    without: Fold = None
    features: np.ndarray | None = None
    transform: Transform = field(default_factory=Transform)  # of those features
    max_width: float = np.inf
    scans: list[Census] = field(default_factory=list)  # shared by all the views of one fit

    def run(self, job: Pass) -> Records:
        """Raises once its records are read, if the rows are not those of the first scan."""
        assert self.runner
        if (self.runner.width or 0) > self.max_width:
            raise TooWide
        census = Census()
        failure: Exception | None = None
        # The runner stays on the driver.
        viewed = ViewedPass(job, replace(self, runner=None, scans=[]), bool(self.scans))
        for key, result in self.runner.run(viewed, self._columns()):
            if key == _TOO_WIDE:
                failure = TooWide(result)
            elif key == CENSUS:
                census.add(result)
            elif isinstance(result, Exception):
                failure = result
            else:
                yield key, result
        if self.scans and (change := census.change_from(self.scans[0])):
            raise ValueError(
                f"The input changed between scans: {change}. Fit on a fixed copy: write it to a "
                "table and read that, or call checkpoint() on it."
            )
        self.scans.append(census)
        if failure:
            raise failure

    def narrowed(self, features: np.ndarray) -> "View":
        """On some of its features, given as rising indices into whole rows."""
        at = features if self.features is None else self.features.searchsorted(features)
        return replace(self, features=features, transform=self.transform.columns(at))

    def _columns(self) -> np.ndarray | None:
        """The features, if they are few, and the rest is neither to be checked nor hashed."""
        if self.features is None or not self.scans or self.sharding.is_random:
            return None
        return self.features if 4 * len(self.features) < (self.scans[0].width or 0) else None


class ViewedPass:
    """In a `later` scan an error is sent as a result: a change in the rows may be its cause."""

    def __init__(self, job: Pass, view: View, later: bool = False) -> None:
        self.job, self.view, self._later = job, view, later
        self.description, self.slow_keys = job.description, job.slow_keys

    def map(self, partition: Partition) -> Records:
        batches = iter(partition.batches)
        # The first batch tells the census the width.
        partition = replace(partition, batches=chain(list(islice(batches, 1)), batches))
        try:
            viewed = replace(partition, batches=self._batches(partition))
            if (partition.census.width or 0) > self.view.max_width:
                yield from (
                    (_TOO_WIDE, sums) for _, sums in GapPass(self.view.sharding).map(viewed)
                )
            else:
                yield from self.job.map(viewed)
        except _ERRORS_OF_OTHER_ROWS as error:
            yield "!error", self._deferred(error)
            for _ in partition.batches:  # completes the census
                pass
        yield CENSUS, partition.census

    def _batches(self, partition: Partition) -> Iterator[Batch]:
        view = self.view
        for batch in partition.batches:
            if view.sharding.is_random:
                batch.rows.hashes()  # of the rows as they came, so that shards and folds stay put
            if view.without is not None:
                batch = batch[view.sharding.assign(batch, partition)[2] != view.without]
            rows = batch.rows if view.features is None else batch.rows.columns(view.features)
            if len(rows):
                if view.transform.kind != "none":
                    rows.hashes()  # Rounding in the transform must not pick another sample.
                yield replace(batch, rows=replace(rows, x=view.transform.apply(rows.x)))

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        if key == CENSUS:
            yield reduce(Census.add, values)
        elif key == _TOO_WIDE:
            yield reduce(GapSums.add, values)
        elif key.startswith("!"):
            yield next(values)
        else:
            try:
                yield from self.job.reduce(key, values, threads)
            except _ERRORS_OF_OTHER_ROWS as error:
                yield self._deferred(error)

    def _deferred(self, error: Exception) -> Exception:
        if not self._later or isinstance(error, Refusal):
            raise error
        return error
