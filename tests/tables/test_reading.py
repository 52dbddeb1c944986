"""Each file is taken as far as the feature vectors that training would see."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

from pyspark_dslda._io.storage import Storage
from pyspark_dslda._persistence.folder import load
from pyspark_dslda.cli import main

CLEAN = "x.1,a `b`,y\n1234.5,Köln,no\n?,Oslo,yes\n-2.5,,no\n7,Köln,yes\n"
NAMES = ["x.1", "a `b`=Köln", "a `b`=Oslo"]
ROWS = [[1234.5, 1, 0, 0], [413, 0, 1, 1], [-2.5, 2 / 3, 1 / 3, 0], [7, 1, 0, 1]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".5", ",5").replace("1234", "1.234")
RECORDS = [
    {"x.1": 1234.5, "a `b`": "Köln", "y": "no"},
    {"x.1": None, "a `b`": "Oslo", "y": "yes"},
    {"x.1": -2.5, "a `b`": None, "y": "no"},
    {"x.1": 7.0, "a `b`": "Köln", "y": "yes"},
]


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
        (
            "f.weka.csv",
            CLEAN.replace("a `b`", "'a `b`'").replace("Oslo", "'Oslo'").replace("7", "'7'"),
        ),
        ("f.sas.csv", CLEAN.replace("?", ".")),
        (
            "f.r.txt",
            "x.1\ta `b`\ty\n1\t1234.5\tKöln\tno\n2\tNA\tOslo\tyes\n3\t-2.5\t\tno\n4\t7\tKöln\tyes",
        ),
        ("f.ends.csv", CLEAN.replace("no\n", "no,\n").replace("yes\n", "yes,\n")),
        ("f.data", 'x.1 "a `b`" y\n 1234.5  Köln no\n      ? Oslo\tyes \n-2.5 NA no\n7 Köln yes\n'),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("f") else "",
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
    assert (names, sorted(rows)) == (["x", "z"], [[1, 2, 0], [3, 4, 1]])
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
    assert rows == [[1, 1, 0, 0], [3, 1, 0, 1], [3, 0, 1, 1], [5, 0.75, 0.25, 0]]
    assert "skipped 1 row" in notes[0]


def test_ambiguous_numbers_need_a_flag(read):
    text = "x;y\n1.234;a\n2.500;b\n"
    with pytest.raises(ValueError, match=r"'1\.234' in column 'x'.*--decimal"):
        read(text)
    assert read(text, "--decimal", "comma")[1] == [[1234, 0], [2500, 1]]


def test_held_out_rows_do_not_fill_gaps(route, tmp_path):
    """Each x is a bit of its own, so the fill tells which rows it is the mean of."""
    text = "x,y\n" + "".join(f"{2**i},{i % 2}\n" for i in range(20))
    (file := tmp_path / "f.csv").write_text(text)
    flags = ["--label=y", f"--model={tmp_path / 'm'}", "--holdout=0.5", "--force=x", *route]
    assert main(["train", str(file), *flags]) == 0
    saved = load(Storage(), str(tmp_path / "m"))
    rows, fill = saved.summary.numRows, saved.inputs.features[0].mean
    assert round(fill * rows).bit_count() == rows < 20
    assert fill == pytest.approx(saved.means[0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,a\nsee notes,b\n3,a\n", r"'x' should hold numbers.*'see notes'\n.*--missing"),
        (
            "x,y\n" + "".join(f"{'$€'[i % 2]}{i}.50,{i % 2}\n" for i in range(9)),
            "should hold numbers",
        ),
        (
            "x,y\n" + "".join(f"{i if i < 4 else 'not done'},{i % 2}\n" for i in range(20)),
            "should hold numbers",
        ),
        ("^SERIES = GSE1\n!Series_title = a, b\n", "GEO SOFT file; use the series matrix"),
        ("ARROW1\0\0", "Arrow or Feather file"),
        ("x;y\n1,5;a\n2,5;b\n3.5;a\n", r"'3\.5'.*decimal comma"),
        ("x,y\n1,a\n2,5,b\n3,b\n", "row without 2 cells.*'2,5,b'"),
        ("n,x,y\np,1,0\nq,2,1\nTotal,3,1\n", "totals"),
        ("x,y\n1,ill\n2,ill.\n3,well\n", r"'ill' and 'ill\.'"),
        ("x,y,y\n1,a,a\n3,b,b\n", "both called 'y'"),
        ("x,y\n1,a\n<0.5,b\n", "detection limit.*\n.*--replace='<0.5=0.25'"),
        ("a,b,y\n1,2,p\nlost,>9,q\n", r"'a'.*'b'.*\n.*--missing=lost --replace='>9=9'.*--drop a,b"),
        ("gene,s1,s2,s3,s4,s5,s6\ny,a,b,a,b,a,b\ng,1,2,3,4,5,6\n", "pass --transpose"),
        ("#1.2\n1\t2\nName\tDescription\ts\tt\ng\t\t1\t2\n", "GCT file.*--transpose"),
        ("$FL2@(#) SPSS DATA FILE", "SPSS.*export it as CSV"),
        ("RDX3\nX\n", r"R data.*write\.csv"),
        ("@relation r\n@attribute y string\n@data\na,{5}\n", "ARFF.*weights.*export it as CSV"),
        ("y" + ",x" * 1_000_000 + "\n", "1,000,001 columns"),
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
    text = "c,d,y\n" + "".join(f"c{i},d{i % 101},{i % 2}\n" for i in range(100_002))
    with pytest.raises(ValueError, match="over 100,000 different values"):
        read(text, "--categorical", "c")
    with pytest.raises(ValueError, match="101 features, and --param maxFeatures is 100"):
        read(text)


def test_stata_and_arff_files(read, tmp_path):
    frame = pd.DataFrame({"x": [1.234, np.nan, 3], "c": ["u", "v", "u"], "y": [0, 1, 1]})
    frame.to_stata(tmp_path / "f.dta", write_index=False)
    arff = "@relation r\n@attribute x real\n@attribute c {u,v}\n@attribute y {0,1}\n@data\n"
    for found in (
        read(None, name="f.dta"),
        read(arff + "1.234,u,0\n?,v,1\n3,u,1\n", name="f.arff"),
    ):
        assert found[:2] == (
            ["x", "c=u", "c=v"],
            [[1.234, 1, 0, 0], [2.117, 0, 1, 1], [3, 1, 0, 1]],
        )


def test_counters_and_codes_are_left_out_and_repeated_names_get_a_suffix(read):
    rng = np.random.default_rng(0)
    columns = {
        "subset": np.sort(rng.choice(90, 40, replace=False)),
        "shuffled": 1 + rng.permutation(40),
        "ticket": [f"PC {n}" if n % 3 == 0 else n for n in rng.integers(1000, 9999, 40)],
        "age": np.sort(rng.integers(30, 60, 40)),
        "dose": rng.permutation(80)[:40],
        "y": np.arange(40) // 20,
    }
    names, _, notes = read(pd.DataFrame(columns).to_csv(index=False).replace("dose", "age"))
    assert names == ["age", "age.1"]
    assert all(name in " ".join(notes) for name in ["'subset', 'shuffled'", "ticket", "age.1"])


def test_a_detection_limit_takes_the_value_that_is_given(read):
    assert read("x,y\n1,a\n<0.5,b\n", "--replace", "<0.5=0.25")[1] == [[1, 0], [0.25, 1]]


def test_a_point_between_tabs_is_a_decimal_point(read):
    _, rows, notes = read("x\ty\n1.234\ta\n2.500\tb\n")
    assert rows == [[1.234, 0], [2.5, 1]] and "decimal point" in notes[0]
    assert read("x\tz\ty\n1.234\t1,5\ta\n2.500\t2\tb\n")[1][0] == [1234, 1.5, 0]


def test_valid_text_may_hold_the_replacement_character(read):
    assert read("x,y\n\ufffd,a\nb,b\n")[0] == ["x=b", "x=\ufffd"]


def test_codes_amounts_and_words_with_digits(read):
    columns = {
        "icd": ["042", "0042"] * 12,
        "pay": [f"${1000 * n + 5:,}" for n in range(24)],
        "rate": [f"-{n}.5 %" for n in range(23)] + ["?"],
        "car": ["911"] + ["Golf", "Civic"] * 11 + ["Golf."],
        "host": [f"10.{n}.1.2" for n in range(24)],
        "y": ["01", "001", "NA"] * 8,
    }
    text = pd.DataFrame(columns).to_csv(index=False)
    names, rows, notes = read(text, "--categorical=icd", "--not-missing=y=NA")
    assert names == [
        "icd=0042",
        "icd=042",
        "pay",
        "rate",
        "car=911",
        "car=Civic",
        "car=Golf",
        "car=Golf.",
    ]
    assert rows[0] == [0, 1, 5, -0.5, 1, 0, 0, 0, 1] and rows[23] == [
        1,
        0,
        23005,
        -11.5,
        0,
        0,
        0,
        1,
        2,
    ]
    assert "'Golf.' and 'Golf' are separate" in str(notes) and "left out 'host'" in str(notes)


def test_a_class_that_looks_missing_is_named(read):
    assert "--not-missing=y=NA" in read("x,y\n1,EU\n2,NA\n3,AS\n4,EU\n5,AS\n")[2][0]


def test_a_code_for_one_column(read):
    assert read("a,b,y\n0,0,0\n4,2,1\n", "--missing", "B=0")[1] == [[0, 2, 0], [4, 2, 1]]
