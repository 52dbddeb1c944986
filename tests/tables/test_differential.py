"""Python and Spark read a file alike, and as its format says, and `predict` changes no column."""

import json
import re
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from pyspark_dslda import LocalModel, TableLDA
from pyspark_dslda.cli import main
from tests.cli.conftest import Cli
from tests.cli.test_routes import assert_alike
from tests.marks import cases, slow, thorough
from tests.tables.arrow_tables import ALL, LATE_INSTANTS, NEARLY_SPARKS, SPARKS, random_table

FLAT = {name: ALL[name] for name in ALL.keys() - {"bytes", "tags", "record", "pairs", "visit"}}
FLAT = dict(sorted(FLAT.items()))
WARDS = ["a b", "50%", "x/y=z", "ü+:", None]


@pytest.fixture
def zone(spark):
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "America/Los_Angeles")
    yield
    spark.conf.set("spark.sql.session.timeZone", before)


@pytest.fixture
def both(classic, zone, capsys):
    return Cli(capsys), Cli(capsys, ["--master=local[2]"])


def write_partitions(table, path):
    table = table.append_column("ward", pa.array(np.resize(WARDS, len(table)).tolist()))
    pq.write_to_dataset(table, path, ["ward"])
    return table


def write_unlike_parts(table, path):
    """The first has whole numbers for floats, fewer columns, and those in another order."""
    path.mkdir()
    first = table[:60].set_column(1, "x", pa.array(np.round(table["x"][:60]).astype(int)))
    pq.write_table(
        first.drop_columns("flag").select(range(len(table.schema) - 1)[::-1]), path / "b"
    )
    pq.write_table(table[60:], path / "a")
    parts = [
        table[60:],
        first.set_column(1, "x", first["x"].cast(pa.float64())).drop_columns("flag"),
    ]
    return pa.concat_tables(parts, promote_options="default")


def write_delta(table, path):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(path, table[:50])
    deltalake.write_deltalake(path, table, mode="overwrite")
    deltalake.DeltaTable(path).delete("id < 10")
    return table[10:]


def write_json(table, path):
    lines = (json.dumps(row, default=str) for row in table.to_pylist())
    path.write_text("\n".join(lines))


def kind_of(column):
    """Less what Parquet itself does not tell apart."""
    return re.sub(r"large_|indices=\w+|item: |element: | \('\w+'\)", "", str(column.type))


def without(*names):
    return {name: maker for name, maker in SPARKS.items() if name not in names}


#: A writer gives the table that its files hold, if that is not the one that it got.
FORMATS = {
    "spark's.parquet": (SPARKS, pq.write_table),
    "arrow's.parquet": (SPARKS | NEARLY_SPARKS, pq.write_table),
    "all.parquet": (ALL, pq.write_table),
    "int96.parquet": (
        without("until", "instant", "record") | LATE_INSTANTS,
        partial(pq.write_table, use_deprecated_int96_timestamps=True, store_schema=False),
    ),
    "partitions": (SPARKS, write_partitions),
    "parts": (SPARKS | NEARLY_SPARKS, write_unlike_parts),
    "delta": (without("pairs", "tags"), write_delta),
    "f.csv": (FLAT, pyarrow.csv.write_csv),
    "f.jsonl": (SPARKS, write_json),
}
QUICK = ("arrow's.parquet", "f.csv")


@pytest.mark.parametrize("seed", range(cases(3)))
@pytest.mark.parametrize("name", [name if name in QUICK else thorough(name) for name in FORMATS])
def test_one_model_and_the_input_handed_back(both, name, seed, tmp_path):
    makers, write = FORMATS[name]
    table, path, model = random_table(seed, makers), tmp_path / name, f"--model={tmp_path / 'm'}"
    table = write(table, path) or table
    forced = [f"--force={name}" for name in ("amount", "word", "stay") if name in makers]
    fits = [cli.json("train", path, "--label=y", model, "--overwrite", *forced) for cli in both]
    assert_alike(*fits)
    assert fits[0]["rows"] == len(table) and fits[0]["error"] < 0.3

    output, found = tmp_path / ("p.csv" if name == "f.csv" else "p.parquet"), []
    for cli in both:
        cli.json("predict", path, model, f"--output={output}", "--overwrite")
        if name == "f.csv":
            given, back = (pd.read_csv(each, dtype=str) for each in (path, output))
            pd.testing.assert_frame_equal(back[given.columns], given)
            found.append(back.probability_yes.astype(float))
            continue
        back = pq.read_table(output).sort_by("id")
        found.append(back["probability_yes"])
        if name == "f.jsonl":
            given = [*map(json.loads, path.read_text().split("\n"))]
            assert back.drop_columns(["pairs"]).select(
                range(len(table.schema) - 1)
            ).to_pylist() == [
                {key: value for key, value in row.items() if key != "pairs"} for row in given
            ]
            continue
        for field, given in zip(table.schema, table.sort_by("id").columns, strict=True):
            assert back[field.name].to_pylist() == given.to_pylist(), field.name
            assert kind_of(back[field.name]) == kind_of(given)
    np.testing.assert_allclose(*found)


@pytest.mark.filterwarnings("ignore")
def test_a_dataframe_gives_the_model_of_its_file(spark, zone, tmp_path):
    """This one runs on Connect too."""
    pq.write_table(table := random_table(5, SPARKS), path := str(tmp_path / "f.parquet"))
    forced = ["amount", "word", "flag", "single"]
    flags = ["--label=y", f"--model={tmp_path / 'm'}", f"--force={','.join(forced)}"]
    assert main(["train", path, *flags]) == 0
    frame = spark.read.parquet(path, datetimeRebaseMode="CORRECTED")
    model = TableLDA(labelCol="y", forcedFeatures=forced).fit(frame)
    scored = model.transform(frame)
    np.testing.assert_allclose(
        [row.probability for row in scored.orderBy("id").select("probability").collect()],
        LocalModel.load(tmp_path / "m").predict_proba(table),
        atol=1e-9,
    )


@pytest.mark.parametrize("extension", ["csv", "jsonl"])
def test_times_in_text_keep_every_digit_and_say_their_zone(route, extension, capsys, tmp_path):
    table = random_table(0, {name: ALL[name] for name in ("tick", "in Tokyo")})
    pq.write_table(table, path := tmp_path / "f.parquet")
    cli, model, output = (
        Cli(capsys, route),
        f"--model={tmp_path / 'm'}",
        tmp_path / f"p.{extension}",
    )
    cli.json("train", path, "--label=y", model)
    cli.json("predict", path, model, f"--output={output}")
    rows = (
        pd.read_csv(output) if extension == "csv" else pd.DataFrame(map(json.loads, output.open()))
    )
    for name in ("tick", "in Tokyo"):
        times = [None if pd.isna(text) else pd.Timestamp(text) for text in rows[name]]
        assert times == table[name].to_pylist()


@pytest.mark.parametrize(
    "note", ['"a\r\nb"', slow('5" pipe'), slow('"a" b'), slow('"a\\"'), slow('"#a\n\n,b"')]
)
def test_a_file_that_spark_splits(both, classic, note, tmp_path):
    """Past the rows that show the layout, a split may fall inside a cell."""
    rows = [f"{at % 2 + at / 300:.3f},{note if at > 300 else 'a'},{at % 2}" for at in range(900)]
    (path := tmp_path / "f.csv").write_bytes("\r\n".join(["x,note,y", *rows]).encode())
    classic.conf.set("spark.sql.files.maxPartitionBytes", "2011")
    try:
        command = "train", path, "--label=y", f"--model={tmp_path / 'm'}", "--overwrite"
        fits = [cli.json(*command, "--features=x") for cli in both]
    finally:
        classic.conf.unset("spark.sql.files.maxPartitionBytes")
    assert fits[0]["rows"] == 900
    assert_alike(*fits)


def test_a_code_for_a_gap_is_found_among_decimals(read, tmp_path):
    amounts = pa.array(["1.10", "999.90", "3.10", "0.07"]).cast(pa.decimal128(9, 2))
    pq.write_table(pa.table({"x": amounts, "y": [0, 1, 0, 1]}), tmp_path / "f.parquet")
    rows = read(None, "--missing=999.9", "--missing=0.07", name="f.parquet")[1]
    assert [row[0] for row in rows] == [1.1, 2.1, 3.1, 2.1]


@pytest.mark.parametrize(("unit", "ticks"), [("s", 1), ("ms", 10**3), ("ns", 10**9)])
def test_a_duration_is_seconds(read, unit, ticks, tmp_path):
    stays = pa.array([90 * ticks, 30 * ticks], pa.duration(unit))
    pq.write_table(pa.table({"x": stays, "y": [0, 1]}), tmp_path / "f.parquet")
    assert read(None, name="f.parquet")[1] == [[90, 0], [30, 1]]


def test_files_that_disagree_on_a_type_are_refused(read, tmp_path):
    for name, value in {"a": 1, "b": "one"}.items():
        pq.write_table(pa.table({"x": [value], "y": [name]}), tmp_path / f"{name}.parquet")
    with pytest.raises(ValueError, match="'x' holds bigint in one file and string in another"):
        read(None, source=str(tmp_path))


def test_two_objects_on_a_line_are_refused(read):
    with pytest.raises(ValueError, match="not one JSON object"):
        read('{"x": 1, "y": 0}\n{"x": 2, "y": 1}{"x": 3, "y": 1}\n', name="f.jsonl")


@pytest.mark.parametrize(
    ("marker", "message"),
    [
        ("_delta_log/0.json", "is a Delta table.*name that folder"),
        (".hoodie/hoodie.properties", "Hudi table.*\n.*table:NAME"),
        ("metadata/v1.metadata.json", "Iceberg table.*\n.*table:NAME"),
    ],
)
@pytest.mark.parametrize("source", ["", "lake/data", "lake/*/*.parquet"])
def test_the_files_of_a_table_with_a_log_are_not_read(read, marker, message, source, tmp_path):
    for name in (marker, "data/part-0.parquet"):
        (tmp_path / "lake" / name).parent.mkdir(parents=True)
        pq.write_table(pa.table({"x": [1, 2], "y": [0, 1]}), tmp_path / "lake" / name)
    with pytest.raises(ValueError, match=message):
        read(None, source=str(tmp_path / source))


def test_delta_has_only_the_rows_of_its_log(read, tmp_path):
    table = write_delta(random_table(0, {}), tmp_path / "lake")
    rows = read(None, source=str(tmp_path / "lake"))[1]
    assert sorted(row[0] for row in rows) == sorted(table["x"].to_pylist())


@pytest.mark.parametrize("as_array", [False, True])
def test_json_keys_whose_type_changes_far_down(read, as_array):
    rows = [{"x": at % 5, "code": 1, "y": at % 2} for at in range(12_000)]
    rows += [{"y": 0, "x": 0.5, "code": "a"}, {"x": "NaN", "y": 1, "late": {"deep": [None]}}]
    text = json.dumps(rows, indent=1) if as_array else "\n".join(map(json.dumps, rows))
    names, found, _ = read(text, "--features=x,code", "--categorical=code", name="f.json")
    assert names == ["x", "code=1", "code=a"]
    assert (len(found), found[3], found[-2]) == (12_002, [3, 1, 0, 1], [0.5, 0, 1, 0])


@pytest.mark.parametrize("zero_based", [False, True])
def test_libsvm_features_keep_the_files_numbers(zero_based, capsys, tmp_path):
    lines = [f"{at % 2} {1 - zero_based}:{at % 3} 7:{at % 2 + at % 5 / 9}" for at in range(40)]
    (path := tmp_path / "f.svm").write_text("\n".join(lines))
    fit = Cli(capsys).json("train", path, "--label=label", f"--model={tmp_path / 'm'}", "--top=1")
    assert [*fit["coefficients"]] == ["features_7"]
