"""JSON records: one object a line, or one array of them."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from pyspark_dslda._cells.names import shorten
from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.formats.text import LINES, decode, file_key, name_of, read_head, texts
from pyspark_dslda._io.formats.typed import conformed, retyped, row_schema, unified
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._io.storage import base_name
from pyspark_dslda._io.table import Table

NOT_FINITE = ("NaN", "Infinity", "-Infinity")  # Spark writes them in quotes.


def read_json(engine: Engine, files: Sequence[str], encoding: str | None) -> Table | None:
    """Keys are in the order in which they first occur. None if there are none."""
    start, encoding = decode(read_head(engine.storage, files[0])[0], encoding, base_name(files[0]))
    is_array = start.lstrip().startswith("[")
    lines = engine.read_lines(files, not is_array and encoding == "utf-8")
    places = {file_key(path): at for at, path in enumerate(files)}
    found = [*chain(*lines.scan(LINES.names, partial(_schemas, encoding, is_array)))]
    found.sort(key=lambda each: places[file_key(unquote(each[0]))])
    schema = unified((own for _, own in found), mixed_is_text=True)
    schema = pa.schema((f.name, f.type if _is_settled(f.type) else pa.string()) for f in schema)
    rows = lines.streamed(partial(_rows, encoding, is_array, schema), row_schema(schema))
    return Table(rows, schema.names, "json") if schema.names else None


def _is_settled(kind: pa.DataType) -> bool:
    """Nulls and empty records show no type."""
    inner = [kind.field(at).type for at in range(kind.num_fields)]
    return kind not in (pa.null(), pa.struct([])) and all(map(_is_settled, inner))


def _tables(
    encoding: str, is_array: bool, schema: pa.Schema | None, batches: Batches
) -> Iterator[tuple[str, pa.Table]]:
    """Blocks of records, each with its `FILE`."""
    for file, blocks in texts(batches, lambda _: encoding):
        for text in filter(str.strip, ["".join(blocks)] if is_array else blocks):
            part = _by_arrow(text, schema)
            yield file, _by_json(text, is_array, file) if part is None else part


def _schemas(encoding: str, is_array: bool, batches: Batches) -> list[tuple[str, pa.Schema]]:
    """Text stays text, though Arrow would take some for times."""
    tables = _tables(encoding, is_array, None, batches)
    as_text = partial(retyped, leaf=lambda t: pa.string() if pa.types.is_timestamp(t) else t)
    found = dict.fromkeys((file, part.schema) for file, part in tables)
    return [(file, pa.schema((f.name, as_text(f.type)) for f in own)) for file, own in found]


def _rows(encoding: str, is_array: bool, schema: pa.Schema, batches: Batches) -> Batches:
    for file, part in _tables(encoding, is_array, schema, batches):
        yield from conformed(part, schema, file)


def _by_arrow(text: str, schema: pa.Schema | None) -> pa.Table | None:
    """The quick way. It takes no array and no key with mixed types, and rounds long codes."""
    whole = pyarrow.json.ReadOptions(use_threads=False, block_size=len(content := text.encode()))
    with suppress(pa.ArrowException):
        options = pyarrow.json.ParseOptions(explicit_schema=schema)
        part = pyarrow.json.read_json(pa.BufferReader(content), whole, options)
        sizes = (pc.max(pc.abs(c)).as_py() or 0 for c in part.columns if c.type == pa.float64())
        if schema or (len(part) == text.count("\n") and max(sizes, default=0) < 2**63):
            return part
    return None


def _by_json(text: str, is_array: bool, file: str) -> pa.Table:
    """In the types that these records alone show."""
    lines = [text] if is_array else text.replace("\r", "\n").split("\n")
    records = [row for line in lines if line.strip() for row in _records(line, file)]
    keys = dict.fromkeys(chain.from_iterable(records))
    columns = [_column([record.get(name) for record in records]) for name in keys]
    # The last column keeps the count of rows where there is no key.
    return pa.table([*columns, pa.nulls(len(records))], [*keys, ""]).select(range(len(keys)))


def _records(line: str, file: str) -> list[dict[str, Any]]:
    try:
        found = json.loads(line)
    except (ValueError, RecursionError):
        found = None
    if isinstance(found, dict):
        return [found]
    if isinstance(found, list) and all(isinstance(row, dict) for row in found):
        return found
    shown = shorten(re.sub(r"\s+", " ", line[:200]).strip(), 80)
    raise ValueError(
        f"{name_of(file)} has a line that is not one JSON object: {shown!r}\n"
        "Write one object on each line, or one array of objects."
    )


def _column(values: list[Any]) -> pa.Array:
    kinds = {*map(type, values)} - {type(None)}
    if kinds & {int, float} and str in kinds:
        if all(v in NOT_FINITE for v in values if isinstance(v, str)):
            return _column([float(v) if isinstance(v, str) else v for v in values])
    elif kinds == {int, float}:
        return pa.array([v if v is None else float(v) for v in values], pa.float64())
    elif len(kinds) <= 1:
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(values)
    compact = partial(json.dumps, separators=(",", ":"))
    return pa.array([v if v is None or isinstance(v, str) else compact(v) for v in values])
