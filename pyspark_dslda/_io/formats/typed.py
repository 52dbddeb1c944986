"""Files whose columns have types: one schema for them all, and the columns as they were stored."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import pyarrow as pa

from pyspark_dslda._cells.arrays import as_spark_has_it, as_text, type_name
from pyspark_dslda._io.rows import Batches, Rows
from pyspark_dslda._io.table import FILE, Table, check_width, positional

#: Before a column's name in the rows: its cells as stored, where a fit needs another type.
_STORED = "stored_"


def keys_of(names: Iterable[str]) -> list[tuple[str, int]]:
    """Each name, with how often it came before."""
    counts, keys = Counter[str](), []
    for name in names:
        keys.append((name, counts[name]))
        counts[name] += 1
    return keys


def unified(schemas: Iterable[pa.Schema], mixed_is_text: bool = False) -> pa.Schema:
    """Every column, in the narrowest type that holds its values in all of them."""
    kinds: dict[tuple[str, int], list[pa.DataType]] = {}
    for schema in schemas:
        for key, kind in zip(keys_of(schema.names), schema.types, strict=True):
            kinds.setdefault(key, []).append(kind)
    check_width(len(kinds))
    return pa.schema(
        (name, reduce(partial(_common_type, name, mixed_is_text), own))
        for (name, _), own in kinds.items()
    )


def _common_type(name: str, mixed_is_text: bool, *pair: pa.DataType) -> pa.DataType:
    if pair[0] == pair[1]:
        return pair[0]
    plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in pair]
    schemas = [pa.schema([(name, kind)]) for kind in plain]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        if mixed_is_text:
            return pa.string()
        raise ValueError(
            f"column {name!r} holds {' in one file and '.join(map(type_name, plain))} in another; "
            "write them alike"
        ) from None


def row_schema(schema: pa.Schema) -> pa.Schema:
    """That of the batches that `conformed` makes."""
    names = [*positional(len(schema)), FILE]
    return pa.schema(zip(names, [*schema.types, pa.string()], strict=True))


def conformed(part: pa.Table, schema: pa.Schema, file: str) -> Batches:
    """With the columns of `schema`, by position, and `FILE`. One that the part lacks is null."""
    places = {key: at for at, key in enumerate(keys_of(part.column_names))}
    for batch in part.to_batches():
        columns = [
            _widened(batch.column(places[key]), kind)
            if key in places
            else pa.nulls(len(batch), kind)
            for key, kind in zip(keys_of(schema.names), schema.types, strict=True)
        ]
        files = pa.repeat(file, len(batch))
        yield pa.RecordBatch.from_arrays([*columns, files], schema=row_schema(schema))


def _widened(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    if cells.type == kind:
        return cells
    if cells.null_count == len(cells):
        return pa.nulls(len(cells), kind)
    if pa.types.is_nested(kind):  # A cast adds no field to a record.
        return pa.array(cells.to_pylist(), kind)
    if kind == pa.string() and not pa.types.is_dictionary(cells.type):
        return as_text(cells)
    return cells.cast(kind, safe=not pa.types.is_floating(kind))


def retyped(kind: pa.DataType, leaf: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """With `leaf` of each type in it that holds no other, in the order of Parquet's columns."""

    def inner(field: pa.Field) -> pa.Field:
        return field.with_type(retyped(field.type, leaf))

    if pa.types.is_map(kind):
        return pa.map_(inner(kind.key_field), inner(kind.item_field))
    if pa.types.is_struct(kind):
        return pa.struct(map(inner, kind))
    if isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return pa.list_(inner(kind.value_field))
    return leaf(kind)


def typed_table(rows: Rows, names: Sequence[str], format: str) -> Table:
    """In the types that a fit reads. `as_stored` gives the others back."""
    table, schema = Table(rows, list(names), format), rows.schema
    fitted = {
        field.name: field.name
        for field in schema
        if as_spark_has_it(pa.nulls(0, field.type)).type != field.type
    }
    table = _copied(table, {_STORED + name: name for name in fitted})
    return _copied(table, fitted, as_spark_has_it)


def as_stored(
    table: Table, only: Callable[[pa.DataType], bool] = lambda _: True, convert: Any = None
) -> Table:
    """With its columns, or `only` those of some types, made anew from what their files had."""
    stored = [f.name for f in table.rows.schema if f.name.startswith(_STORED) and only(f.type)]
    return _copied(table, {name.removeprefix(_STORED): name for name in stored}, convert)


def with_counted_durations(table: Table) -> Table:
    """With each duration as the count that its file stores, in place of seconds."""
    return as_stored(table, pa.types.is_duration, partial(as_spark_has_it, counts_durations=True))


def _copied(table: Table, sources: dict[str, str], convert: Any = None) -> Table:
    """With each of these columns of its rows made from its source."""
    if not sources:
        return table
    schema, step = table.rows.schema, partial(_converted, [*sources.values()], convert)
    kinds = (cells.type for cells in step({f.name: pa.nulls(0, f.type) for f in schema}))
    keep = [name for name in schema.names if name not in sources]
    return replace(table, rows=table.rows.mapped(keep, step, [*map(pa.field, sources, kinds)]))


def _converted(names: list[str], convert: Any, batch: Any) -> list[pa.Array]:
    return [convert(batch[name]) if convert else batch[name] for name in names]
