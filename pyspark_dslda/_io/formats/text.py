"""From bytes to text, alike for a file's start on the driver and for its lines on any worker."""

import codecs
import re
from collections.abc import Callable, Iterator
from itertools import groupby, pairwise
from operator import itemgetter
from typing import AnyStr
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from charset_normalizer import from_bytes

from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.storage import Storage, base_name
from pyspark_dslda._io.table import FILE

#: Of the rows that an engine makes of text files: one line or several, less the last line feed.
LINES = pa.schema([("lines", pa.binary()), (FILE, pa.string())])
_USUAL_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
HEAD_BYTES = (1 << 18, 1 << 21, 1 << 24)
_BLOCK = 1 << 22


def read_whole(storage: Storage, path: str, limit: int = 1 << 30) -> bytes:
    if storage.size(path) >= limit or len(content := storage.read(path, limit)) == limit:
        raise ValueError(
            f"{base_name(path)} is over {limit >> 20:,} MB, the limit for a file that the driver "
            "reads whole; save it as Parquet or plain CSV, with a row for each case"
        )
    return content


def read_head(storage: Storage, path: str) -> tuple[bytes, bool]:
    """Enough of the file to hold some rows, and whether that is all of it."""
    for size in HEAD_BYTES:
        head = storage.read(path, size)
        if len(head) < size or max(head.count(b"\n"), head.count(b"\r")) > 10:
            break
    if head.startswith(b"\x1f\x8b"):
        raise ValueError(f"{base_name(path)} is compressed; make its name end in .gz")
    return (head, True) if len(head) < size else (whole_characters(head), False)


def in_blocks(content: AnyStr, line_feed: AnyStr) -> Iterator[AnyStr]:
    """Some megabytes of lines at a time, less the last line feed."""
    start, stop = 0, len(content) - content.endswith(line_feed)
    while start < stop:
        end = content.find(line_feed, start + _BLOCK)
        yield content[start : (end := end if end >= 0 else stop)]
        start = end + 1


def decode(content: bytes, encoding: str | None, source: str) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    content = content[:-1] if content.endswith(b"\n\x1a") else content  # DOS's end of file
    if not encoding:
        # A table is full of signs and codes, which the default threshold takes for noise.
        matches = from_bytes(
            content, threshold=1.0, cp_isolation=_USUAL_ENCODINGS, preemptive_behaviour=False
        )
        # It ranks by how much the text is like prose, but bytes are not valid UTF-8 by chance.
        found = min(matches, key=lambda m: m.encoding != "utf_8" or "\0" in str(m), default=None)
        if found is None:
            raise ValueError(
                f"{source} is not text in UTF-8, UTF-16 or Windows-1252; name its encoding with "
                "--encoding, or see --format for what else can be read"
            )
        encoding = found.encoding
    encoding = codecs.lookup(encoding).name
    return "".join(_decoded(iter([content]), encoding, source)), encoding


def whole_characters(head: bytes) -> bytes:
    """The start of a file, cut where no character of a usual encoding can go on."""
    ends = (end for end in range(len(head) // 4 * 4, 0, -4) if head[end - 1] < 0x3C)
    return head[: next(ends, len(head))]


def texts(
    batches: Batches, encoding_of: Callable[[str], str]
) -> Iterator[tuple[str, Iterator[str]]]:
    """From `LINES`, each `FILE` with its text, in blocks that end with a line."""
    for file, runs in groupby(by_file(batches), itemgetter(0)):
        blocks = (b"\n".join([*run.column(0).to_pylist(), b""]) for _, run in runs)
        yield file, _at_line_ends(_decoded(blocks, encoding_of(file), name_of(file)))


def by_file(batches: Batches) -> Iterator[tuple[str, pa.RecordBatch]]:
    """In slices, each of one `FILE`."""
    for batch in batches:
        files = batch.column(FILE)
        starts = np.flatnonzero(np.diff(files.dictionary_encode().indices.to_numpy(), prepend=-1))
        for start, stop in pairwise([*starts.tolist(), batch.num_rows]):
            yield files[start].as_py(), batch.slice(start, stop - start)


def name_of(file: str) -> str:
    return base_name(unquote(file))


def file_key(path: str) -> str:
    """The same for a path as storage gives it, and for its unquoted `FILE`."""
    return re.sub(r"^(\w{2,}:)?/+", "", path)


def _decoded(blocks: Iterator[bytes], encoding: str, source: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for number, block in enumerate(blocks):
            yield decoder.decode(block) if number else decoder.decode(block).lstrip("\ufeff")
    except UnicodeError:
        raise ValueError(
            f"{source} is not {encoding} text throughout; save it as UTF-8, or name its encoding, "
            "as in --encoding cp1252"
        ) from None


def _at_line_ends(blocks: Iterator[str]) -> Iterator[str]:
    """In UTF-16 the byte of a line feed is only half a character, and maybe of another."""
    rest = ""
    for block in blocks:
        lines, end, rest = (rest + block).rpartition("\n")
        yield lines + end
    yield rest + "\n" * bool(rest)
