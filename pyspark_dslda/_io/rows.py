"""A table's rows as Arrow batches. What reads cells is a function of those, and runs anywhere."""

import gzip
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Protocol, TypeVar

import pyarrow as pa

from pyspark_dslda._cells.spark_types import with_spark_types
from pyspark_dslda._io.storage import Storage
from pyspark_dslda._io.writer import PART
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._scans.memory import MemoryRunner
from pyspark_dslda.core._scans.runner import Batch, Census, Partition, Runner

BATCH_CELLS = 2_000_000
MAX_BATCH_ROWS = 2**16

Batches = Iterator[pa.RecordBatch]
Step = Callable[[pa.RecordBatch], Sequence[pa.Array]]
Stream = Callable[[Batches], Batches]
Lines = Callable[[Batches], Iterator[str]]
_Result = TypeVar("_Result")


class Reader(Protocol):
    """Makes the rows of a fit from batches with these `columns`."""

    columns: list[str]
    width: int
    classes: int

    def read(self, batches: Batches, census: Census) -> Iterator[Batch]: ...


class Rows(ABC):
    """`MemoryRows`, or Spark's. Every function that they get must be one that can be pickled."""

    schema: pa.Schema

    @abstractmethod
    def scan(self, columns: Sequence[str], function: Callable[[Batches], _Result]) -> list[_Result]:
        """What `function` makes of each partition's batches, which have at least `columns`."""

    @abstractmethod
    def streamed(self, stream: Stream, schema: pa.Schema, width: int = 0) -> "Rows":
        """What `stream` makes of each partition. A row has `width` cells, if they are packed."""

    def mapped(self, keep: Sequence[str], step: Step, added: Sequence[pa.Field]) -> "Rows":
        """With the columns `keep`, and then those that `step` makes of each batch."""
        schema = pa.schema([*map(self.schema.field, keep), *added])
        return self.streamed(partial(_stepped, keep, step, schema.names), schema)

    def sampled(self, columns: Sequence[str], share: float) -> "Rows":
        """At least `columns`, of about that share of the rows; or of all, if that is as quick."""
        return self

    @abstractmethod
    def runner(self, reader: Reader, settings: Settings) -> Runner: ...

    @abstractmethod
    def cached(self) -> AbstractContextManager[Any]:
        """Within this, the source is read only once."""

    @abstractmethod
    def write_text(self, lines: Lines, folder: str, zipped: bool) -> None:
        """A part for each partition, with a line end after each text that `lines` gives."""

    @abstractmethod
    def write_parquet(self, names: Sequence[str], folder: str) -> None: ...


def bounded(batches: Iterable[pa.RecordBatch], width: int) -> Batches:
    """In slices of a bounded number of cells, none of them empty. A row has at least `width`."""
    for batch in batches:
        rows = min(MAX_BATCH_ROWS, BATCH_CELLS // max(width, batch.num_columns, 1) + 1)
        yield from (batch.slice(start, rows) for start in range(0, batch.num_rows, rows))


def _stepped(keep: Sequence[str], step: Step, names: Sequence[str], batches: Batches) -> Batches:
    for batch in batches:
        yield pa.RecordBatch.from_arrays([*map(batch.column, keep), *step(batch)], names)


def to_bytes(table: pa.Table) -> bytes:
    """Unlike a pickle, it holds no more of the buffers than a slice has."""
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def from_bytes(content: pa.Buffer) -> pa.Table:
    return pa.ipc.open_stream(content).read_all()


def to_parquet(table: pa.Table, names: Sequence[str]) -> bytes:
    import pyarrow.parquet as pq

    pq.write_table(with_spark_types(table.rename_columns(names)), sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


class MemoryRows(Rows):
    """One partition. A row has `width` cells, however many columns hold them."""

    def __init__(self, table: pa.Table, width: int = 0) -> None:
        self.table, self.schema, self._width = table, table.schema, width

    def _batches(self) -> Batches:
        return bounded(self.table.to_batches(), self._width)

    def scan(self, columns: Sequence[str], function: Callable[[Batches], _Result]) -> list[_Result]:
        return [function(self._batches())]

    def streamed(self, stream: Stream, schema: pa.Schema, width: int = 0) -> "MemoryRows":
        parts = (batch.columns for batch in stream(self._batches()))
        batches = [pa.RecordBatch.from_arrays(columns, schema=schema) for columns in parts]
        return MemoryRows(pa.Table.from_batches(batches, schema), width or self._width)

    def runner(self, reader: Reader, settings: Settings) -> Runner:
        batches = list(reader.read(self._batches(), census := Census()))
        return MemoryRunner([Partition(0, batches, census)], reader.width, reader.classes)

    def cached(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def write_text(self, lines: Lines, folder: str, zipped: bool) -> None:
        path, storage = f"{folder}/{PART}.txt{'.gz' * zipped}", Storage()
        storage.write(path, b"")
        with (gzip.open if zipped else open)(storage.absolute(path), "wb") as file:
            for text in lines(self._batches()):
                file.write(f"{text}\n".encode())

    def write_parquet(self, names: Sequence[str], folder: str) -> None:
        Storage().write(f"{folder}/{PART}.parquet", to_parquet(self.table, names))
