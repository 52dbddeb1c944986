import numpy as np
import pyarrow as pa
import pytest

from pyspark_dslda._cells.text import (
    MISSING_WORDS,
    finder,
    in_order,
    is_missing,
    key,
    parse_numbers,
    trimmed,
)

NAN = float("nan")


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        (" 12 ", 12, 12),
        ("+.5", 0.5, NAN),
        ("−1.5e3", -1500, NAN),
        ("1,5", NAN, 1.5),
        ("1,234", 1234, 1.234),
        ("1.234", 1.234, 1234),
        ("0.123", 0.123, NAN),
        ("1,234,567.5", 1234567.5, NAN),
        ("1.234,5", NAN, 1234.5),
        ("1\u00a0234,5", NAN, 1234.5),
        ("1'234.5", 1234.5, NAN),
        ("1,2,3", NAN, NAN),
        ("12f", NAN, NAN),
        ("0x10", NAN, NAN),
        ("inf", NAN, NAN),
        ("1e999", NAN, NAN),
        (None, NAN, NAN),
    ],
)
def test_numbers_under_each_decimal_mark(text, point, comma):
    cells = trimmed(pa.array([text], pa.string()))
    np.testing.assert_equal([parse_numbers(cells, mark)[0] for mark in ".,"], [point, comma])


def test_missing_words():
    cells = trimmed(pa.array([None, " ", "?", "NA", "n/A", "Unknown", "none", "0"]))
    assert is_missing(cells, [*MISSING_WORDS, "unknown"]).tolist() == [True] * 6 + [False] * 2


def test_spellings_of_one_value_share_a_key():
    assert key(" Ko\u0308ln ") == key("KÖLN")
    assert key("3.0") == key("3") == key("+3e0")
    assert key("-0.0") == key("0")
    assert key("12345678901234567890") != key("12345678901234567891")


def test_numeric_labels_sort_as_numbers():
    assert in_order(["10", "-1", "9"]) == ["-1", "9", "10"]
    assert in_order(["b", "10", "A", "9"]) == ["10", "9", "A", "b"]


def test_leading_zeros_tell_codes_apart_unless_only_one_code_fits():
    find = finder(["0042", "042", "07", "486"])
    assert [*map(find, ["042", "0042", "42", "7", "486.0", "0486"])] == [1, 0, -1, 2, 3, 3]
