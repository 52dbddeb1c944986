"""Columns as people have them are read rightly with nothing set."""

import json
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.ml.linalg import Vectors
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score

from pyspark_dslda import LocalModel, TableLDA
from pyspark_dslda._preprocessing.profile import TAIL, _merge_tails, _tails
from pyspark_dslda.cli import main
from pyspark_dslda.sklearn import SparseLDA
from tests.serving.conftest import answers, assert_same_answers
from tests.serving.databases import on_duckdb, on_sqlite
from tests.spark.frames import column

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N = 3000
_RNG = np.random.default_rng(0)
X, DRAWS, LUCK = _RNG.normal(size=N), _RNG.random(N), _RNG.logistic(size=N)
WARDS = _RNG.choice(["east", "west"], N)


def fitted(odds, params=None, **columns):
    table = pd.DataFrame({"ward": WARDS, **columns})
    return SparseLDA(**params or {}).fit(table, (odds + LUCK > 0) * 1), table


def assert_true_risks(lda, table, odds, tolerance=0.03):
    assert np.abs(lda.predict_proba(table)[:, 1] - expit(odds)).mean() < tolerance


def picked(*values):
    return np.array(values, object)[(DRAWS * len(values)).astype(int)]


def test_only_a_table_with_text_and_no_shards_gets_curves():
    odds = X**2 - 1
    lda, table = fitted(odds, x=X)
    assert_true_risks(lda, table, odds, 0.04)
    assert fitted(odds, {"numPartitions": 2}, x=X)[0].summary_.featureTransform == "none"
    numbers = pd.DataFrame({"x": np.where(DRAWS < 0.1, np.nan, X)})
    assert SparseLDA().fit(numbers, odds + LUCK > 0).summary_.featureTransform == "none"


def test_a_forced_column_keeps_its_odds_ratio_beside_a_curve():
    dose = 10 + 4 * DRAWS
    odds = X**2 + 0.5 * (dose - 14)
    lda, _ = fitted(odds, {"forcedFeatures": ["dose"]}, x=X, dose=dose)
    table = lda.summary_.oddsRatioTable().set_index("feature")
    peer = LogisticRegression(C=1e9).fit(np.c_[dose, X**2], odds + LUCK > 0).coef_[0, 0]
    assert "x" not in table.index and "x" in lda.model_.selectedColumns
    assert np.log(table.oddsRatio["dose"]) == pytest.approx(peer, abs=0.02)
    assert table.lower["dose"] < np.exp(0.5) < table.upper["dose"]


def test_the_coefficients_of_straight_columns_give_the_scores():
    lda, table = fitted(X, x=50 + 10 * X)
    inner = table[np.abs(X) < 2]
    features = pd.get_dummies(inner, prefix_sep="=")[lda.model_.featureNames].to_numpy(float)
    found = features @ lda.coef_[0] + lda.intercept_
    np.testing.assert_allclose(found, lda.decision_function(inner), atol=1e-9)


@pytest.mark.parametrize("params", [{}, {"numPartitions": 3, "refine": True}], ids=str)
@pytest.mark.parametrize("gap", [np.nan, -999, 9999, 77])
def test_a_gap_or_its_code_has_a_term(gap, params):
    odds = np.where(DRAWS < 0.2, 2, X - 2)
    lda, table = fitted(odds, params, x=np.where(DRAWS < 0.2, gap, X))
    assert_true_risks(lda, table, odds)
    assert f"x={gap}".replace("nan", "(missing)") in lda.summary_.oddsRatioTable().feature.tolist()


@pytest.mark.parametrize(
    ("params", "sites"),
    [
        *(({"featureTransform": kind}, None) for kind in ("none", "sqrt", "normal")),
        ({"way": "paper", "numPartitions": 2}, None),
        ({}, np.arange(N) % 3),
    ],
    ids=lambda each: str(each)[:30],
)
def test_gaps_and_codes_have_terms_in_every_fit(params, sites):
    kinds = [DRAWS < 0.15, DRAWS < 0.3]
    odds, table = (
        np.select(kinds, [1.5, -1.5], X),
        pd.DataFrame({"x": np.select(kinds, [np.nan, -999], X)}),
    )
    lda = SparseLDA(**params).fit(table, (odds + LUCK > 0) * 1, sites)
    assert_true_risks(lda, table, odds, 0.05)
    local, filled = lda.model_.toLocal(), table.x.mask(kinds[1], X[~kinds[1]].mean())
    features = np.c_[filled, kinds[0], kinds[1] & ~kinds[0]]
    np.testing.assert_allclose(local.predict_proba(features), lda.predict_proba(table), atol=1e-9)
    assert_same_answers(on_sqlite(local, pa.table(table[:40])), answers(local, table[:40]))


def test_a_code_does_not_spoil_one_round():
    odds = np.where(DRAWS < 0.2, 0, X)
    lda, table = fitted(odds, {"numPartitions": 3}, x=np.where(DRAWS < 0.2, -999, X))
    assert_true_risks(lda, table, odds, 0.04)


def test_each_code_has_its_own_term_beside_the_gaps():
    months = (30 + 10 * X).round().clip(0)
    kinds = [share > DRAWS for share in (0.1, 0.2, 0.3, 0.4)]
    odds = np.select(kinds, [2, -2, 3, -3], (months - 30) / 10)
    lda, table = fitted(odds, x=np.select(kinds, [-9, -8, -7, np.nan], months))
    assert_true_risks(lda, table, odds)
    rows = ["x", "x=(missing)", "x=-9", "x=-8", "x=-7"]
    assert lda.model_.curveTable().column.unique().tolist() == rows


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([-1, *range(40)], [-1]),
        ([-999, *range(40), 9998, 9999], [-999, 9998, 9999]),
        ([1, 2, 3, 4, 5, 9], [9]),
        ([0, 1, 998, 999], [998, 999]),
        ([1, 2, 3], []),
        ([1, 2, 4, 8, 16], []),
        ([*range(-3, 30)], []),
        ([0, *range(100, 130)], []),
    ],
)
def test_which_numbers_are_codes(values, codes):
    lda, _ = fitted(X, x=picked(*values).astype(float))
    assert lda.model_.featureNames[3:] == [f"x={code}" for code in codes]


def test_codes_on_spark_and_in_a_forced_column(spark):
    kinds = [DRAWS < 0.1, DRAWS < 0.2]
    odds, x = np.select(kinds, [2, -2], X), np.select(kinds, [-77, 55], X)
    lda, table = fitted(odds, {"forcedFeatures": ["x"]}, x=x)
    frame = spark.createDataFrame(table.assign(label=(odds + LUCK > 0) * 1)).coalesce(3)
    model = TableLDA(forcedFeatures=["x"]).fit(frame)
    found = column(model.transform(frame), "probability")
    np.testing.assert_allclose(found, model.toLocal().predict_proba(table), atol=1e-12)
    np.testing.assert_allclose(found, lda.predict_proba(table), atol=1e-7)
    ratios = model.summary.oddsRatioTable().set_index("feature").oddsRatio
    np.testing.assert_allclose(np.log(ratios[["x", "x=-77", "x=55"]]), [1, 2, -2], atol=0.35)


def test_the_tails_do_not_depend_on_the_batches():
    rng = np.random.default_rng(3)
    x = rng.integers(0, [[1], [5], [17], [90]], (4, 200)).astype(float)
    x[rng.random(x.shape) < [[1], [0], [0.3], [0.3]]] = np.nan
    merged = reduce(_merge_tails, (_tails(np.sort(part)) for part in np.split(x, [1, 60], axis=1)))
    for (values, rows), own in zip(merged, x, strict=True):
        counts = [*pd.Series(own).value_counts().sort_index().items()]
        assert {*zip(values[rows > 0], rows, strict=False)} == {*counts[:TAIL], *counts[-TAIL:]}


def test_nines_near_the_other_numbers_are_no_code():
    lda, _ = fitted(X, x=np.minimum(700 + 200 * X, 999).round())
    assert lda.model_.featureNames[2:] == ["x"]


def test_a_column_of_one_or_blank():
    odds = np.where(DRAWS < 0.3, 2, -2)
    assert_true_risks(*fitted(odds, ticked=np.where(DRAWS < 0.3, 1, np.nan)), odds)


@pytest.mark.parametrize("coded", [0, 0.1])
def test_a_gap_that_training_lacked_is_the_average_row_of_a_curve(coded):
    odds, x = (np.where(coded > DRAWS, *pair) for pair in ((3, X**2 - 1), (-999, X)))
    local = fitted(odds, x=x)[0].model_.toLocal()
    parts = local.contributions([{"ward": "east", "x": each} for each in (None, 0)])["x"]
    assert parts[0] == pytest.approx(0, abs=1e-12) and parts[1] < -0.5


def test_a_rare_level_is_the_average_row():
    town, odds = picked("north", "south"), X - 3
    town[:4], odds[:4] = "isle", 9
    lda, table = fitted(odds, {"forcedFeatures": ["town"]}, x=X, town=town)
    assert lda.model_.toLocal().contributions(table[:1])["town"][0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("name", "visits"), [("who", 10), ("who", 50), ("Patient no.", 50)])
def test_subjects_are_not_learnt_by_heart(name, visits):
    subject = np.arange(N) // visits
    lda, _ = fitted(8.0 * (subject % 2) - 4, x=X, **{name: [f"P{each}" for each in subject]})
    assert lda.summary_.validationTable().value[0] > 0.45


def visits(name, subjects=60):
    """Each subject's traits and label stay as they are, and have nothing to do with each other."""
    rng, subject = np.random.default_rng(4), np.arange(1200) % subjects
    table = pd.DataFrame(rng.normal(size=(subjects, 70))[subject]).add_prefix("x")
    ids = [None if at < 5 else f"P{each}" for at, each in enumerate(subject)]
    return (table + 0.01 * rng.normal(size=table.shape)).assign(**{name: ids}, y=subject % 2)


@pytest.mark.parametrize(
    "flags", [[], ["--holdout=0.4"], ["--holdout=0.4", "--param=numPartitions=2"]], ids=str
)
@pytest.mark.parametrize("name", ["who", "owner_id"])
def test_subjects_traits_flatter_no_error(name, flags, tmp_path, capsys):
    visits(name).to_csv(path := tmp_path / "t.csv", index=False)
    assert (
        main(["train", str(path), "--label=y", f"--model={tmp_path / 'm'}", "--json", *flags]) == 0
    )
    said = json.loads(capsys.readouterr().out)
    summary = LocalModel.load(tmp_path / "m")._described().summary
    assert (said["error"] if flags else summary.validationTable().value[0]) > 0.25


def test_numbered_subjects_under_any_name_flatter_no_error():
    table = visits("who")[5:].assign(ward="east")
    table["who"] = np.random.default_rng(0).permutation(9000)[table.who.str[1:].astype(int)]
    lda = SparseLDA().fit(table.drop(columns="y"), table.y)
    assert lda.summary_.validationTable().value[0] > 0.25


def test_a_whole_number_that_decides_the_label_is_no_subject():
    age = (20 + 60 * DRAWS).astype(int)
    lda, table = fitted(np.where(age > 50, 99, -99), age=age)
    assert "subjects" not in str(lda.summary_.notes) and lda.score(table, age > 50) > 0.98


def test_a_few_subjects_are_groups_and_are_not_named(tmp_path):
    table = visits("patient_id", subjects=6)[5:]
    lda = SparseLDA().fit(table.drop(columns="y"), table.y)
    lda.model_.toLocal().save(tmp_path / "m")
    assert "subjects' IDs" in str(lda.summary_.notes)
    assert "P3" not in (tmp_path / "m" / "metadata" / "part-00000").read_text()


def test_subjects_on_spark(spark):
    table = visits("who").rename(columns={"y": "label"})
    model = TableLDA().fit(spark.createDataFrame(table).repartition(3))
    assert model.summary.validationTable().value[0] > 0.25


@pytest.mark.parametrize("tune", [False, True])
def test_a_category_is_one_of_the_top_with_only_the_levels_that_matter(tune):
    town = picked(*range(60)).astype(int)
    odds, noise = X + 3 * (town == 7) - 3 * (town == 8) + 0.4 * (WARDS == "east"), DRAWS[::-1]
    columns = {"x": X, "town": [f"T{each}" for each in town], "noise": noise}
    lda, _ = fitted(odds, {"numTopFeatures": 2, "tune": tune}, **columns)
    used = {*lda.model_.curveTable().column}
    assert lda.model_.selectedColumns == ["x", "town"]
    assert {"town=T7", "town=T8"} <= used and len(used) < 8


def test_a_strong_category_is_no_subject():
    town = picked(*range(40)).astype(int)
    odds = 4.0 * (town % 2) - 2
    assert_true_risks(*fitted(odds, town=[f"T{each}" for each in town]), odds, 0.05)


@pytest.mark.parametrize(
    "bands",
    [
        ["<1", "1", "2", "3", ">3"],
        ["< 1 year", "1 year", "2 years", "5 years", "10+ years"],
        ["<10", "10-49", "50-99", "100-499", "500+"],
        ["0", "1", "2", "3", "4 or more"],
        ["Under $25,000", "$25,000-$49,999", "$50,000-$74,999", "$75k-$99k", "$100,000+"],
        ["less than 6 months", "6-12 months", "1-2 years", "2-3 years", "3 years or more"],
        ["<5%", "5-10%", "10%-15%", "15-20%", "over 20%"],
        ["0-9", "10-19", "20-29", "30-39", "50-59"],
    ],
)
def test_bands_are_one_number_in_their_order(bands):
    odds = picked(-2, -1, 0, 1, 2).astype(float)
    lda, table = fitted(odds, size=picked(*bands))
    assert lda.model_.featureNames[-1] == "size"
    assert_true_risks(lda, table, odds, 0.05)


@pytest.mark.parametrize(
    "levels",
    [
        ["1 week", "3 weeks", "2 months"],
        ["-20 to -11", "-10 to -6", "-5 to -1"],
        ["500-999", "1,000-1,999", "2-9k"],
        ["none", "1-3", "4+"],
    ],
)
def test_monotone_categories_rise_by_their_amounts(levels):
    odds, size = picked(-2, 0, 2).astype(float), pd.Categorical(picked(*levels))
    assert_true_risks(*fitted(odds, {"increasingFeatures": ["size"]}, size=size), odds, 0.05)


@pytest.mark.parametrize("transform", ["curves", "none"])
@pytest.mark.parametrize("gap", [np.nan, -999])
def test_a_wild_cell_spoils_no_gaps_and_hides_no_code(gap, transform):
    is_gap = DRAWS < 0.15
    x, odds = np.where(is_gap, gap, X), np.where(is_gap, 1.5, 2 * X)
    tame = x.copy()
    x[np.flatnonzero(~is_gap)[:2]] = -7.3e7, 4.1e9
    lda, table = fitted(odds, {"featureTransform": transform}, x=x)
    assert lda.model_.featureNames[-1] == ("x=-999" if gap == -999 else "x=(missing)")
    assert_true_risks(lda, table.assign(x=tame), odds, 0.03)


TIMES = ["1 week", "2 wks", "1 month", "3 months", "6 months", "1 year"]


@pytest.mark.parametrize(
    "levels",
    [
        ["1", "2", "3", "4", ">4", "never"],
        ["none", "1", "2", "3", "4+"],
        ["None", "1", "2", "3"],
        [*TIMES, "never"],
        ["1-2", "1-3", "2-3"],
    ],
)
def test_a_scale_with_another_word_makes_categories(levels):
    lda, _ = fitted(X, since=picked(*levels))
    assert {f"since={level}" for level in levels} <= {*lda.model_.featureNames}


@pytest.mark.parametrize(
    ("bands", "values"),
    [
        (TIMES, {"2 weeks": 14, "2 months": 60.875}),
        (["0-9", "10-19", "20-29", "30-39"], {"90-99": 94.5, "25+": 25, "under 12": 6}),
        (["<1 year", "1 year", "2 years", "3+ years"], {"18 months": 1.5, "3+ Years": 3}),
    ],
)
def test_a_new_band_scores_by_its_value(bands, values):
    local = fitted(4 * DRAWS - 2, size=picked(*bands))[0].model_.toLocal()
    found, expected = (
        local.predict_proba(pd.DataFrame({"size": [*cells], "ward": "east"}))[:, 1]
        for cells in (values, values.values())
    )
    assert found == pytest.approx(expected) and found[0] != found[1]
    for cell in ("3 kg", "1/2", "many"):
        with pytest.raises(ValueError, match=cell):
            local.predict([{"size": cell, "ward": "east"}])


def test_a_forced_column_of_one_or_blank_has_its_weight_and_no_warning():
    odds = np.where(DRAWS < 0.3, 1.0, -1.0)
    lda, table = fitted(odds, {"forcedFeatures": ["tick"]}, tick=np.where(odds > 0, 1, np.nan))
    assert_true_risks(lda, table, odds)
    assert "no weight" not in str(lda.model_._described().record)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%b-%Y", "%B %Y", "%Y-%m", "%m/%Y", "%m-%Y", "%b %d, %Y", "%d%b%Y", "%d/%b/%Y", "%Y%m%d"),
        *("%Y-%b-%d", "%d. %m. %Y", "%dth %B %Y", "%Y年%m月%d日", "%Y-W%W", "%a %b %d %H:%M:%S %Y"),
        *("%H:%M", "%I:%M %p", "%I %p", "%Hh%M"),
    ],
)
def test_dates_and_times_are_no_categories(spelling):
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta((DRAWS * 40).astype(int) * 43271, "min")
    lda, _ = fitted(X, x=X, seen=when.strftime(spelling))
    assert lda.model_.featureNames == ["ward=east", "ward=west", "x"]


def test_numbers_are_codes_where_the_classes_tell_their_zeros_apart():
    version, odds = picked("1.1", "1.10", "1.2"), picked(-2, 2, -2).astype(float)
    assert_true_risks(*fitted(odds, version=version), odds, 0.05)
    assert fitted(X, version=version)[0].model_.featureNames[-1] == "version"


@pytest.mark.parametrize("levels", [["AA", "Aa", "aa"], ["1.1", "1.10", "A.3"]])
def test_spellings_stay_apart_only_if_their_classes_differ(levels):
    codes, odds = pd.Categorical(picked(*levels)), picked(-2, 2, -2).astype(float)
    assert_true_risks(*fitted(odds, code=codes), odds)
    assert len(fitted(X, code=codes)[0].model_.featureNames) < 2 + len(levels)


def test_a_whole_number_is_one_level_however_a_site_wrote_it():
    codes, odds = pd.Categorical(picked("1", "1.0", "other")), picked(-2, 2, 0).astype(float)
    names = fitted(odds, code=codes)[0].model_.featureNames
    assert sum(name.startswith("code=1") for name in names) == 1


def test_zero_padded_codes_in_a_text_file_are_categories(tmp_path):
    odds = picked(-2, 2, -2, 2).astype(float)
    table = pd.DataFrame({"unit": picked("001", "002", "003", "010"), "y": odds + LUCK > 0})
    table.to_csv(tmp_path / "t.csv", index=False)
    assert main(["train", str(tmp_path / "t.csv"), "--label=y", f"--model={tmp_path / 'm'}"]) == 0
    assert "unit=002" in LocalModel.load(tmp_path / "m")._described().features.names


@pytest.mark.parametrize("names", [["bad", "good"], ["yes", "no"]])
def test_precision_and_recall_are_of_the_rare_class(names):
    is_rare, table = X - 3 + LUCK > 0, pd.DataFrame({"x": X, "ward": WARDS})
    labels = np.where(is_rare, *names)
    local = SparseLDA().fit(table, labels).model_.toLocal()
    found, at = local.evaluate(table, labels), sorted(names).index(names[0])
    expected = average_precision_score(is_rare, local.predict_proba(table)[:, at])
    assert found.positiveClass == at and found.areaUnderPR == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("database", [on_sqlite, on_duckdb])
def test_sql_agrees_on_all_these_terms(database, tmp_path):
    rng = np.random.default_rng(1)
    dose, town = rng.normal(size=N), rng.choice(np.array(["a", "b", None]), N)
    gene, size = rng.choice(["AA", "Aa"], N), rng.choice(["<1", "1", "2", ">2"], N)
    odds = np.where(DRAWS < 0.2, 3, X**2) - dose**2 + 2 * pd.isna(town) - 2 * (gene == "Aa")
    asked = rng.choice([-9, -8, 1, 2, 3, 4, 5], N)  # Only a code of it matters.
    odds, dose[::30] = odds + 2 * (asked == -8), 9999
    columns = {"dose": dose, "town": town, "gene": gene, "size": size, "asked": asked}
    lda, table = fitted(odds + 2 * (size == ">2"), x=np.where(DRAWS < 0.2, -999, X), **columns)
    lda.model_.toLocal().save(tmp_path / "m")
    local, rows = LocalModel.load(tmp_path / "m"), table[:60].copy()
    assert {"x", *columns} <= {*local.columns}
    rows.loc[0, ["x", "dose", "gene", "size"]], rows.loc[1, "town"] = None, "unheard of"
    np.testing.assert_allclose(local.predict_proba(rows), lda.predict_proba(rows), atol=1e-12)
    assert_same_answers(database(local, pa.table(rows)), answers(local, rows))


def with_an_array():
    entries = np.random.default_rng(2).normal(size=(N, 3))
    table = pd.DataFrame(
        {"x": X, "ward": WARDS, "em.bed": [entries[0], None, entries[2, :1], *entries[3:]]}
    )
    return table, X + 2 * entries[:, 2]


def test_an_array_joins_the_other_columns(tmp_path):
    table, odds = with_an_array()
    table.assign(y=odds + LUCK > 0).to_parquet(path := tmp_path / "t.parquet")
    model, output = f"--model={tmp_path / 'm'}", tmp_path / "p.parquet"
    assert main(["train", str(path), "--label=y", model]) == 0
    assert main(["predict", str(path), model, f"--output={output}"]) == 0
    local, written = LocalModel.load(tmp_path / "m"), pd.read_parquet(output)
    assert local.columns == ["x", "em.bed[2]"] and [*written][:5] == [*table, "y", "prediction"]
    assert_true_risks(local, table, odds)
    for rows in (table, pa.table(table), table.to_dict("records")):
        np.testing.assert_allclose(local.predict_proba(rows)[:, 1], written.probability_true)
    with pytest.raises(ValueError, match=r"'em\.bed' holds no arrays"):
        local.predict(table.assign(**{"em.bed": 1.0}))


def test_an_array_joins_the_other_columns_on_spark(spark, tmp_path):
    table, odds = with_an_array()
    table.assign(label=(odds + LUCK > 0) * 1).to_parquet(path := str(tmp_path / "t.parquet"))
    model, lda = TableLDA().fit(spark.read.parquet(path)), SparseLDA().fit(table, odds + LUCK > 0)
    scored = model.transform(spark.read.parquet(path))
    assert scored.columns[:5] == [*table, "label", "rawPrediction"]
    assert lda.get_feature_names_out().tolist() == ["x", "em.bed"]
    np.testing.assert_allclose(column(scored, "probability"), lda.predict_proba(table), atol=1e-7)


def test_vectors_never_displace_other_columns_on_spark(spark):
    rows = [
        (Vectors.dense(x, -x), draw, int(x > 0))
        for x, draw in zip(X[:99].tolist(), DRAWS.tolist(), strict=False)
    ]
    frame = spark.createDataFrame(rows, ["embedding", "age", "label"])
    with pytest.raises(ValueError, match="'embedding' holds vectors, which can't join 'age'"):
        TableLDA().fit(frame)
    assert TableLDA(inputCols=["embedding"]).fit(frame).evaluate(frame).error < 0.1


def test_a_spreadsheets_serial_dates_are_left_out():
    days = 44_000 + (DRAWS * 900).round()
    lda, _ = fitted(X, x=X, visit_date=days, salary=days, update=days)
    assert lda.model_.featureNames[2:] == ["x", "salary", "update"]
    assert "'visit_date': dates" in str(lda.summary_.notes)


def test_evaluate_keeps_labels_apart_that_differ_by_case(tmp_path, capsys):
    table = pd.DataFrame({"x": X, "ward": WARDS, "y": np.where(4 * X + LUCK > 0, "A", "a")})
    lda = SparseLDA().fit(table.drop(columns="y"), table.y)
    lda.model_.toLocal().save(tmp_path / "m")
    table.to_csv(tmp_path / "t.csv", index=False)
    assert main(["evaluate", str(tmp_path / "t.csv"), f"--model={tmp_path / 'm'}", "--json"]) == 0
    expected = 1 - lda.score(table.drop(columns="y"), table.y)
    assert json.loads(capsys.readouterr().out)["error"] == pytest.approx(expected)


@pytest.mark.parametrize("gap", [np.nan, -999.0])
def test_the_histogram_under_a_curve_leaves_out_gaps_and_codes(gap):
    x = np.random.default_rng(0).uniform(10, 20, 2000)
    table = pd.DataFrame({"shop": ["a", "b"] * 1000, "x": np.where(np.arange(2000) % 3, x, gap)})
    (shares,) = SparseLDA().fit(table, x > 15)._fitted.record.curves["shares"]
    assert np.abs(np.array(shares) - 1 / 24).max() < 0.02
