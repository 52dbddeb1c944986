"""Columns in every form that a table may hold them, with what each cell means."""

import unicodedata
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

from pyspark_dslda._cells.arrays import is_number

GAP, UNSEEN, BAD = "a gap", "an unseen category", "no finite number"
NAN, INF = float("nan"), float("inf")
DICTIONARY = pa.dictionary(pa.int32(), pa.string())


@dataclass(frozen=True)
class Cell:
    value: object
    means: object  # a number, a category, GAP, UNSEEN or BAD
    in_doubt: bool = False  # SQL may give NULL.


@dataclass
class Column:
    name: str
    forms: list[tuple[pa.DataType, list[Cell]]]
    levels: list[str] = field(default_factory=list)
    written: str = "{:.3f}"  # a number in the training file
    decimal: str = "."
    has_gaps: bool = False  # A tenth of the training rows lack a category.

    def draw(self, rng, y):
        """Training cells, and what they mean."""
        if self.levels:
            places = (y + rng.integers(0, len(self.levels) - (rng.random(len(y)) < 0.5))) % len(
                self.levels
            )
            is_gap = self.has_gaps & (np.arange(len(y)) % 10 == 1)
            return [np.where(is_gap, "", np.array(self.levels)[places])] * 2
        values = (rng.normal(size=len(y)) * 900 + 700 * rng.permutation(y.max() + 1)[y]).round(2)
        return [marked(self.written.format(value), self.decimal) for value in values], values


def marked(text, decimal):
    return text.translate(str.maketrans(".,", ",.")) if decimal == "," else text


def same(*values):
    return [Cell(value, float(value)) for value in values]


def meaning(what, *values, in_doubt=False):
    return [Cell(value, what, in_doubt) for value in values]


def numbers(name, decimal=".", unit="", is_plain=False):
    """A plain model has no rules. The others were told that -999 is a gap, and 99 and <5 are 2."""
    gaps, broken = meaning(GAP, None, NAN), meaning(BAD, INF, -INF)
    texts = [Cell(text, float(text)) for text in ("12.5", "-0.25", "+7", "1.5e3", ".5", "007")]
    texts += meaning(3.0, " 3 ", "\t3\r\n") + meaning(1.0, "True") + meaning(0.0, "false")
    texts += meaning(GAP, None, "", "NaN", "NA", " n/a", "?")
    texts += meaning(BAD, "-", "40-49", "2020-01-05", "1.2.3", "inf", "1e999", "1e", "0x1F", "a")
    texts += meaning(BAD, "1,23.5", "1.5,000", f"1{unit or '$'}2")
    codes = []
    if not is_plain:
        codes = [Cell(-999, GAP), Cell(99, 2.0)]
        texts += meaning(GAP, "-999", "-999.0") + meaning(2.0, "<5", "99", "99.0")
        grouped = [("3,018", 3018.0), ("-1,003,018.72", -1003018.72)]
        texts += [Cell(text, value, in_doubt=not unit) for text, value in grouped]
        texts += [*meaning(1234.0, "1 234", "1'234", in_doubt=True), Cell("−4", -4.0, True)]
    if unit:
        texts += meaning(3018.0, f"3,018 {unit}", f"{unit}3018", f"{unit} 3,018.00")
        texts += meaning(-3018.72, f"-{unit}3,018.72", f"-3,018.72\xa0{unit}")
        texts += meaning(BAD, f"{unit}12,34.5", f"{unit}1234,567.5", f"({unit}5)", "5 £")
    texts = [Cell(c.value and marked(c.value, decimal), c.means, c.in_doubt) for c in texts]
    decimals = [*same(Decimal("42.125"), Decimal("-3.000")), Cell(None, GAP)]
    forms = [
        (pa.float64(), same(42.125, -0.0, 1e-7, 1234.5678901234567, 1e15) + codes + gaps + broken),
        (pa.string(), texts),
        (pa.int64(), same(0, -3, 1200, 10**9) + codes + gaps[:1]),
        (pa.decimal128(12, 3), decimals + [Cell(Decimal(c.value), c.means) for c in codes]),
        (pa.float32(), same(*np.float32([1000.1, 42.125, -7]).tolist()) + gaps + broken),
        (pa.bool_(), same(True, False) + gaps[:1]),
        (DICTIONARY, texts),
    ]
    return Column(name, forms, written=f"{{:,.2f}}{unit}" if unit else "{:.2f}", decimal=decimal)


def words(name, levels, more=(), has_gaps=False):
    cells = [*more, *meaning(GAP, None, "", " na", "?")]
    cells += meaning(UNSEEN, "Paris", "Zürich", "Казань", "大阪", "12")
    for level in levels:
        spelt = (level, f"  {level}\t", level.replace(" ", "   "), level.replace(" ", "\xa0"))
        cells += meaning(level, *spelt, level.lower(), level.upper(), level.swapcase())
        cells += meaning(level, unicodedata.normalize("NFD", level), f"'{level}'")
    return Column(name, [(pa.string(), cells), (DICTIONARY, cells)], levels, has_gaps=has_gaps)


def codes(name):
    long = 9007199254740993  # A double takes it for the next one.
    known = (
        [Cell(code, str(code)) for code in (2, 42, 10**7)]
        + meaning(GAP, None, -999)
        + meaning(UNSEEN, 5)
    )
    texts = meaning("2", "2", "02", "2.0", "+2", "2e0") + meaning("42", "42", "42.00")
    texts += [Cell("042", "042"), Cell(str(long), str(long)), *meaning(UNSEEN, "0042", "2-3", "x")]
    longs = [Cell(long, str(long)), Cell(long - 1, UNSEEN, in_doubt=True)]
    decimals = [Cell(cell.value and Decimal(cell.value), cell.means) for cell in known]
    forms = [
        (pa.int64(), known + longs),
        (pa.decimal128(12, 2), decimals),
        (pa.float64(), known + meaning(GAP, NAN) + meaning(UNSEEN, INF, 2.5)),
        (pa.string(), texts),
        (pa.float32(), known),
    ]
    return Column(name, forms, ["2", "042", "42", str(10**7), str(long)], has_gaps=True)


def flags(name, no, yes):
    def form(kind, false, true):
        return kind, [Cell(false, no), Cell(true, yes), Cell(None, GAP)]

    forms = [form(pa.bool_(), False, True), form(pa.int8(), 0, 1), form(pa.float64(), 0.0, 1.0)]
    forms += [form(pa.string(), "FALSE", "true"), form(pa.string(), "0", "1.0")]
    return Column(name, [*forms, form(pa.decimal128(3, 1), Decimal(0), Decimal(1))], [no, yes])


@dataclass
class World:
    columns: list[Column]
    labels: list

    def training(self):
        """The cells, what they mean, and the labels."""
        rng, y = np.random.default_rng(0), np.arange(600) % len(self.labels)
        drawn = {column.name: column.draw(rng, y) for column in self.columns}
        cells, meant = (pd.DataFrame({n: pair[at] for n, pair in drawn.items()}) for at in (0, 1))
        return cells, meant, np.array(self.labels)[y]

    def draw(self, seed, can_fill, proper_types=False):
        """A shuffled table, and its cells by column. Each cell of each column's form is in it.

        The seeds 0 to 6 go through all forms. A row has at most one cell that may get no answer.
        """
        rng, forms = np.random.default_rng(seed), {}
        for at, column in enumerate(self.columns):
            own = column.forms
            if proper_types and all(map(str.isdigit, column.levels)):  # as if it has none
                own = [form for form in own if is_number(form[0])]
            forms[column.name] = own[(seed + at) % len(own)]
        refused = (BAD,) if can_fill else (BAD, GAP)
        safe = {
            name: [cell for cell in cells if not (cell.in_doubt or cell.means in refused)]
            for name, (_, cells) in forms.items()
        }
        rows = [
            {other: own[rng.integers(len(own))] for other, own in safe.items()} | {name: cell}
            for name, (_, cells) in forms.items()
            for cell in cells
        ]
        rows = [rows[at] for at in rng.permutation(len(rows))]
        arrays = {
            n: pa.array([row[n].value for row in rows], kind) for n, (kind, _) in forms.items()
        }
        arrays["row"] = pa.array(range(len(rows)))
        return pa.table({name: arrays[name] for name in rng.permutation([*arrays]).tolist()}), rows


_WESTERN = ["O'Fallon", "east wing", "東京\\", "${HOME}", "None", "a*[b]?", "50%_"]
_ACCENTED = ["Köln", "İzmir", "izmir", "Straße", "Москва", "Ελλάς", "서울", "m²"]
_STYLED = [*meaning("None", "Ｎｏｎｅ", "𝐍one", in_doubt=True), Cell("axxb!", UNSEEN)]

#: For `dslda train`, by the decimal mark of its file.
TABLES = {
    ".": World(
        [
            numbers('dose "mg"; --'),
            numbers("Pay", unit="$"),
            words("it's a \\ `città`", _WESTERN, _STYLED, has_gaps=True),
            codes("select"),
            flags("smoker", "False", "True"),
        ],
        [1, 2, 3],
    ),
    ",": World(
        [
            numbers("a.b", ","),
            numbers("größe", ",", "€"),
            words("x1", _ACCENTED, [Cell("STRAẞE", "Straße", True)]),
            flags("0 or 1", "0", "1"),
        ],
        ["it's 50%", "ü"],
    ),
}


def plain(names, labels):
    """For `SparseLDA`."""
    return World([numbers(name, is_plain=True) for name in names], labels)
