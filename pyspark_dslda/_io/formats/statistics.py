"""The files of Stata, SAS, SPSS and Weka, which the `stats` extra reads."""

import datetime
import re
import tempfile
from collections import Counter
from collections.abc import Collection
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import infer_dtype

from pyspark_dslda._cells.names import listing
from pyspark_dslda._cells.text import MISSING_WORDS, key, tidy
from pyspark_dslda._io.formats.excel import cell_text
from pyspark_dslda._io.formats.packed import as_rows, packed_table
from pyspark_dslda._io.formats.text import decode, read_whole
from pyspark_dslda._io.storage import Storage, base_name
from pyspark_dslda._io.table import ReadOptions, Table

#: For each format: its name, and how to make a CSV file of it.
_PROGRAMS = {
    "stata": ("a Stata", "`export delimited`"),
    "sas": ("a SAS", "PROC EXPORT"),
    "spss": ("an SPSS", "File > Export"),
    "arff": ("a Weka ARFF", "Weka's CSVSaver"),
}
_MAX_BYTES = 1 << 29
_DATA_SET = re.compile(rb"HEADER RECORD\*{7}DSC\w+ +HEADER RECORD.{39}SAS {5}(.{8})", re.DOTALL)
_ROWS_START = re.compile(rb"HEADER RECORD\*{7}OBS\w* +HEADER RECORD!{7}(.{15}).{17}", re.DOTALL)
_BAD_TEXT = re.compile("codec can't decode|--encoding|requested encoding|unsupported character set")
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh"}
_QUOTED = r"""'(?:\\.|[^'\\\n])*'|"(?:\\.|[^"\\\n])*\""""
_ARFF_TYPE = re.compile(rf"(?im)^([ \t]*@attribute\s+(?:{_QUOTED}|\S+)\s+)(date\b.*|integer\b)")

_Labels = dict[Any, str]  # of a column's codes


def read_statistics(storage: Storage, path: str, format: str, options: ReadOptions) -> Table:
    (program, export), source = _PROGRAMS[format], base_name(path)
    start, remedy = f"{source} is {program} file, which", f"export it as CSV with {export}"
    if not find_spec("arff" if format == "arff" else "pyreadstat"):
        raise ImportError(
            f"{start} needs the `stats` extra (pip install pyreadstat liac-arff); or {remedy}"
        )
    content, notes = read_whole(storage, path, _MAX_BYTES), list[str]()
    try:
        if format == "arff":
            frame, labels = (
                _by_liac_arff(decode(content, options.encoding, source)[0]),
                dict[str, _Labels](),
            )
        else:
            frame, labels = _by_pyreadstat(content, format, options)
    except EOFError:
        raise ValueError(f"{start} is cut short; get a new copy") from None
    except Exception as error:  # Each library has errors of its own.
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        if _BAD_TEXT.search(str(error)):
            cause, remedy = "its text is in another encoding", "name it, as in --encoding cp1252"
        raise ValueError(f"{start} could not be read ({cause}); {remedy}") from error
    if content.startswith(b"HEADER") and len(content) % 80:
        notes.append(f"{source} does not end as SAS ends a file, and may be cut short")

    names, cells, categorical = [], np.empty(frame.shape, object), set()
    for at, (name, column) in enumerate(frame.items()):
        codes, distinct = pd.factorize(column)
        # The shortest decimal, as it was typed: 0.1, and not 0.100000001.
        is_single = column.dtype == np.float32
        values = [float(str(np.float32(v))) for v in distinct] if is_single else distinct.tolist()
        names.append(_text(name).strip("'"))
        words = _words(names[-1], set(values), labels.get(str(name), {}), options, notes)
        cells[:, at] = np.array([*(_text(words.get(v, v)) for v in values), ""], object)[codes]
        categorical |= {at} if words or column.dtype == "category" else set()
    rows = as_rows(pa.array(cells.ravel(), pa.string()), len(names))
    return packed_table(path, names, rows, format, notes=notes, categorical=categorical)


def _words(
    name: str, values: set[Any], labels: _Labels, options: ReadOptions, notes: list[str]
) -> _Labels:
    """A word for each code in a column of categories; and none in a scale, which stays numbers."""
    labels = {code: label if tidy(label) else _text(code) for code, label in labels.items()}
    if not (seen := sorted(values & labels.keys())) or _is_among(name, options.numeric):
        return {}
    if len(seen) < len(values) and not _is_among(name, options.coded):
        shown = ", ".join(f"{_text(code)} is {labels[code]!r}" for code in seen[:4])
        notes.append(
            f"column {name!r} is read as numbers, of which {shown}; if one means no value, pass "
            f"--missing={name}=NUMBER"
        )
        return {}
    counts = Counter(key(label) for label in labels.values() if key(label) not in MISSING_WORDS)
    shared = [code for code in seen if counts[key(labels[code])] > 1]
    # Two codes share a word only for a model that was fitted so.
    shared = [code for code in shared if f"{tidy(name)}={tidy(labels[code])}" not in options.known]
    if apart := {code: f"{labels[code]} ({_text(code)})" for code in shared}:
        shown = listing([*apart.values()])
        notes.append(f"column {name!r}: codes that share a label stay apart, as {shown}")
    return labels | apart


def _is_among(name: str, names: Collection[str]) -> bool:
    return key(name) in map(key, names)


def _text(value: Any) -> str:
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return cell_text(int(value) if is_whole else value)


def _by_liac_arff(text: str) -> pd.DataFrame:
    import arff

    text = re.sub(rf"({_QUOTED})|[ \t]*%.*", r"\1", text.replace("\r\n", "\n"))  # comments
    rows = re.sub(_QUOTED, "''", re.split(r"(?im)^\s*@data\b", text)[-1])
    if re.search(r"(?m),\s*\{[^{}\n]*\}\s*$", rows):
        raise ValueError("its rows have weights, which the command line does not take")
    # The parser knows no dates, and would round an "integer", which Weka takes for any number.
    text = _ARFF_TYPE.sub(lambda m: m[1] + ("string" if m[2][0] in "dD" else "numeric"), text)
    kinds = dict((found := arff.loads(text))["attributes"])
    nominal = {name: "category" for name, kind in kinds.items() if isinstance(kind, list)}
    return pd.DataFrame(found["data"], columns=[*kinds]).astype(nominal)


def _by_pyreadstat(
    content: bytes, format: str, options: ReadOptions
) -> tuple[pd.DataFrame, dict[str, _Labels]]:
    import pyreadstat

    sas = "xport" if content.startswith(b"HEADER") else "sas7bdat"
    kind = {"stata": "dta", "sas": sas}.get(format, "sav" if content[:3] == b"$FL" else "por")
    if kind == "xport" and len(sets := _DATA_SET.findall(content)) > 1:
        names = ", ".join(name.decode("latin-1").strip() for name in sets[:5])
        raise ValueError(f"it holds the data sets {names}, and one is needed")
    read = getattr(pyreadstat, f"read_{kind}")
    if (name := options.encoding) and kind != "por":  # That brings its own table of characters.
        name = _ICONV_NAMES.get(name, name.replace("_", "-").replace("iso2022", "iso-2022"))
        read = partial(read, encoding=name)
    with tempfile.TemporaryDirectory() as folder:
        Path(path := f"{folder}/table").write_bytes(content)
        frame, about = read(path)
        shown = {name: str(format) for name, format in about.original_variable_types.items()}
        singles = (name for name, type in about.readstat_variable_types.items() if type == "float")
        frame = frame.astype({name: np.float32 for name in singles if frame[name].dtype == float})
        if kind == "dta":  # It knows few of Stata's dates. A model that read numbers still does.
            dates = [n for n in frame.select_dtypes("number") if re.match("%t?[cdwmqhy]", shown[n])]
            if dates := [name for name in dates if not _is_among(name, options.numeric)]:
                frame[dates] = pd.read_stata(path, columns=dates, convert_categoricals=False)
        else:  # It wraps a duration at a day. SAS's TOD is a time of day.
            for name in [name for name in frame if infer_dtype(frame[name]) == "time"]:
                if "TOD" not in shown[name]:
                    seconds = read(path, usecols=[name], disable_datetime_conversion=True)[0][name]
                    frame[name] = seconds.map(_duration, na_action="ignore")
    if kind == "xport":
        _check_end(content, len(frame), sum(about.variable_storage_width.values()))
    return frame, about.variable_value_labels


def _duration(seconds: float) -> str:
    """As a time of day is written, but with any number of hours."""
    hours, rest = divmod(datetime.timedelta(seconds=abs(seconds)), datetime.timedelta(hours=1))
    return f"{'-' * (seconds < 0)}{hours:02}{str(rest)[1:]}"


def _check_end(content: bytes, rows: int, row_bytes: int) -> None:
    """A transport file ends in whole rows and spaces, but is read as far as it goes.

    Only version 8 may state its rows.
    """
    if not (start := _ROWS_START.search(content)):
        raise EOFError
    rest = content[start.end() + rows * row_bytes :]
    stated = int(start[1]) if start[1].strip().isdigit() else 0
    if rest.strip(b" \0\x1a\r\n") or (stated > rows and len(rest) < row_bytes):
        raise EOFError
