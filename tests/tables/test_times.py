"""`timeCol`: the list is tested on later rows, and other dates become ages."""

from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import roc_auc_score

from pyspark_dslda import TableLDA
from pyspark_dslda._cells.dates import days, orders_of
from pyspark_dslda.report import render_report
from pyspark_dslda.sklearn import SparseLDA
from tests.cli.conftest import Cli
from tests.marks import thorough
from tests.serving.conftest import answers, assert_same_answers
from tests.serving.databases import on_duckdb, on_spark, on_sqlite, postgres
from tests.spark.frames import column

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N = 2000
SPELLINGS = ["%Y-%m-%d", "%d.%m.%Y %H:%M", "%-m/%-d/%y", "%b %d, %Y", "%d-%b-%Y", "%Y/%m/%d"]
SPELLINGS += ["%Y%m%d", "%d%b%Y:%H:%M:%S", "%d. %B %Y", "%d/%b/%Y"]
MONTHLY = ["%b-%Y", "%Y-%m", "%m/%Y"]


def loans(spelling=None):
    """`fad` goes with the label in the first half of the time, and slightly against it later."""
    rng = np.random.default_rng(0)
    day, age, (x, fad) = rng.integers(0, 1000, N), rng.integers(0, 3000, N), rng.normal(size=(2, N))
    issued = pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")
    dates = {"issued": issued, "opened": issued - pd.to_timedelta(age, "D")}
    dates = {n: own.strftime(spelling) if spelling else own.date for n, own in dates.items()}
    odds = x + (age - 1500) / 800
    y = odds + np.where(day < 500, 3, -0.3) * fad + rng.logistic(size=N) > 0
    return pd.DataFrame({"x": x, "fad": fad, **dates}), 1 * y, age


@pytest.fixture(scope="module")
def lda():
    return SparseLDA(timeCol="issued").fit(*loans()[:2])


@given(st.dates(date(1950, 1, 1), date(2049, 12, 1)), st.sampled_from(SPELLINGS + MONTHLY))
def test_dates_are_read_in_each_spelling(day, spelling):
    day = day.replace(day=1) if spelling in MONTHLY else day
    (order,) = orders_of(texts := [day.strftime(spelling), date(2001, 2, 28).strftime(spelling)])
    assert (
        days(pa.array([texts[0], f"{day}T09:30Z", "31"]), order)[:2].tolist()
        == [day.toordinal()] * 2
    )


@pytest.mark.parametrize(
    ("texts", "orders"),
    [
        (["01.02.2008", "03.04.2008"], ["dmy"]),
        (["1/1/2008", "12/1/2008"], ["mdy"]),
        (["1/1/2008", "1/12/2008"], ["dmy"]),
        (["1/2/2008", "3/4/2008"], ["dmy", "mdy"]),
    ],
)
def test_points_and_first_days_settle_the_order(texts, orders):
    assert orders_of(texts) == orders


def test_the_risks_are_those_of_all_the_rows_where_a_class_grows():
    table, y, _ = loans()
    y = y * (np.random.default_rng(1).random(N) < np.where(table.issued > date(2021, 6, 1), 1, 0.1))
    lda = SparseLDA(timeCol="issued", logisticRefit=False).fit(table, y)
    assert lda.predict_proba(table)[:, 1].mean() == pytest.approx(y.mean(), abs=0.05)


def test_random_folds_flatter_what_later_rows_do_not_bear_out(lda):
    table, y, age = loans()
    at_random = SparseLDA().fit(table.assign(opened=age), y).summary_.validationTable().value[0]
    assert lda.summary_.validationTable().value[0] > at_random + 0.05 and lda.summary_.numRows == N


@pytest.mark.parametrize("params", [{}, thorough({"tune": True, "numFolds": 3})], ids=str)
def test_each_period_is_scored_by_a_model_of_the_rows_before_it(params):
    table, y, _ = loans()
    table, columns = table.drop(columns="opened"), ["x", "fad"]
    own = {"forcedFeatures": columns, "refineRidge": 0.0, "timeCol": "issued"}
    periods = SparseLDA(**own, **params).fit(table, y).summary_.periodTable()
    assert len(periods) == params.get("numFolds", 4) and periods.rows.sum() == pytest.approx(
        N / 2, abs=9
    )
    starts = [*map(date.fromisoformat, periods["from"]), date.max]
    for start, end, rows, area in zip(
        starts, starts[1:], periods.rows, periods.areaUnderROC, strict=False
    ):
        before, within = table.issued < start, (table.issued >= start) & (table.issued < end)
        peer = LinearDiscriminantAnalysis().fit(table[columns][before], y[before])
        scores = peer.decision_function(table[columns][within])
        assert rows == within.sum() and area == pytest.approx(roc_auc_score(y[within], scores))


def test_other_dates_are_ages_and_no_calendar_date_counts(lda):
    table, y, age = loans()
    assert lda.model_.featureNames == ["x", "fad", "opened"]
    assert lda.get_feature_names_out().tolist()[-2:] == ["issued", "opened"]
    local, later = lda.model_.toLocal(), pd.Timedelta(days=4000)
    moved = table.assign(issued=table.issued + later, opened=table.opened + later)
    np.testing.assert_array_equal(local.predict_proba(moved), local.predict_proba(table))
    by_hand = SparseLDA(timeCol="issued").fit(table.assign(opened=age), y)
    np.testing.assert_allclose(
        by_hand.decision_function(table.assign(opened=age)), lda.decision_function(table)
    )
    with pytest.raises(ValueError, match="'opened' holds '20200101', which is not a date"):
        local.predict(table.assign(opened=20200101))
    fixed = SparseLDA(timeCol="issued").fit(table.assign(opened=date(2030, 1, 1)), y)
    assert fixed.model_.featureNames == ["x", "fad"]


@pytest.mark.parametrize("kind", [int, float])
def test_numbers_that_spell_dates_are_dates(lda, kind):
    table, y, _ = loans("%Y%m%d")
    table = table.astype({"issued": kind, "opened": kind})
    own = SparseLDA(timeCol="issued", featureTransform="curves").fit(table, y)
    np.testing.assert_allclose(own.predict_proba(table), lda.predict_proba(loans()[0]))
    local, rows = own.model_.toLocal(), with_gaps(table)
    for database in (on_sqlite, on_duckdb):
        assert_same_answers(database(local, pa.table(rows)), answers(local, rows))


def test_a_date_that_stands_for_none_is_missing():
    table, y, _ = loans()
    never, blank = (table.opened.mask(table.fad > 1, x) for x in (date(9999, 12, 31), None))
    own, peer = (
        SparseLDA(timeCol="issued").fit(table.assign(opened=x), y).model_.toLocal()
        for x in (never, blank)
    )
    expected, rows = answers(peer, table.assign(opened=blank)), table.assign(opened=never)
    assert_same_answers(answers(own, rows), expected)
    assert_same_answers(on_duckdb(own, pa.table(rows)), expected)


def with_gaps(table):
    rows = table[:30].astype({"issued": object, "opened": object})
    rows.loc[0, "issued"], rows.loc[1, "opened"] = None, None
    return rows


@pytest.mark.parametrize(
    "spelling",
    [
        None,
        SPELLINGS[2],
        MONTHLY[0],
        *map(thorough, SPELLINGS[::2] + SPELLINGS[1::2] + MONTHLY[1:]),
    ],
)
def test_sql_agrees_on_ages(lda, spelling):
    table, y, _ = loans(spelling)
    local, rows = SparseLDA(timeCol="issued").fit(table, y).model_.toLocal(), with_gaps(table)
    if spelling not in MONTHLY:
        np.testing.assert_allclose(local.predict_proba(table), lda.predict_proba(loans()[0]))
    assert local.columns[-2:] == ["opened", "issued"]
    for database in (on_sqlite, on_duckdb):
        assert_same_answers(database(local, pa.table(rows)), answers(local, rows))


@pytest.mark.slow
@pytest.mark.parametrize("spelling", [None, *SPELLINGS[2:4], *SPELLINGS[6:9]])
def test_postgres_and_spark_agree_on_ages(spark, spelling):
    table, y, _ = loans(spelling)
    local, rows = SparseLDA(timeCol="issued").fit(table, y).model_.toLocal(), with_gaps(table)
    assert_same_answers(on_spark(spark, local, pa.table(rows)), answers(local, rows))
    with postgres() as on_postgres:
        assert_same_answers(on_postgres(local, pa.table(rows)), answers(local, rows))


@pytest.mark.slow
def test_spark_agrees_on_doubles_that_spell_dates(spark):
    table, y, _ = loans("%Y%m%d")
    table = table.astype({"issued": float, "opened": float})
    own = SparseLDA(timeCol="issued").fit(table, y).model_.toLocal()
    assert_same_answers(on_spark(spark, own, pa.table(table[:99])), answers(own, table[:99]))


def test_times_on_spark(spark, lda):
    table, y, _ = loans()
    frame = spark.createDataFrame(table.assign(label=y)).coalesce(2)
    frame = frame.withColumn("issued", frame.issued.cast("timestamp"))
    model = TableLDA(timeCol="issued").fit(frame)
    found = column(model.transform(frame.select(model.selectedColumns)), "probability")
    np.testing.assert_allclose(found, lda.predict_proba(table), atol=1e-7)
    pd.testing.assert_frame_equal(model.summary.periodTable(), lda.summary_.periodTable())


def test_the_command_holds_out_the_latest_rows(route, capsys, tmp_path):
    table, y, _ = loans()
    table.assign(y=y).to_csv(path := tmp_path / "t.csv", index=False)
    cli, model = Cli(capsys, route), f"--model={tmp_path / 'm'}"
    said = cli.json("train", path, "--label=y", "--time=issued", "--holdout=0.25", model)
    is_late = table.issued >= table.issued.sort_values().iloc[said["rows"]]
    assert (
        said["errorRows"] == is_late.sum() == pytest.approx(N / 4, abs=5)
        and len(said["periods"]) == 4
    )
    table.assign(y=y)[is_late].to_csv(path, index=False)
    assert cli.json("evaluate", path, model)["error"] == pytest.approx(said["error"])
    table.assign(y=y, opened="soon").to_csv(path, index=False)
    assert "should hold dates" in cli.error("evaluate", path, model)


def test_the_report_shows_the_periods(lda):
    page = render_report(lda.model_.toLocal())
    assert all(start in page for start in lda.summary_.periodTable()["from"])


@pytest.mark.parametrize(
    "params", [{}, {"numPartitions": 2}, {"featureTransform": "steps"}], ids=str
)
@pytest.mark.parametrize("years", [2, 3])
def test_a_few_numbers_are_times_and_a_class_may_come_late(params, years):
    rng = np.random.default_rng(1)
    x, year = (
        rng.normal(size=N),
        np.where(rng.random(N) < 0.02, np.nan, 2000 + np.arange(N) % years),
    )
    y = np.where((year == 2000 + years - 1) & (x > 1.5), 2, 2 * x + rng.logistic(size=N) > 0)
    lda = SparseLDA(timeCol="year", **params).fit(table := pd.DataFrame({"x": x, "year": year}), y)
    assert lda.summary_.periodTable()["from"].tolist() == ["2001", "2002"][: years - 1]
    risks = lda.predict_proba(table)[x < 1, 0]
    assert np.abs(risks - expit(-2 * x[x < 1])).mean() < 0.1


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2020", "03/04/2020"], "day or the month first"),
        (["2020-01-01", "soon"], "'soon', which are not dates"),
        (["2020-01-01"] * 2, "no later rows"),
        ([None] * 2, "no dates or numbers"),
    ],
)
def test_doubtful_times_are_refused(times, message):
    table, y, _ = loans()
    with pytest.raises(ValueError, match=message):
        SparseLDA(timeCol="issued").fit(table.assign(issued=times * (N // 2)), y)


def test_one_short_period_gives_a_model_but_no_tuning():
    x = np.random.default_rng(0).normal(size=112)
    table, y = pd.DataFrame({"x": x, "year": [2020] * 100 + [2021] * 12}), x > 0
    assert SparseLDA(timeCol="year").fit(table, y).score(table, y) > 0.9
    with pytest.raises(ValueError, match="timeCol leaves one"):
        SparseLDA(timeCol="year", tune=True).fit(table, y)
