"""Samples in columns, and labels in a second table."""

import gzip

import pandas as pd
import pytest

GENES = "g1\t1.5\t2.5\t3.5\ng2\t4\t\t6\n"
ROWS = [[1.5, 4, 0], [2.5, 5, 1], [3.5, 6, 0]]
GEO = (
    '!Series_title\t"t"\n\n!Sample_title\t"ill 1"\t"well 1"\t"ill 2"\n'
    '!Sample_characteristics_ch1\t"y: a"\t"age: 7"\t"y: a"\n'
    '!Sample_characteristics_ch1\t"age: 5"\t"y: b"\t""\n'
    f'!series_matrix_table_begin\n"ID_REF"\t"s1"\t"s2"\t"s-3"\n{GENES}!series_matrix_table_end\n'
)
DESCRIBED = "Name\tDescription\ts1\ts2\ts-3\n%sg1\tx\t1.5\t2.5\t3.5\ng2\ty\t4\t\t6\n"


@pytest.fixture
def sheet(tmp_path):
    """In another order, with row numbers, and with a sample that the tables lack."""
    (tmp_path / "labels.csv").write_text(",y,name\n1,a,s-3\n2,b,S2\n3,b,s9\n4,a,s1\n")
    return "--labels", str(tmp_path / "labels.csv")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("plain.tsv", f"gene\ts1\ts2\ts-3\n{GENES}y\ta\tb\ta\n"),
        ("geo.txt.gz", gzip.compress(GEO.encode(), mtime=0)),
        ("f.gct", "#1.3\n2\t3\t1\t1\n" + DESCRIBED % "y\tna\ta\tb\ta\n"),
    ],
    ids=["plain", "geo", "gct"],
)
def test_labels_in_the_file(read, name, content):
    assert read(content, "--transpose", name=name)[:2] == (["g1", "g2"], ROWS)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (f"s1\ts2\ts.3\n{GENES}", ["--transpose"]),
        ("#1.2\n2\t3\n" + DESCRIBED % "", ["--transpose"]),
        ("# counts\n" + DESCRIBED % "", ["--transpose"]),
        (GEO.replace("y: b", "y: a"), ["--transpose"]),
        (",who,g1,g2\n1,s1,1.5,4\n2,s2,2.5,\n3,s-3,3.5,6\n", []),
    ],
    ids=["r", "gct", "described", "geo", "in-rows"],
)
def test_labels_are_matched_by_name(read, sheet, content, flags):
    names, rows, notes = read(content, *sheet, *flags)
    assert (names, rows) == (["g1", "g2"], ROWS) and "'s9'" in " ".join(notes)


def test_a_workbook_with_the_labels_on_its_second_sheet(read, tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "f.xlsx") as book:
        genes = pd.DataFrame({"s1": [1.5, 4], "s2": [2.5, None], "s3": [3.5, 6]}, ["g1", "g2"])
        genes.to_excel(book, sheet_name="genes")
        pd.DataFrame({"y": list("baa")}, ["s2", "s3", "s1"]).to_excel(book, sheet_name="samples")
    assert read(None, "--transpose", "--labels", "samples", name="f.xlsx")[1] == ROWS


def test_samples_with_no_match_are_named(read, sheet):
    _, rows, notes = read(f"gene\ts1\ts2\ttypo\n{GENES}", "--transpose", *sheet)
    assert len(rows) == 2 and "no label for 'typo'" in notes[0]
    for content, message in [
        (f"gene\tp\tq\tr\n{GENES}", "no sample.*'p'"),
        (GEO[:-30], "cut short"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content, "--transpose", *sheet)
