"""Python objects as rows of a DataFrame, for one trip through a shuffle.

An object is cut into small chunks, because Spark sizes Arrow batches and sorts by rows: whole
matrices as cells would overflow both. Pickle is used in flight only, and copies no large array.
"""

import io
import pickle
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

SCHEMA = "key string, position long, chunk binary"
_CHUNK_BYTES = 2**15
_BATCH_BYTES = 2**22


def encode(records: Iterable[tuple[str, Any]], task: int) -> Iterator[pa.RecordBatch]:
    """Rows that, sorted by key and position, give each key's objects in a fixed order."""
    position, size = task << 32, 0
    keys: list[str] = []
    chunks: list[memoryview] = []

    def batch() -> pa.RecordBatch:
        offsets = np.cumsum([0, *map(len, chunks)], dtype=np.int32)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(chunks))]
        columns = [
            pa.array(keys, pa.string()),
            pa.array(np.arange(position - len(keys), position, dtype=np.int64)),
            pa.Array.from_buffers(pa.binary(), len(chunks), buffers),
        ]
        return pa.RecordBatch.from_arrays(columns, ["key", "position", "chunk"])

    for key, record in records:
        for chunk in _chunks(record):
            keys.append(key)
            chunks.append(chunk)
            position, size = position + 1, size + len(chunk)
            if size >= _BATCH_BYTES:
                yield batch()
                keys, chunks, size = [], [], 0
        del record, chunk  # A matrix must be gone before the next one is built.
    if keys:
        yield batch()


def decode(rows: Iterable[Any]) -> Iterator[tuple[str, Iterator[Any]]]:
    """Each key with its objects, from sorted (key, chunk) rows."""
    for key, group in groupby(rows, itemgetter(0)):
        yield key, _objects(io.BufferedReader(_Stream(chunk for _, chunk in group)))


def loads(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content)).load()


def rows_of(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[str, bytes]]:
    for batch in batches:
        for key, chunk in zip(batch["key"].to_pylist(), batch["chunk"], strict=True):
            yield key, chunk.as_py()


def _chunks(record: Any) -> Iterator[memoryview]:
    sink = _Sink()
    pickle.dump(record, sink, protocol=5)
    for part in sink.parts:
        for start in range(0, len(part), _CHUNK_BYTES):
            yield part[start : start + _CHUNK_BYTES]


def _objects(stream: io.BufferedReader) -> Iterator[Any]:
    while stream.peek(1):
        yield _Unpickler(stream).load()


class _Unpickler(pickle.Unpickler):
    """The driver and the executors may have NumPy 1 and 2, which name their internals apart."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("numpy._core") and np.__version__.startswith("1."):
            module = module.replace("_core", "core", 1)
        return super().find_class(module, name)


class _Sink:
    def __init__(self) -> None:
        self.parts: list[memoryview] = []

    def write(self, data: Any) -> None:
        self.parts.append(pickle.PickleBuffer(data).raw())


class _Stream(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size
