"""Each file is taken as far as the feature vectors that training would see."""

import gzip
import json

import numpy as np
import pytest

from pyspark_dslda.cli._arguments import build_parser
from pyspark_dslda.cli._session import session
from pyspark_dslda.cli._train import read_training_data

CLEAN = "x.1,a `b`,y\n1234.5,Köln,no\n?,Oslo,yes\n-2.5,,no\n7,Köln,yes\n"
NAMES = ["x.1", "a `b`=Köln", "a `b`=Oslo"]
ROWS = [[1234.5, 1, 0, 0], [413, 0, 1, 1], [-2.5, 0, 0, 0], [7, 1, 0, 1]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".5", ",5").replace("1234", "1.234")
RECORDS = [
    {"x.1": 1234.5, "a `b`": "Köln", "y": "no"},
    {"x.1": None, "a `b`": "Oslo", "y": "yes"},
    {"x.1": -2.5, "a `b`": None, "y": "no"},
    {"x.1": 7.0, "a `b`": "Köln", "y": "yes"},
]


@pytest.fixture
def read(classic, tmp_path):
    def read(content, *flags, name="f.csv", source=None):
        if content is not None:
            (tmp_path / name).write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        source = source or str(tmp_path / name)
        args = build_parser().parse_args(["train", source, "--label", "y", "--model", "m", *flags])
        with session(None, False) as spark:
            data = read_training_data(spark, args, max_features=100)
            rows = [[*row.features.toArray(), row.label] for row in data.frame.collect()]
        return data.encoding.names, rows, data.notes

    return read


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("f [1].CSV", CLEAN.replace("\n", "\r\n").encode("utf-8-sig")),
        ("f.txt", CLEAN.replace(",", "\t").encode("utf-16")),
        ("f.csv", SEMICOLONS.encode("cp1252")),
        ("f.csv.gz", gzip.compress(CLEAN.replace("1234.5", '"1,234.5"').encode(), mtime=0)),
        ("f.csv", "My study,,\n\nBy,me\n" + CLEAN.replace("yes\n", "yes\n  \n,,\n")),
        ("f.csv", CLEAN.replace("?", " N/A").replace("7,Köln,yes", " 7 , ko\u0308ln, YES")),
        ("f.csv", CLEAN.replace("Oslo", '"Oslo\n"').encode("utf-8-sig")),
        ("f.jsonl", "\n".join(map(json.dumps, RECORDS))),
    ],
    ids=["bom", "utf16", "german", "gzip", "title", "spelling", "line-break", "jsonl"],
)
def test_same_rows_however_the_file_was_saved(read, name, content):
    assert read(content, name=name)[:2] == (NAMES, ROWS)


def test_workbook_with_a_notes_sheet_and_a_title(read, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in [["My study"], [], [None, *RECORDS[0]], *([None, *r.values()] for r in RECORDS)]:
        sheet.append(row)
    book.save(tmp_path / "f.xlsx")
    assert read(None, name="f.xlsx")[:2] == (NAMES, ROWS)


def test_catalog_table(read, classic):
    frame = classic.createDataFrame([tuple(r.values()) for r in RECORDS], list(RECORDS[0]))
    frame.createOrReplaceTempView("cli_patients")
    assert read(None, source="table:cli_patients")[:2] == (NAMES, ROWS)


def test_folder_of_files_with_columns_in_different_orders(read, tmp_path):
    (tmp_path / "a.csv").write_text("x,z,y\n1,2,no\n")
    (tmp_path / "b.csv").write_text("Y;Z;X\nyes;4;3\n")
    (tmp_path / "README.md").write_text("About")
    names, rows, notes = read(None, source=str(tmp_path))
    assert (names, rows) == (["x", "z"], [[1, 2, 0], [3, 4, 1]])
    assert "README.md" in notes[0]


def test_folder_names_are_columns(read, tmp_path):
    for label, value in [("no", 1), ("yes", 2)]:
        (tmp_path / f"y={label}").mkdir()
        (tmp_path / f"y={label}" / "part.csv").write_text(f"x,z\n{value},5\n")
    assert sorted(read(None, source=str(tmp_path))[1]) == [[1, 5, 0], [2, 5, 1]]


def test_line_break_far_below_the_sample(read):
    text = "x,note,y\n" + "1,a,no\n2,a,yes\n" * 120 + '3,"b\nc",yes\n'
    names, rows, _ = read(text)
    assert (names, len(rows), rows[-1]) == (["x", "note=a", "note=b c"], 241, [3, 0, 1, 1])


def test_ids_dates_and_empty_columns_are_left_out_with_a_note(read):
    rows = [f"{i},{i},p{i},2024-01-0{i % 2 + 1},,{i},{i % 2}" for i in range(12)]
    names, _, notes = read("\n".join([",Row ID,name,day,blank,x,y", *rows]))
    assert names == ["x"]
    assert all(n in " ".join(notes) for n in ["column 1", "Row ID", "'name'", "'day'", "'blank'"])


def test_flags_choose_columns_and_missing_codes(read):
    text = "a,b,c,y\n1,3.0,5,0\n-9,3,5,2\nlost,10,5,1\n5,?,5,0\n9,3,5,\n"
    flags = "--drop c --categorical B --missing=-9 --missing lost --positive-above 0"
    names, rows, notes = read(text, *flags.split())
    assert names == ["a", "b=3", "b=10"]
    assert rows == [[1, 1, 0, 0], [3, 1, 0, 1], [3, 0, 1, 1], [5, 0, 0, 0]]
    assert "skipped 1 row" in notes[0]


def test_ambiguous_numbers_need_a_flag(read):
    text = "x;y\n1.234;a\n2.500;b\n"
    with pytest.raises(ValueError, match=r"'1\.234' in column 'x'.*--decimal"):
        read(text)
    assert read(text, "--decimal", "comma")[1] == [[1234, 0], [2500, 1]]


def test_held_out_rows_do_not_fill_gaps(read, classic):
    text = "x,y\n" + "".join(f"{2**i},{i % 2}\n" for i in range(10)) + "?,1\n"
    filled = read(text, "--holdout", "0.5")[1][-1][0]
    draws = classic.range(10, numPartitions=1).selectExpr("rand(0)").collect()
    assert filled == pytest.approx(np.mean([2**i for i, (u,) in enumerate(draws) if u >= 0.5]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,a\nsee notes,b\n3,a\n", r"'x' should hold numbers.*'see notes'\n.*--missing"),
        ("x,y\n" + "".join(f"${i}.50,{i % 2}\n" for i in range(9)), "should hold numbers"),
        ("x;y\n1,5;a\n2,5;b\n3.5;a\n", r"'3\.5'.*decimal comma"),
        ("x,y\n1,a\n2,5,b\n3,b\n", "row without 2 cells.*'2,5,b'"),
        ("n,x,y\np,1,0\nq,2,1\nTotal,3,1\n", "totals"),
        ("x,y\n1,ill\n2,ill.\n3,well\n", r"'ill' and 'ill\.'"),
        ("x,x,y\n1,2,a\n3,4,b\n", "both called 'x'"),
        ("x,y\n1,a\n2,A\n", "only the label"),
        ("x,y\n", "no rows"),
        ("", "is empty"),
        (b"x,y\n" + b"1,a\n2,b\n" * 40_000 + b"3,\xe9\n", "--encoding cp1252"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "late-accent",
)
def test_doubtful_tables_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_limits_on_categories_and_features(read):
    text = "c,d,y\n" + "".join(f"c{i},d{i % 101},{i % 2}\n" for i in range(1001))
    with pytest.raises(ValueError, match="over 1,000 different values"):
        read(text, "--categorical", "c")
    with pytest.raises(ValueError, match="101 features, and the limit is 100"):
        read(text)
