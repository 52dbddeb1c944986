"""What a file says of its own cells: errors, quotes, durations, dates, labels and its length."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from pyspark_dslda import LocalModel
from pyspark_dslda.cli import main

Y = [0.0, 1.0, 0.0, 1.0]


@pytest.fixture
def write(tmp_path):
    """Writes `x` and a label with pyreadstat, and gives the file's name."""

    def write(extension, x, **options):
        writer = getattr(pyreadstat, f"write_{extension.replace('xpt', 'xport')}")
        table = pd.DataFrame({"x": x, "y": np.resize(Y, len(x))})
        writer(table, str(tmp_path / f"f.{extension}"), **options)
        return f"f.{extension}"

    return write


def test_a_formula_error_is_missing_unless_a_flag_gives_it_a_value(read, tmp_path):
    pd.DataFrame({"x": [1, "#DIV/0!", "#NAME?", 5], "y": Y}).to_excel(
        tmp_path / "f.xlsx", index=False
    )
    _, rows, notes = read(None, name="f.xlsx")
    assert [row[0] for row in rows] == [1, 3, 3, 5] and "'#DIV/0!', '#NAME?'" in notes[0]
    assert [row[0] for row in read(None, "--replace=#DIV/0!=0", name="f.xlsx")[1]] == [1, 0, 2, 5]


def test_a_data_dictionary_is_not_the_table(read, tmp_path):
    rows = pd.DataFrame({"age": [3, 9, 4, 8], "y": Y, "dose": [1, 2, 2, 1]})
    about = pd.DataFrame({"name": rows.columns, "meaning": ["Years", "The outcome", "Grams"]})
    with pd.ExcelWriter(tmp_path / "f.xlsx") as book:
        about.to_excel(book, sheet_name="About", index=False)
        rows.to_excel(book, sheet_name="Rows", index=False)
    assert read(None, name="f.xlsx")[0] == ["age", "dose"]
    with pd.ExcelWriter(tmp_path / "f.xlsx", mode="a") as book:
        rows.to_excel(book, sheet_name="More rows", index=False)
    with pytest.raises(ValueError, match="choose one with --sheet"):
        read(None, name="f.xlsx")


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["'a, b'", r"'don\'t'"], ["a, b", "don't"]),
        (["'say \"no\"'", "'don''t'"], ["don't", 'say "no"']),
        (["'a'", "'t Hart"], ["'a'", "'t Hart"]),  # Not all apostrophes are quotes, so none is.
    ],
)
@pytest.mark.parametrize("padding", [0, 2001], ids=["by Spark", "by the driver"])
def test_apostrophes_as_quotes(read, cells, levels, padding):
    lines = [f"{cell},{label}" for cell in cells for label in ("'1'", "'-1'")]
    names, _, notes = read("".join(f"{line}{',' * padding}\n" for line in ["x,y", *lines]))
    assert names == [f"x={level}" for level in levels]
    assert ("apostrophes" in str(notes)) == (levels != cells)


def test_a_model_matches_cells_whose_reader_left_the_apostrophes(tmp_path):
    rows = ["'in bed','1'", "'up','-1'"] * 10 + ["'up','1'", "'in bed','-1'"]
    (file := tmp_path / "f.csv").write_text("\n".join(["'the state',y", *rows]))
    assert main(["train", str(file), "--label=y", f"--model={tmp_path / 'm'}"]) == 0
    assert LocalModel.load(tmp_path / "m").predict(pd.read_csv(file)[:2]).tolist() == [1, -1]


@pytest.mark.parametrize(("extension", "format"), [("sav", "DTIME11"), ("xpt", "TIME8.")])
def test_a_duration_does_not_wrap_at_a_day(read, write, extension, format):
    name = write(extension, [3600.5, 90000, 176400, -50], variable_format={"x": format})
    names = read(None, "--categorical=x", name=name)[0]
    assert names == ["x=-00:00:50", "x=01:00:00.500000", "x=25:00:00", "x=49:00:00"]


@pytest.mark.parametrize(
    ("format", "number", "date"), [("%tm", 721, "2020-02-01"), ("%ty", 2020, "2020-01-01")]
)
def test_statas_months_and_years_are_dates(read, write, format, number, date):
    name = write("dta", [number, number, np.nan, number], variable_format={"x": format})
    assert read(None, "--categorical=x", name=name)[0] == [f"x={date}"]


def test_codes_stay_apart_whatever_their_labels(read, write):
    labels = {"x": {1: "Low", 2: "", 3: "Other", 4: "other"}}
    names, _, notes = read(None, name=write("sav", [1.0, 2, 3, 4], variable_value_labels=labels))
    assert names == ["x=2", "x=Low", "x=Other (3)", "x=other (4)"] and "share a label" in notes[0]


def test_a_model_that_knows_a_shared_label_still_gets_it(write, tmp_path, capsys):
    (file := tmp_path / "f.csv").write_text("x,y\n" + "Low,0\nOther,1\n" * 10 + "Low,1\nOther,0\n")
    model, output = f"--model={tmp_path / 'm'}", tmp_path / "out.jsonl"
    assert main(["train", str(file), "--label=y", model]) == 0
    name = write(
        "sav", [1.0, 3, 4], variable_value_labels={"x": {1: "Low", 3: "Other", 4: "Other"}}
    )
    assert main(["predict", str(tmp_path / name), model, f"--output={output}"]) == 0
    assert [json.loads(line)["x"] for line in output.open()] == ["Low", "Other", "Other"]


def test_a_wrong_byte_asks_for_the_encoding(read, write, tmp_path):
    path = tmp_path / write("sav", ["QQQQ", "Oslo"] * 2)
    content = path.read_bytes().replace(b"QQQQ", "서울".encode("euc-kr"))
    with pytest.raises(ValueError, match="as in --encoding"):
        read(content, name="f.sav")
    assert read(None, "--encoding=euc-kr", name="f.sav")[0] == ["x=Oslo", "x=서울"]


def test_a_portable_file_needs_no_encoding(read, write):
    assert read(None, "--encoding=cp1252", name=write("por", [1.0, 2, 3, 5]))[1][3] == [5, 1]


@pytest.mark.parametrize(("version", "lost"), [(5, 85), (8, 80)])
def test_a_transport_file_that_is_cut_short(read, write, tmp_path, version, lost):
    name = write("xpt", np.linspace(1, 2, 40), file_format_version=version)
    with pytest.raises(ValueError, match="is cut short"):
        read((tmp_path / name).read_bytes()[:-lost], name=name)


def test_a_transport_file_that_ends_early_on_a_whole_row_draws_a_note(read, write, tmp_path):
    name = write("xpt", np.linspace(1, 2, 40), file_format_version=5)
    _, rows, notes = read((tmp_path / name).read_bytes()[:-16], name=name)
    assert len(rows) == 39 and "may be cut short" in notes[0]


def test_empty_cells_and_a_stray_one_do_not_make_a_workbook_too_large(read, tmp_path, monkeypatch):
    monkeypatch.setattr("pyspark_dslda._io.formats.excel.MAX_CELLS", 20)
    table = pd.DataFrame({"x": [1, 2, 4, 8], "y": Y}).reindex(
        range(300), columns=["x", "y", *"abc"]
    )
    with pd.ExcelWriter(tmp_path / "f.xlsx") as book:
        table.to_excel(book, sheet_name="Rows", index=False)
        book.sheets["Rows"]["XFD3"] = "checked"
    assert read(None, name="f.xlsx")[1] == [[1, 0], [2, 1], [4, 0], [8, 1]]
    monkeypatch.setattr("pyspark_dslda._io.formats.excel.MAX_CELLS", 10)
    with pytest.raises(ValueError, match="over 10 cells"):
        read(None, name="f.xlsx")
