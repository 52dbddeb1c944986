"""Files that declare their types, as other libraries write them."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pyspark_dslda._io.formats import statistics
from pyspark_dslda._io.storage import Storage
from pyspark_dslda._io.table import ReadOptions


def write_arff(frame, path):
    import arff

    kinds = [(n, "NUMERIC" if c.dtype == float else sorted(set(c))) for n, c in frame.items()]
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    path.write_text(arff.dumps({"relation": "r", "attributes": kinds, "data": rows}), "utf-8")


WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "por": lambda frame, path: pyreadstat.write_por(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path), file_format_version=5),
    "8.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path), file_format_version=8),
    "arff": write_arff,
}


@settings(max_examples=2, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 1000))
def test_a_table_gives_the_same_rows_in_every_format(read, tmp_path, seed):
    """The fit sees nothing but these rows, so it gives the same model too."""
    rng = np.random.default_rng(seed)
    n = rng.integers(20, 40)
    frame = pd.DataFrame(
        {
            "X": np.where(rng.random(n) < 0.2, np.nan, rng.normal(0, 100, n).round(3)),
            "COUNT": rng.poisson(1, n) * 1.0,
            "WARD": rng.choice(["a b", "don't", "x,z"], n),
            "Y": np.arange(n) % 2 * 1.0,
        }
    )
    names, rows, _ = read(frame.to_csv(index=False))
    for extension, write in WRITERS.items():
        write(frame, tmp_path / f"f.{extension}")
        found = read(None, name=f"f.{extension}")
        assert found[0] == names, extension
        np.testing.assert_allclose(found[1], rows, rtol=1e-9, err_msg=extension)


def test_what_pandas_saves_in_parquet(read, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "weight": np.float32([999.9, 1] + [3] * 37 + [5]),
            "ward": pd.Categorical([1, 2] * 20),
            "code": ["042", "42"] * 20,
            "seen": pd.date_range("2020", periods=40).astype("datetime64[ns]"),
            "record": np.cumsum(rng.integers(1, 12, 40)),
            "y": np.arange(40) // 20,
        },
        index=rng.choice(9999, 40),
    )
    frame.to_parquet(tmp_path / "f.parquet")
    names, rows, notes = read(None, "--missing=999.9", name="f.parquet")
    assert names == ["weight", "ward=1", "ward=2", "code=042", "code=42"] and rows[0][0] == 3
    assert all(name in str(notes) for name in ("__index_level_0__", "'seen'", "'record'"))


def cells(path, format, **options):
    table = statistics.read_statistics(Storage(), str(path), format, ReadOptions(**options))
    return table.rows.table[0].to_pylist(), table


def test_without_the_extra_it_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(statistics, "find_spec", lambda name: None)
    pd.DataFrame({"x": [1]}).to_stata(tmp_path / "f.dta")
    with pytest.raises(ImportError, match="`stats` extra"):
        cells(tmp_path / "f.dta", "stata")


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ([1.5, 2.0], ["1.5", "2"]),
        ([0.0, 1.0], ["0", "1"]),
        ([pd.Timestamp("2020-01-02").date()] * 2, ["2020-01-02"] * 2),
        (["came back after a week", *[""] * 4], ["came back after a week", *[""] * 4]),
    ],
)
def test_transport_files(tmp_path, column, expected):
    frame = pd.DataFrame({"X": 1.0, "Z": column})
    pyreadstat.write_xport(frame, str(path := tmp_path / "f.xpt"), file_format_version=5)
    assert cells(path, "sas")[0] == [["1", cell] for cell in expected]


def test_a_library_of_two_data_sets_is_refused_by_their_names(tmp_path):
    parts, path = [], tmp_path / "f.xpt"
    for name in ("VISITS", "LABS"):
        pyreadstat.write_xport(
            pd.DataFrame({"X": [1.0]}), str(path), table_name=name, file_format_version=5
        )
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][240:])
    with pytest.raises(ValueError, match="data sets VISITS, LABS"):
        cells(path, "sas")


def test_labelled_scales_are_numbers_and_labelled_categories_words(tmp_path):
    frame = pd.DataFrame({"pain": [1, 4, 7], "sex": [1, 2, 1], "kg": np.float32([999.9, 0.1, 2])})
    labels = {"pain": {1: "none", 7: "worst"}, "sex": {1: "f", 2: "m"}}
    frame.to_stata(path := tmp_path / "f.dta", write_index=False, value_labels=labels)
    rows, table = cells(path, "stata")
    assert rows == [["1", "f", "999.9"], ["4", "m", "0.1"], ["7", "f", "2"]]
    assert table.categorical == {1} and "7 is 'worst'" in table.notes[0]
    # A model reads each column as it did in training, whichever codes a file happens to hold.
    assert cells(path, "stata", numeric=("sex",), coded=("pain",))[0][0][:2] == ["none", "1"]


@pytest.mark.parametrize(
    ("kind", "rows", "expected"),
    [
        ("{1,2}", "1,1\n2,2 % checked", [["1", "1"], ["2", "2"]]),
        (r"{'don\'t','5%'}", "1,'don\\'t'\n2,'5%'", [["1", "don't"], ["2", "5%"]]),
        ("{sí,no}", "1,sí\n?,no", [["1", "sí"], ["", "no"]]),
        ("{a,b}", "{0 1}\n{1 b}", [["1", "a"], ["0", "b"]]),
        ("string", "1,'a b'", [["1", "a b"]]),
        ("date", "1,2020-01-02T03:04:05", [["1", "2020-01-02T03:04:05"]]),
    ],
)
def test_arff(tmp_path, kind, rows, expected):
    head = f"@relation r\n@attribute x numeric\n@attribute c {kind}\n@data\n"
    (path := tmp_path / "f.arff").write_text(f"{head}{rows}\n", "utf-8")
    found, table = cells(path, "arff")
    assert found == expected and table.categorical == ({1} if "{" in kind else set())


def test_a_surplus_cell_in_arff_is_refused(tmp_path):
    (path := tmp_path / "f.arff").write_text("@relation r\n@attribute x numeric\n@data\n1,2\n")
    with pytest.raises(ValueError, match="could not be read"):
        cells(path, "arff")


def test_a_tag_that_geo_repeats_is_kept_twice(read):
    lines = [
        '!Sample_characteristics_ch1\t"y: ill"\t"y: well"',
        '!Sample_characteristics_ch2\t"y: pool A"\t"y: pool B"',
        "!series_matrix_table_begin\nID_REF\ts\tt\ng\t1\t2\n!series_matrix_table_end\n",
    ]
    with pytest.raises(ValueError, match=r"'y' more than once.*'y\.1', 'y\.2'"):
        read("\n".join(lines), "--transpose")
    assert read(None, "--transpose", "--label=y.1")[:2] == (["g"], [[1, 0], [2, 1]])
