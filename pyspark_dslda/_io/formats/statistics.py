"""The files of statistics programs: read by the `stats` extra, or else named with a way out."""

import datetime
import io
import re
import tempfile
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.text import MISSING_WORDS, key, tidy
from pyspark_dslda._io.formats.arff import read_arff
from pyspark_dslda._io.formats.excel import cell_text
from pyspark_dslda._io.formats.grid import Grid, packed, read_whole
from pyspark_dslda._io.formats.text import decode
from pyspark_dslda._io.storage import Storage, base_name
from pyspark_dslda._io.table import ReadOptions

#: For each format: its extensions, how its files start, its name, and how to make a CSV file of it.
FORMATS = {
    "stata": (
        ("dta",),
        rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00",
        "a Stata",
        "`export delimited`",
    ),
    "sas": (
        ("sas7bdat", "xpt"),
        rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB",
        "a SAS",
        "PROC EXPORT",
    ),
    "spss": (
        ("sav", "zsav", "por"),
        rb"\$FL[23]@|(?s:.{0,200})SPSS PORT FILE",
        "an SPSS",
        "File > Export",
    ),
    "arff": (("arff",), rb"(?i)(\s*%.*\n)*\s*@relation\s", "a Weka ARFF", "Weka's CSVSaver"),
    "r": (
        ("rds", "rdata", "rda"),
        rb"RD[AX][23]\n|X\n\x00\x00\x00[\x02\x03]",
        "an R data",
        "write.csv(x, row.names = FALSE)",
    ),
}
_MAX_BYTES = 1 << 29
_DATA_SET = re.compile(rb"HEADER RECORD\*{7}DSC\w+ +HEADER RECORD.{39}SAS {5}(.{8})", re.DOTALL)
_ROWS_START = re.compile(rb"HEADER RECORD\*{7}OBS\w* +HEADER RECORD!{7}(.{15}).{17}", re.DOTALL)
_STATA_DATE = re.compile("%t?[cdwmqhy]")
_BAD_TEXT = re.compile("codec can't decode|--encoding|requested encoding|unsupported character set")
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh"}


class _CutShort(Exception):
    """Libraries read a transport file as far as it goes."""


@dataclass
class _Contents:
    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)  # of a column's codes
    categorical: list[str] = field(default_factory=list)
    doubt: str = ""  # about the file as a whole


def format_by_content(head: bytes) -> str | None:
    return next((name for name, about in FORMATS.items() if re.match(about[1], head)), None)


def read_statistics(
    storage: Storage, path: str, format: str, options: ReadOptions | None = None
) -> Grid:
    _, _, name, export = FORMATS[format]
    start, options = f"{base_name(path)} is {name} file, which", options or ReadOptions()
    if format == "r":
        raise ValueError(f"{start} is not read here; export it as CSV with {export}")
    content = read_whole(storage, path, _MAX_BYTES)
    if not find_spec("arff" if format == "arff" else "pyreadstat"):
        raise ImportError(
            f"{start} needs the `stats` extra (pip install pyreadstat liac-arff); or export it as "
            f"CSV with {export}"
        )
    try:
        found = _read(content, format, options, base_name(path))
    except _CutShort:
        raise ValueError(f"{start} is cut short; get a new copy") from None
    except Exception as error:  # Each library has errors of its own.
        if _BAD_TEXT.search(str(error)):
            given = (
                f"as {options.encoding}" if options.encoding else "in the encoding that it states"
            )
            raise ValueError(
                f"{start} could not be read {given}; name the right one, as in --encoding cp1252"
            ) from error
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise ValueError(
            f"{start} could not be read ({cause}); export it as CSV with {export}"
        ) from error
    return _grid(found, path, format, options)


def _grid(found: _Contents, path: str, format: str, options: ReadOptions) -> Grid:
    """A code is read as its label in a column of categories, and as a number in a scale."""
    grid, columns = Grid(path, format, [], []), []
    grid.notes += [f"{base_name(path)} {found.doubt}"] * bool(found.doubt)
    for at, (name, column) in enumerate(found.frame.items()):
        values: list[Any] = [
            None if gap else v for v, gap in zip(_values(column), column.isna(), strict=True)
        ]
        labels, is_category = found.labels.get(str(name), {}), name in found.categorical
        grid.names.append(name := _text(name).strip("'"))
        labels = {code: label if tidy(label) else _text(code) for code, label in labels.items()}
        if (seen := {*values} & labels.keys()) and key(name) not in map(key, options.numeric):
            if seen == {*values} - {None} or key(name) in map(key, options.coded):
                words = _words(name, labels, options.known)
                values, is_category = [words.get(value, value) for value in values], True
                if apart := [words[code] for code in sorted(seen) if words[code] != labels[code]]:
                    note = "codes that share a label stay apart, as"
                    grid.notes.append(f"column {name!r}: {note} {listing(apart)}")
            else:
                shown = ", ".join(f"{_text(code)} is {labels[code]!r}" for code in sorted(seen)[:4])
                grid.notes.append(
                    f"column {name!r} is read as numbers, of which {shown}; if one means no value, "
                    f"pass --missing={name}=NUMBER"
                )
        grid.categorical |= {at} if is_category else set()
        columns.append(map(_text, values))
    grid.lines = packed(zip(*columns, strict=True))
    return grid


def _words(name: str, labels: dict[Any, str], known: Collection[str]) -> dict[Any, str]:
    """A word for each code. Two codes share one only for a model that was fitted so."""
    counts = Counter(map(key, labels.values()))
    return {
        code: f"{label} ({_text(code)})"
        if counts[key(label)] > 1
        and key(label) not in MISSING_WORDS
        and f"{tidy(name)}={tidy(label)}" not in known
        else label
        for code, label in labels.items()
    }


def _values(column: pd.Series) -> list[Any]:
    if column.dtype == np.float32:  # The shortest decimal, as it was typed: 0.1, not 0.100000001.
        return [float(str(value)) for value in column.to_numpy()]
    return column.astype(object).tolist()


def _read(content: bytes, format: str, options: ReadOptions, source: str) -> _Contents:
    if format == "arff":
        frame, categorical = read_arff(decode(content, options.encoding, source)[0])
        return _Contents(frame, categorical=categorical)
    is_transport = format == "sas" and content.startswith(b"HEADER")
    if is_transport and len(sets := _DATA_SET.findall(content)) > 1:
        names = ", ".join(name.decode("latin-1").strip() for name in sets[:5])
        raise ValueError(f"it holds the data sets {names}, and one is needed")
    kind = {"stata": "dta", "sas": "xport" if is_transport else "sas7bdat"}.get(format)
    kind = kind or ("sav" if content[:3] == b"$FL" else "por")
    return _by_pyreadstat(content, kind, options.encoding, options.numeric)


def _by_pyreadstat(
    content: bytes, kind: str, encoding: str | None, numeric: Collection[str]
) -> _Contents:
    import pyreadstat

    # It takes iconv's names, and a portable file brings its own table of characters.
    name = encoding and _ICONV_NAMES.get(encoding, encoding.replace("_", "-"))
    options = {"encoding": name.replace("iso2022", "iso-2022")} if name and kind != "por" else {}
    read = getattr(pyreadstat, f"read_{kind}")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(content)
        frame, about = read(str(path), **options)
        shown = {name: str(format) for name, format in about.original_variable_types.items()}
        # It wraps a duration at a day. Stata has none, and SAS's TOD is a time of day.
        times = [name for name in frame if _holds_times(frame[name]) and "TOD" not in shown[name]]
        if times and kind != "dta":
            seconds = read(str(path), usecols=times, disable_datetime_conversion=True, **options)[0]
            for name in times:
                frame[name] = seconds[name].map(_duration, na_action="ignore")
    if kind == "dta":
        # It knows few of Stata's dates. A model that took them for numbers still does.
        numbers = (
            name for name in frame.select_dtypes("number") if key(name) not in map(key, numeric)
        )
        if dates := [name for name in numbers if _STATA_DATE.match(shown[name])]:
            frame[dates] = pd.read_stata(
                io.BytesIO(content), columns=dates, convert_categoricals=False
            )
    singles = [name for name, type in about.readstat_variable_types.items() if type == "float"]
    singles = [name for name in singles if frame[name].dtype == float]
    found = _Contents(frame.astype(dict.fromkeys(singles, np.float32)), about.variable_value_labels)
    if kind == "xport":
        found.doubt = _check_end(content, len(frame), sum(about.variable_storage_width.values()))
    return found


def _holds_times(column: pd.Series) -> bool:
    return column.dtype == object and isinstance(next(iter(column.dropna()), None), datetime.time)


def _duration(seconds: float) -> str:
    """As a time of day is written, but with any number of hours."""
    hours, rest = divmod(datetime.timedelta(seconds=abs(seconds)), datetime.timedelta(hours=1))
    return f"{'-' * (seconds < 0)}{hours:02}{str(rest)[1:]}"


def _check_end(content: bytes, rows: int, row_bytes: int) -> str:
    """A transport file ends in whole rows, and spaces up to a multiple of 80 bytes.

    Only version 8 may state its rows. Gives a note where the end is odd, but proves nothing.
    """
    if not (start := _ROWS_START.search(content)):
        raise _CutShort
    rest = content[start.end() + rows * row_bytes :]
    stated = int(start[1]) if start[1].strip().isdigit() else 0
    if rest.strip(b" \0\x1a\r\n") or (stated > rows and len(rest) < row_bytes):
        raise _CutShort
    return "does not end as SAS ends a file, and may be cut short" * bool(len(content) % 80)


def _text(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return cell_text(int(value) if whole else value)
