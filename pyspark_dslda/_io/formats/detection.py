"""Tells a file's format by its name and its first bytes."""

import re

from pyspark_dslda._io.storage import Storage, base_name

#: For each format, its extensions and how its files start. Any other text is CSV.
FORMATS = {
    "parquet": ("parquet|pq", rb"PAR1\x15"),
    "xlsx": ("xlsx|xlsm", rb"PK\x03\x04"),
    "stata": ("dta", rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00"),
    "sas": ("sas7bdat|xpt", rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB"),
    "spss": ("sav|zsav|por", rb"\$FL[23]@|(?s:.{0,200})SPSS PORT FILE"),
    "arff": ("arff", rb"(?i)(\s*%.*\n)*\s*@relation\s"),
    "libsvm": ("libsvm|svm|svmlight", rb"(#.*\n)*[-+.\d]+[ \t]+\d+:[-+.\deE]+\s"),
    "json": ("jsonl|ndjson|json", rb'(\xef\xbb\xbf)?[\s\[]*\{\s*"'),
    "csv": ("csv|tsv|tab|txt|data|dat|gct", b""),
}
_R_DATA = "an R data file; export it as CSV with write.csv(x, row.names = FALSE)"
#: Formats that are not read, with what to give in their place: by extension, and by their start.
_UNREAD_NAMES = {"zip": "a zip archive; unpack it first", "rds|rdata|rda": _R_DATA}
_UNREAD = {
    rb"RD[AX][23]\n|X\n\x00\x00\x00[\x02\x03]": _R_DATA,
    rb"\xd0\xcf\x11\xe0": "an old or locked workbook; save it as xlsx or CSV",
    rb"\^(DATABASE|SERIES|DATASET|PLATFORM|SAMPLE) ?=": "a GEO SOFT file; use the series matrix",
    rb"%%MatrixMarket": "a Matrix Market file; save it as LIBSVM",
    rb"##fileformat=VCF": "a VCF file; export the genotypes as a table",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html)": "XML or a web page; save the table as CSV",
    rb"\x89HDF\r\n": "an HDF5 file; save it as Parquet",
    rb"ARROW1\x00|FEA1\x00": "an Arrow or Feather file; save it as Parquet",
    rb"ORC[\x00-\x1f]": "an ORC file; save it as Parquet, or name it as table:NAME",
    rb"Obj\x01": "an Avro file; save it as Parquet, or name it as table:NAME",
    rb"MATLAB \d": "a MATLAB file; export it as CSV with writetable",
    rb"SQLite format 3": "an SQLite database; export the table as CSV",
    rb"\x93NUMPY": "a NumPy file; save it as CSV with a header",
    rb"\x80[\x02-\x05][\x95c]": "a Python pickle; save it as Parquet",
    rb"%PDF-": "a PDF file; get the table as CSV",
}


def format_by_name(path: str) -> str | None:
    return next((name for name, (ends, _) in FORMATS.items() if _ends_in(ends, path)), None)


def detect_format(storage: Storage, path: str) -> str:
    named, head = format_by_name(path), storage.read(path, 4096)
    if not head and named != "csv":
        raise ValueError(f"{base_name(path)} is empty")
    unread = [what for ends, what in _UNREAD_NAMES.items() if _ends_in(ends, path)]
    for what in unread + [what for start, what in _UNREAD.items() if re.match(start, head)]:
        raise ValueError(f"{base_name(path)} is not read here, as it is {what}")
    found = next(name for name, (_, start) in FORMATS.items() if re.match(start, head))
    return found if named in (None, "csv") or found == "xlsx" else str(named)


def _ends_in(extensions: str, path: str) -> bool:
    return bool(re.search(rf"(?i)\.({extensions})(\.gz|\.bz2)?$", path))
