"""Files whose columns have types: one schema for them all, and the columns as they were stored."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce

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
    fitted = {
        name: kind
        for name in positional(len(names))
        if (kind := as_spark_has_it(pa.nulls(0, own := rows.schema.field(name).type)).type) != own
    }
    if fitted:
        keep = [name for name in rows.schema.names if name not in fitted]
        added = [pa.field(name, kind) for name, kind in fitted.items()]
        added += [rows.schema.field(name).with_name(_STORED + name) for name in fitted]
        rows = rows.mapped(keep, partial(_in_both_types, [*fitted]), added)
    return Table(rows, list(names), format)


def _in_both_types(names: list[str], batch: pa.RecordBatch) -> list[pa.Array]:
    columns = [*map(batch.column, names)]
    return [*map(as_spark_has_it, columns), *columns]


def as_stored(table: Table, only: Callable[[pa.DataType], bool] = lambda _: True) -> Table:
    """With its columns, or `only` those of some types, as their files had them."""
    schema = table.rows.schema
    stored = [field for field in schema if field.name.startswith(_STORED) and only(field.type)]
    added = [field.with_name(field.name.removeprefix(_STORED)) for field in stored]
    if not added:
        return table
    keep = [name for name in schema.names if name not in {field.name for field in added}]
    step = partial(_columns, [field.name for field in stored])
    return replace(table, rows=table.rows.mapped(keep, step, added))


def with_counted_durations(table: Table) -> Table:
    """With each duration as the count that its file stores, in place of seconds."""
    names = [
        field.name.removeprefix(_STORED)
        for field in table.rows.schema
        if field.name.startswith(_STORED) and pa.types.is_duration(field.type)
    ]
    if not names:
        return table
    keep = [name for name in table.rows.schema.names if name not in names]
    added = [pa.field(name, pa.int64()) for name in names]
    return replace(table, rows=table.rows.mapped(keep, partial(_counts, names), added))


def _counts(names: list[str], batch: pa.RecordBatch) -> list[pa.Array]:
    return [as_spark_has_it(batch.column(_STORED + name), counts_durations=True) for name in names]


def _columns(names: list[str], batch: pa.RecordBatch) -> list[pa.Array]:
    return [*map(batch.column, names)]
