"""Takes the labels, and maybe the sites, from a second table that names the samples."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import pyarrow as pa

from pyspark_dslda._cells.arrays import is_plain
from pyspark_dslda._cells.names import TURN_HINT, Columns, listing
from pyspark_dslda._cells.text import key, looks_numeric, number_key, tidy
from pyspark_dslda._io.table import Lookup, Table

MAX_SAMPLES = 50_000
_FIRST_COLUMNS = 3


def with_labels(table: Table, sheet: Table, label: str, more: Sequence[str]) -> Table:
    """`table` with the sheet's `label`, and any of `more` that it has, in place of its own."""
    columns = Columns(sheet.names)
    wanted = [columns.find(label, "in --labels")]
    wanted += [index for index in dict.fromkeys(map(columns.get, more)) if index is not None]
    listed = _values(sheet, range(len(sheet.names)))
    shared = [i for i, name in enumerate(table.names) if name and columns.get(name) is not None]
    first = table.annotations or range(min(_FIRST_COLUMNS, len(table.names)))
    samples = _values(table, sorted({*first, *shared[:20]}))

    # The two columns that have the most names in common are the samples' names.
    ours = [i for i in samples if _may_name_samples(table.names[i], samples[i])]
    theirs = [i for i in listed if i not in wanted and _may_name_samples(sheet.names[i], listed[i])]
    matches = {(i, j): _matches(samples[i], listed[j]) for i, j in product(ours, theirs)}
    best = max(
        matches, key=lambda pair: sum(2 - looks_numeric(t) for t in matches[pair]), default=None
    )
    if best is None or not matches[best]:
        own, other = (next((v for v in each.values()), []) for each in (samples, listed))
        raise ValueError(
            f"no sample of the input ({listing(own, 2)}) is named in --labels "
            f"({listing(other, 2)})\nUse the same names in both. {TURN_HINT}"
        )
    (at, by), found = best, matches[best]
    notes = [*table.notes, *sheet.notes]
    if lost := [name for name in samples[at] if name not in found]:
        notes.append(f"no label for {listing(lost, 20)}: not named in --labels")
    used = {row for rows in found.values() for row in rows}
    if spare := [name for row, name in enumerate(listed[by]) if row not in used]:
        notes.append(f"--labels names {listing(spare, 20)}, which the input lacks")

    lookups, names = [], list(table.names)
    for index in wanted:
        for name, rows in found.items():
            if len({key(listed[index][row]) for row in rows}) > 1:
                raise ValueError(
                    f"--labels has sample {name!r} twice, with different values of "
                    f"{sheet.names[index]!r}; keep one"
                )
        values = {name: listed[index][rows[0]] for name, rows in found.items()}
        lookups.append(Lookup(table.cells([at]), values))
        names = ["" if key(name) == key(sheet.names[index]) else name for name in names]
        names.append(sheet.names[index])
    replaced = {i: name for i, name in enumerate(table.names) if name != names[i]}
    added = [(sheet.names[index], pa.string()) for index in wanted]
    return replace(
        table.extended(partial(_looked_up, lookups), added),
        names=names,
        notes=notes,
        annotations={*table.annotations, at},
        renamed=replaced,
        gaps=table.gaps | sheet.gaps,
    )


def _values(table: Table, indices: Sequence[int]) -> dict[int, list[str]]:
    indices = [index for index in indices if is_plain(table.types[index])]
    if len(rows := table.head(indices, MAX_SAMPLES)) > MAX_SAMPLES:
        raise ValueError(f"--labels takes up to {MAX_SAMPLES:,} samples; join the tables yourself")
    return dict(zip(indices, rows.T.tolist(), strict=True))


def _looked_up(lookups: list[Lookup], batch: pa.RecordBatch) -> list[pa.Array]:
    return [pa.array(lookup(batch), pa.string()) for lookup in lookups]


def _may_name_samples(name: str, values: list[str]) -> bool:
    """Unnamed row numbers do not: matching them would be matching by position."""
    numbered = key(name) in ("", "unnamed: 0", "x") and all(map(looks_numeric, values))
    return not numbered and 3 * len(set(values)) > len(values)


def _matches(samples: list[str], listed: list[str]) -> dict[str, list[int]]:
    """For each sample that is listed, its rows in the list."""
    exact: dict[str, list[int]] = {}
    for row, name in enumerate(listed):
        exact.setdefault(key(name), []).append(row)
    loose = {_as_r_has_it(name): rows for name, rows in exact.items()}
    # A loose match must be the only one that is possible, in both tables.
    rivals = Counter(map(_as_r_has_it, exact)) | Counter(map(_as_r_has_it, set(samples)))
    found = {
        name: exact.get(key(name))
        or (rivals[_as_r_has_it(name)] == 1 and loose.get(_as_r_has_it(name)))
        for name in samples
    }
    return {name: rows for name, rows in found.items() if rows and tidy(name)}


def _as_r_has_it(name: str) -> str:
    """R reads the header `01-A` as `X01.A`, and a spreadsheet `01` as `1`."""
    return re.sub(r"^x(?=\d)", "", re.sub(r"\W", ".", number_key(name)))
