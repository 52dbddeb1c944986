"""A runner that shows passes a part of the rows, and checks that every scan meets the same ones."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain, islice
from typing import Any

import numpy as np

from pyspark_dslda._messages import Message
from pyspark_dslda.core._errors import Refusal
from pyspark_dslda.core._moments.intervals import Intervals
from pyspark_dslda.core._moments.moments import Moments
from pyspark_dslda.core._moments.outliers import Fences
from pyspark_dslda.core._moments.rows import BLOCK_ENTRIES
from pyspark_dslda.core._moments.sample import RowSample
from pyspark_dslda.core._moments.transform import Transform
from pyspark_dslda.core._scans.runner import Batch, Census, Partition, Pass, Records, Runner
from pyspark_dslda.core._scans.sharding import Sharding

CENSUS, _WIDE, _ERROR, _AHEAD = "census", "!wide", "!error", "read ahead"
_ERRORS_OF_OTHER_ROWS = (ValueError, LookupError, ArithmeticError)
_MOST_ZEROS = 8  # to a non-zero, up to which the dense transform is the quicker
_UNEVEN = 3  # A task may have this many times the mean task's rows of a class, at no further scan.


@dataclass(frozen=True)
class SiteTerms:
    """What sites that exchange files have settled. Choices that they answered for stay as made."""

    most_candidates: int | None = None  # that any site will send the covariance of
    screened: np.ndarray | None = None  # the features that screening kept
    candidates: np.ndarray | None = None  # the path's shortlist, by their places among those
    is_old: bool = False  # Earlier releases judged sites anew in each round, and only by distance.


@dataclass(frozen=True)
class View:
    """All the views of one fit share its `scans` and its `memo`."""

    runner: Runner | None
    sharding: Sharding
    without: int | None = None  # a fold that is left out
    excluded: frozenset[str] = frozenset()  # shards that are left out, as the median distrusts them
    features: np.ndarray | None = None  # rising, in whole rows; None is all of them. See `TERMS`.
    transform: Transform = field(default_factory=Transform)  # of those features
    fences: Fences | None = None  # on whole rows
    terms: SiteTerms = field(default_factory=SiteTerms)
    scans: list[Census] = field(default_factory=list)
    memo: dict[Hashable, Any] = field(default_factory=dict)  # results that may be asked for again

    @property
    def width(self) -> int | None:
        """Of whole rows, once it is known."""
        assert self.runner
        return self.scans[0].width if self.scans else self.runner.width

    @property
    def key(self) -> Hashable:
        """Views of one fit with the same key show the same values."""
        features = None if self.features is None else self.features.tobytes()
        return self.without, features, self.transform.kind

    @property
    def sources(self) -> np.ndarray | None:
        """For each feature, the column of whole rows that it is made of."""
        return None if self.features is None else self.features // self.transform.stride

    def narrowed(self, features: np.ndarray) -> "View":
        """On some of its features, given as rising indices into whole rows."""
        return replace(
            self, features=features, transform=self.transform.columns(self.places(features))
        )

    def in_intervals(self, places: Sequence[int] | None = None) -> tuple["View", Any]:
        """A view in their sparse basis, and the matrix that makes its features at these `places`.

        Where that is no quicker: itself, and None.
        """
        if self.sources is None:
            return self, None
        at = np.array(range(len(self.sources)) if places is None else places, int)
        columns, sources = np.unique(self.sources[at], return_inverse=True)
        if not (found := Intervals.of(self.transform.columns(at), sources)):
            return self, None
        return replace(self, features=columns, transform=found[0]), found[1]

    def dealt(self, sharding: Sharding) -> "View":
        return replace(self, sharding=sharding)

    def after(self, fitted: "View") -> "View":
        """With the shards as a fit has left them: dealt, and less those that it excluded."""
        return replace(self, sharding=fitted.sharding, excluded=fitted.excluded)

    def places(self, features: np.ndarray) -> np.ndarray:
        """Where these features of whole rows are among its own."""
        return features if self.features is None else self.features.searchsorted(features)

    def run(self, job: Pass) -> Records:
        """Raises once its records are read, if the rows are not those of the first scan."""
        if ahead := self.memo.pop(_AHEAD, None):
            assert ahead[:2] == (self.key, job), "Another pass was read ahead."
            return ahead[2]
        return self._scan(ViewedPass(job, self))

    def read_ahead(self, job: Pass, if_wide: Pass, max_width: int) -> list[Any]:
        """Find the width with no scan of its own: the results of `if_wide`, or none.

        Rows of up to `max_width` features get `job`, and `run` must be asked for that next.
        """
        records = self._scan(ViewedPass(job, self, if_wide, max_width))
        first = list(islice(records, 1))
        if first and first[0][0] == _WIDE:
            return [result for _, result in chain(first, records)]
        self.memo[_AHEAD] = self.key, job, chain(first, records)
        return []

    def check_classes(self) -> None:
        """After a scan."""
        census = self.scans[0]
        if not (labels := [label for label, rows in census.class_rows.items() if rows]):
            skipped = f" ({census.skipped} were invalid, and skipped)" if census.skipped else ""
            raise ValueError(f"There are no rows to fit{skipped}. Check the input and its filters.")
        if len(labels) < 2:
            raise ValueError(
                Message(
                    "Every row has label {label}, and a classifier needs at least two classes. "
                    "Check {@labelCol}, any weights of 0, and the input's filters.",
                    label=labels[0],
                )
            )

    def _scan(self, viewed: "ViewedPass") -> Records:
        assert self.runner
        census, failure = Census(), None
        records: Iterable[tuple[str, Any]] = self.runner.run(viewed, self._columns())
        if viewed.thins:
            records = list(records)
            if any(sample.is_short for _, result in records if (sample := _sample_in(result))):
                viewed.thins = False
                records = self.runner.run(viewed, self._columns())
        for key, result in records:
            if key == CENSUS:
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

    def _columns(self) -> np.ndarray | None:
        """The features, if they are few, and the rest is neither to be checked nor hashed."""
        if self.sources is None or not self.scans or self.sharding.is_random:
            return None
        columns = np.unique(self.sources)
        return columns if 4 * len(columns) < (self.scans[0].width or 0) else None


def _repeated(batch: Batch, places: np.ndarray) -> Iterator[Batch]:
    """With a column for each basis function: in blocks, and dense if that leaves few zeros."""
    x, step = batch.rows.x, 1 + BLOCK_ENTRIES // (1 + len(places))
    if not isinstance(x, np.ndarray):
        entries = np.bincount(x.indices, minlength=x.shape[1])[places].sum()
        x = x.toarray() if _MOST_ZEROS * entries > x.shape[0] * len(places) else x
    batch = replace(batch, rows=replace(batch.rows, x=x))
    step = step if isinstance(x, np.ndarray) else len(batch.rows)
    for start in range(0, len(batch.rows), step):
        part = batch[start : start + step]
        yield replace(part, rows=part.rows.columns(places))


def _sample_in(value: Any) -> RowSample | None:
    if isinstance(value, Moments):
        return value.sample
    return value if isinstance(value, RowSample) else None


def _raised(value: Any) -> Any:
    if isinstance(value, Exception):
        raise value
    return value


class ViewedPass(Pass):
    """`job` on the view's rows; or `if_wide` on whole rows, if they are wider than `max_width`.

    After the first scan an error is sent as a result, as a change in the rows may be its cause.
    """

    def __init__(
        self, job: Pass, view: View, if_wide: Pass | None = None, max_width: int = 0
    ) -> None:
        self.job, self._if_wide, self._max_width = job, if_wide, max_width
        self.view = replace(view, runner=None, scans=[], memo={})  # These stay on the driver.
        self._class_rows = view.scans[0].class_rows if view.scans else None
        self.description, self.slow_keys = job.description, job.slow_keys
        self.is_sum = self.thins = job.is_sum

    def map(self, partition: Partition) -> Records:
        batches = iter(partition.batches)
        # The first batch tells the census the width.
        partition = replace(partition, batches=chain(list(islice(batches, 1)), batches))
        try:
            if self._if_wide and (partition.census.width or 0) > self._max_width:
                yield from ((_WIDE, value) for _, value in self._if_wide.map(partition))
            else:
                for key, value in self.job.map(
                    replace(partition, batches=self._batches(partition))
                ):
                    if self.thins and (sample := _sample_in(value)):
                        sample.thin(self._share(partition))
                    yield key, value
        except _ERRORS_OF_OTHER_ROWS as error:
            yield _ERROR, self._deferred(error)
            for _ in partition.batches:  # completes the census
                pass
        yield CENSUS, partition.census

    def _share(self, partition: Partition) -> float:
        """Of any class's rows, at most. Each task sends only that share of a sample."""
        if self._class_rows is None:
            return _UNEVEN / max(partition.tasks, partition.index + 1)
        own = partition.census.class_rows
        return max(rows / max(self._class_rows[k], 1) for k, rows in own.items())

    def _batches(self, partition: Partition) -> Iterator[Batch]:
        view, columns, places = self.view, None, np.zeros(0, int)
        if view.sources is not None:
            columns, places = np.unique(view.sources, return_inverse=True)
        for batch in view.sharding.outside(view.excluded, partition):
            if view.sharding.is_random:
                batch.rows.hashes()  # of the rows as they came, so that shards and folds stay put
            if view.without is not None:
                batch = batch[view.sharding.assign(batch, partition)[2] != view.without]
            rows = view.fences.applied(batch.rows) if view.fences else batch.rows
            batch = replace(batch, rows=replace(rows) if columns is None else rows.columns(columns))
            if len(rows) and view.transform.kind == "none":
                yield batch
            elif len(rows):
                batch.rows.hashes()  # Rounding in the transform must not pick another sample.
                for part in _repeated(batch, places) if view.transform.is_piecewise else [batch]:
                    part.rows.x = view.transform.apply(part.rows.x)
                    yield part

    def reduce(self, key: str, values: Iterator[Any], threads: int) -> Iterator[Any]:
        if key == CENSUS:
            yield reduce(Census.add, values)
        elif key == _ERROR:
            yield next(values)
        else:
            job = self._if_wide if self._if_wide and key == _WIDE else self.job
            try:
                yield from job.reduce(key, map(_raised, values), threads)
            except _ERRORS_OF_OTHER_ROWS as error:
                yield self._deferred(error)

    def _deferred(self, error: Exception) -> Exception:
        if self._class_rows is None or isinstance(error, Refusal):
            raise error
        return error
