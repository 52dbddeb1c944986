"""The files of statistics programs: read by a library, or else named with a way out.

pyreadstat, of the `stats` extra, reads them all rightly. Without it pandas reads what it can.
"""

import io
import re
import tempfile
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyspark_dslda._cells.text import key
from pyspark_dslda._tables.files.arff import read_arff
from pyspark_dslda._tables.files.excel import cell_text
from pyspark_dslda._tables.files.grid import Grid, packed, read_whole
from pyspark_dslda._tables.files.storage import Storage, base_name
from pyspark_dslda._tables.table import ReadOptions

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
_SAS_TIME = re.compile(rb"(?i)date|time|[dmy]{4}|8601|mon|week|year|tod|hhmm")
_PANDAS_ZERO = 16.0**-65  # what pandas makes of a transport file's 0


@dataclass
class _Contents:
    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)  # of a column's codes
    categorical: list[str] = field(default_factory=list)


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
    has_extra = find_spec("arff" if format == "arff" else "pyreadstat") is not None
    try:
        found = _read(content, format, has_extra, options.encoding)
    except Exception as error:  # Each library has errors of its own.
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        extra = "install the `stats` extra (pip install pyreadstat liac-arff), or " * (
            not has_extra
        )
        raise ValueError(
            f"{start} could not be read ({cause}); {extra}export it as CSV with {export}"
        ) from error
    return _grid(found, path, format, options)


def _grid(found: _Contents, path: str, format: str, options: ReadOptions) -> Grid:
    """A code is read as its label in a column of categories, and as a number in a scale."""
    grid, columns = Grid(path, format, [], []), []
    for at, (name, column) in enumerate(found.frame.items()):
        values: list[Any] = [
            None if gap else v for v, gap in zip(_values(column), column.isna(), strict=True)
        ]
        labels, is_category = found.labels.get(str(name), {}), name in found.categorical
        grid.names.append(name := _text(name).strip("'"))
        if (seen := {*values} & labels.keys()) and key(name) not in map(key, options.numeric):
            if seen == {*values} - {None} or key(name) in map(key, options.coded):
                values, is_category = [labels.get(value, value) for value in values], True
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


def _values(column: pd.Series) -> list[Any]:
    if column.dtype == np.float32:  # The shortest decimal, as it was typed: 0.1, not 0.100000001.
        return [float(str(value)) for value in column.to_numpy()]
    return column.astype(object).tolist()


def _read(content: bytes, format: str, has_extra: bool, encoding: str | None) -> _Contents:
    if format == "arff":
        frame, categorical = read_arff(
            content.decode(encoding) if encoding else _text(content), has_extra
        )
        return _Contents(frame, categorical=categorical)
    is_transport = format == "sas" and content.startswith(b"HEADER")
    if is_transport and len(sets := _DATA_SET.findall(content)) > 1:
        names = ", ".join(_text(name).strip() for name in sets[:5])
        raise ValueError(f"it holds the data sets {names}, and one is needed")
    if has_extra:
        kind = {"stata": "dta", "sas": "xport" if is_transport else "sas7bdat"}.get(format)
        return _by_pyreadstat(
            content, kind or ("sav" if content[:3] == b"$FL" else "por"), encoding
        )
    if format == "spss":
        raise ValueError("pandas does not read it alone")
    if format == "stata":
        codes = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        words = pd.read_stata(io.BytesIO(content)).select_dtypes("category")
        pairs = {name: zip(codes[name], words[name], strict=True) for name in words}
        labels = {n: {c: w for c, w in own if isinstance(w, str)} for n, own in pairs.items()}
        return _Contents(codes, labels)
    if is_transport:
        return _Contents(_transport_by_pandas(content))
    return _Contents(
        pd.read_sas(io.BytesIO(content), format="sas7bdat", encoding=encoding or "infer")
    )


def _by_pyreadstat(content: bytes, kind: str, encoding: str | None) -> _Contents:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(content)
        try:
            frame, about = read(str(path), **{"encoding": encoding} if encoding else {})
        except UnicodeError:  # A transport file does not state its encoding.
            frame, about = read(str(path), encoding="cp1252")
    singles = [name for name, type in about.readstat_variable_types.items() if type == "float"]
    singles = [name for name in singles if frame[name].dtype == float]
    return _Contents(frame.astype(dict.fromkeys(singles, np.float32)), about.variable_value_labels)


def _transport_by_pandas(content: bytes) -> pd.DataFrame:
    """Only a file that has none of what pandas misreads."""
    with pd.read_sas(io.BytesIO(content), format="xport", iterator=True, encoding=None) as reader:
        frame, start, length = reader.read(), reader.record_start, reader.record_length
        has_dates = any(_SAS_TIME.search(field["nform"]) for field in reader.fields)
    has_zeros = (frame.select_dtypes("number") == _PANDAS_ZERO).any(axis=None)
    if has_dates or has_zeros or content[start + len(frame) * length :].strip():
        raise ValueError("pandas would misread its zeros, its dates or its last rows")
    return frame


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        try:
            return value.decode("utf-8-sig")
        except UnicodeError:  # These formats are older than UTF-8.
            return value.decode("cp1252", errors="replace")
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return cell_text(int(value) if whole else value)
