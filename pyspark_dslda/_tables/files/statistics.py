"""The files of statistics programs: read by pandas or SciPy, or else named with a way out."""

import io
import re
import tempfile
from importlib.util import find_spec
from typing import Any

import pandas as pd

from pyspark_dslda._tables.files.excel import cell_text
from pyspark_dslda._tables.files.grid import Grid, packed, read_whole
from pyspark_dslda._tables.files.storage import Storage, base_name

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
        rb"\$FL[23]@",
        "an SPSS",
        "File > Export, or install pyreadstat",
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


def format_by_content(head: bytes) -> str | None:
    return next((name for name, about in FORMATS.items() if re.match(about[1], head)), None)


def read_statistics(storage: Storage, path: str, format: str) -> Grid:
    _, _, name, export = FORMATS[format]
    advice = f"{base_name(path)} is {name} file, which %s; export it as CSV with {export}"
    if format == "r" or (format == "spss" and not find_spec("pyreadstat")):
        raise ValueError(advice.replace("%s", "is not read here"))
    content = read_whole(storage, path, _MAX_BYTES)
    try:
        frame = _read(content, format)
    except Exception as error:  # Each library has errors of its own.
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise ValueError(advice.replace("%s", f"could not be read ({cause})")) from error
    return grid_of(frame, path, format)


def grid_of(frame: pd.DataFrame, path: str, format: str) -> Grid:
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    names = [_text(name).strip("'") for name in frame.columns]
    return Grid(path, format, names, packed(list(map(_text, row)) for row in rows))


def _read(content: bytes, format: str) -> pd.DataFrame:
    if format == "stata":
        return pd.read_stata(io.BytesIO(content))
    if format == "sas":
        kind = "xport" if content.startswith(b"HEADER") else "sas7bdat"
        return pd.read_sas(io.BytesIO(content), format=kind)
    if format == "spss":
        with tempfile.NamedTemporaryFile(suffix=".sav") as file:
            file.write(content)
            file.flush()
            return pd.read_spss(file.name)
    from scipy.io import arff

    return pd.DataFrame(arff.loadarff(io.StringIO(_text(content)))[0])


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        try:
            return value.decode("utf-8-sig")
        except UnicodeError:  # These formats are older than UTF-8.
            return value.decode("cp1252", errors="replace")
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return cell_text(int(value) if whole else value)
