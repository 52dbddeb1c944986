import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyspark_dslda._io.formats.layout import sniff
from pyspark_dslda._io.formats.splitting import split_rows
from pyspark_dslda._io.formats.text import whole_characters
from pyspark_dslda._io.table import ReadOptions


def layout(content, complete=True, **options):
    head = content if isinstance(content, bytes) else content.encode()
    return sniff(head, complete, ReadOptions(**{"expected": ("y",), **options}), "f.csv")


@pytest.mark.parametrize(
    ("text", "separator"),
    [
        ("x,y\n1,a\n", ","),
        ("x, in kg;y\n1,5;a\n2,5;b\n", ";"),
        ("x\ty\n1,5\ta\n", "\t"),
        ("x,y\n1,a;b\n2,c;d\n", ","),
        ("sep=;\nx;y\n1;a\n", ";"),
    ],
)
def test_separator(text, separator):
    assert layout(text).separator == separator


def test_decimal_commas_without_a_header_are_not_separators():
    assert layout("1,5;2,5\n3,5;4,5\n", no_header=True).separator == ";"


@pytest.mark.parametrize(
    "above", ["My study\n\n", "My study,,,\n,,,\n", "Target,y\nDate,today\n", "Inputs,,,Result\n"]
)
def test_header_below_other_rows(above):
    assert layout(above + "a,b,c,Y \n1,2,3,p\n").names == ("a", "b", "c", "Y ")


def test_label_value_that_equals_its_name_is_not_the_header():
    assert layout(",a,y\nr1,p,y\nr2,q,n\n").names == ("", "a", "y")


def test_number_in_the_data_is_not_taken_for_a_column_name():
    with pytest.raises(ValueError, match="--no-header"):
        layout("5,7,3\n3,1,0\n", expected=("3",))
    assert layout("0,1,2\n3,1,0\n", expected=("2",)).names == ("0", "1", "2")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_head_may_end_inside_a_character_and_a_row(encoding):
    content = ("name,y\n" + "Zoé,well\nJürgen,ill\n" * 20).encode(encoding)
    for lost in range(1, 30):
        assert layout(whole_characters(content[:-lost]), complete=False).encoding == encoding


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,Москва\n".encode("cp1251"), "--encoding"),
        (b'x,y\n1,"a\n2,b\n3,c\n', 'quote that is not closed.*1,"a'),
        (b"1,2,3\nx,z,y\n4,5,6\n", "numbers above its header"),
        (bytes(range(256)) * 9, "not text|not a text file"),
    ],
)
def test_doubtful_files_are_refused(content, message):
    with pytest.raises(ValueError, match=message):
        layout(content)


@pytest.mark.parametrize(
    ("rows", "first"),
    [
        ("1,50,6.5,\n2,61,7.5,\n3,45,8,\n", ""),  # row names, and an empty last column
        ("ann,50,6.5,\nbob,61,7.5,\n", ""),
        ("50,6.5,ill,\n51,7.5,well,\n52,1,ill,\n", "age"),  # a separator ends each row
        ("50,6.5,1,\n31,7.5,0,\n", "age"),
    ],
)
def test_a_header_that_is_one_cell_short(rows, first):
    model = {"required": ("age", "marker"), "numeric": ("age", "marker")}
    assert layout("age,marker,y\n" + rows, **model).names[0] == first


@pytest.mark.parametrize("word", ["≥5", "µg", "да", "✅", "é", "男"])
@pytest.mark.parametrize("rows", [1, 4, 300])
def test_utf_8_is_never_taken_for_another_encoding(word, rows):
    assert layout("c,y\n" + f"{word},1\nα,0\n" * rows).encoding == "utf-8"


@given(
    st.sampled_from(["aé", 'a,"', 'a,"\r\n\x1f']).flatmap(
        lambda signs: st.lists(st.lists(st.text(signs, max_size=3), min_size=1, max_size=3))
    ),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.integers(1, 4),
)
def test_rows_come_back_as_they_were_written_wherever_the_blocks_end(rows, quoting, size):
    rows = [["x", *row] for row in rows]
    csv.writer(text := io.StringIO(), quoting=quoting).writerows(rows)
    lines = [f"{line}\n" for line in text.getvalue().split("\n")[:-1]]
    blocks = ["".join(lines[at : at + size]) for at in range(0, len(lines), size)]
    assert [row for part in split_rows(blocks, ",", "f") for row in part.to_pylist()] == rows
