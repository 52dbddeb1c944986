"""An input with the user's word on how to read it, and the table that this gives."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pyspark_dslda._cells.names import Columns, listing
from pyspark_dslda._cells.rules import Rules
from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.formats.sources import read_table
from pyspark_dslda._io.formats.splitting import OpenQuote
from pyspark_dslda._io.formats.typed import with_counted_durations
from pyspark_dslda._io.label_sheet import with_labels
from pyspark_dslda._io.table import ReadOptions, Table
from pyspark_dslda._preprocessing.profile import Profile


@dataclass(frozen=True)
class Source:
    """`input` is a path that `engine` reads, or a table at hand. docs/files.md has the rest."""

    input: str | Table
    engine: Engine = field(default_factory=Engine)
    options: ReadOptions = field(default_factory=ReadOptions)
    names: Sequence[str] = ()
    labels: str | None = None  # a second table, which holds them
    decimal: str | None = None
    missing: Sequence[str] = ()
    not_missing: Sequence[tuple[str, str]] = ()
    replacements: Sequence[tuple[str, float]] = ()
    aliases: Sequence[tuple[str, str]] = ()  # the classes of labels that it writes in its own way

    def expecting(self, label: str, columns: Sequence[str] = (), **more: Any) -> "Source":
        """`more` are further `ReadOptions`."""
        own: dict[str, Any] = {"expected": (*columns, label), "required": (*columns, label)}
        elsewhere = label if self.labels else None
        options = replace(self.options, label_elsewhere=elsewhere, **own | more)
        return replace(self, options=options)

    def rules(self, table: Table, saved: Rules | None = None) -> Rules:
        """`saved`, with this source's own. A missing `A=B` is for column A, if there is one."""
        rules = saved or Rules()
        rules = replace(rules, replacements=rules.replacements | dict(self.replacements))
        columns, notes = Columns(table.names if self.missing or self.not_missing else []), []
        for text in self.missing:
            cuts = [at for at, character in enumerate(text) if character == "=" and at]
            if at := next((at for at in cuts if columns.get(text[:at]) is not None), None):
                rules = rules.amended(text[:at], missing=[text[at + 1 :]])
                continue
            rules = replace(rules, missing=[*rules.missing, text])
            if cuts:
                notes.append(f"--missing={text} names no column, so it is a word for all of them")
        for column, text in self.not_missing:
            columns.find(column, "--not-missing")
            rules = rules.amended(column, kept=[text])
        if gaps := sorted(table.gaps - {*rules.replacements, *self.missing}):
            rules = replace(rules, missing=[*dict.fromkeys([*rules.missing, *gaps])])
            notes.append(f"cells with the formula error {listing(gaps)} count as missing")
        table.notes += [note for note in notes if note not in table.notes]
        return rules

    def read(
        self, inspect: Callable[[Table], Profile], beside_label: Sequence[str] = ()
    ) -> tuple[Table, Profile]:
        """The table, profiled by `inspect` and checked. `labels` may hold `beside_label` too."""
        self.engine.describe("reading the input")
        try:
            table = (
                self.input
                if isinstance(self.input, Table)
                else self._read(self.input, beside_label)
            )
            found = inspect(table)
        except OpenQuote:
            if self.options.multiline:
                raise
            # Splitting lets many tasks read a file, and seldom falls on a line break inside quotes.
            unsplit = replace(self, options=replace(self.options, multiline=True))
            return unsplit.read(inspect, beside_label)
        if not found.rows:
            raise ValueError("the input has no rows")
        return table, found

    def _read(self, path: str, beside_label: Sequence[str]) -> Table:
        table = read_table(self.engine, path, self.options)
        if self.options.counts_durations:
            table = with_counted_durations(table)
        if self.names:
            if table.has_header or len(self.names) != len(table.names):
                raise ValueError(
                    f"--names gives {len(self.names)} names, but the input has {len(table.names)} "
                    f"columns{' with names of their own' if table.has_header else ''}"
                )
            table.names = list(self.names)
        if self.labels and (label := self.options.label_elsewhere):
            # It is a file, or else another sheet of the input workbook.
            sheet, options = (
                self.labels,
                ReadOptions(expected=(label,), required=(label,), multiline=self.options.multiline),
            )
            is_name = not re.search(r"[./:]", sheet) and not self.engine.storage.exists(sheet)
            if table.format == "xlsx" and is_name:
                sheet, options = path, replace(options, sheet=sheet)
            table = with_labels(table, read_table(self.engine, sheet, options), label, beside_label)
        return self.engine.adopted(table)
