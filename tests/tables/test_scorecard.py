"""Monotone columns and scorecards on raw tables, through every interface."""

import json

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.linalg import Vectors
from scipy.special import expit, logit

from pyspark_dslda import DistributedSparseLDA, LocalModel, TableLDA, plots
from pyspark_dslda.cli import main
from pyspark_dslda.report import render_report
from pyspark_dslda.sklearn import SparseLDA

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GRADES = ["A", "B1", "B2", "B10", "C"]
YEARS = ["<1", "1-2", "3-5", "6-9", "10+"]
OPTIONS = {"increasingFeatures": ["debt", "grade"], "decreasingFeatures": ["years"]}


def loans(rows=4000, seed=0):
    """Each monotone column has a stretch that goes the other way."""
    rng = np.random.default_rng(seed)
    grade, years, debt = *rng.integers(0, 5, (2, rows)), rng.uniform(0, 50, rows).round(1)
    purpose, luck = rng.choice(["car", "<b>home</b>", "shop"], rows), rng.random(rows)
    odds = np.take([-1, 0.5, -0.5, 1, 2], grade) + np.take([1, 0, 0.8, -1, -1], years)
    odds += np.select([luck < 0.05, luck < 0.1], [2, -2], debt / 20 + np.sin(debt / 4)) - 2
    table = {
        "debt": np.select([luck < 0.05, luck < 0.1], [np.nan, -999], debt),
        "grade": np.take(GRADES, grade),
        "years": np.take(YEARS, years),
        "purpose": purpose,
        "noise": rng.normal(size=rows),
        "bad": 1 * (rng.random(rows) < expit(odds + (purpose == "shop"))),
    }
    return pd.DataFrame(table)


def fit(table, **params):
    return SparseLDA(**params).fit(table.drop(columns="bad"), table.bad).model_.toLocal()


@pytest.fixture(scope="module")
def local():
    return fit(loans(), featureTransform="steps", **OPTIONS)


def along(model, column, values):
    rows = loans(1).iloc[[0] * len(values)].assign(**{column: values})
    return np.diff(logit(model.predict_proba(rows)[:, 1]))


def is_in(name, cells):
    """Which cells a bin holds, by its name alone."""
    found = pd.Series(False, cells.index)
    if name[0] in "([" and name[1] != "m" and name[1] != "n":
        interval, _, name = name.partition(")")
        if not name.startswith(": "):
            low, high = map(float, interval[1:].split(", "))
            found = (cells >= low) & (cells < high) & (cells != -999)
    words = name.strip(":, ").split(", ")
    texts = cells.map(lambda c: "(missing)" if pd.isna(c) else str(c).removesuffix(".0"))
    return found | texts.isin(words)


@pytest.mark.parametrize("transform", [None, "none", "steps"])
def test_numbers_bands_and_grades_are_monotone(transform):
    table = loans()
    if transform == "none":  # It reads neither bands nor codes, so the years are an ordered type.
        table["years"] = pd.Categorical(table.years, YEARS, ordered=True)
        table["debt"] = table.debt.mask(table.debt < 0)
    model = fit(table, featureTransform=transform, logisticRefit=True, **OPTIONS)
    for changes in (
        along(model, "debt", np.linspace(-5, 60, 300)),
        along(model, "grade", GRADES),
        -along(model, "years", YEARS),
    ):
        assert changes.min() > -1e-12 and changes.sum() > 1
    assert along(fit(table), "grade", GRADES).min() < -0.5
    parts = model.contributions(loans(2).assign(grade=["Z", None]))
    np.testing.assert_allclose(parts.grade, 0, atol=1e-12)


@pytest.mark.parametrize(
    "levels",
    [[*"BCD"], ["no", "Yes"], ["stage 2", "stage 10"], ["5-17", "18-25"], ["1 low", "2 high"]],
)
def test_an_evident_order_is_taken(levels):
    rng = np.random.default_rng(0)
    rank = rng.integers(0, len(levels), 600)
    table = pd.DataFrame(
        {"x": np.take(levels, rank), "bad": 1 * (rng.logistic(size=600) < 2 * rank)}
    )
    risks = fit(table, increasingFeatures=["x"]).predict_proba(pd.DataFrame({"x": levels}))[:, 1]
    assert (np.diff(risks) > 0.02).all()


def test_levels_with_no_evident_order_are_refused():
    with pytest.raises(ValueError, match=r"'purpose' cannot be monotone.*no evident order"):
        fit(loans(300), increasingFeatures=["purpose"])
    table = loans(300).assign(grade=np.resize(["L", "M", "H"], 300))
    with pytest.raises(ValueError, match="no evident order"):
        fit(table, increasingFeatures=["grade"])


@pytest.mark.parametrize("scale", [(600, 50, 20), (0, 1, 1000)])
def test_the_card_counts_the_rows_and_its_points_add_up(local, scale):
    table, card = loans(), local.scorecardTable(*scale)
    assert [*card] == ["column", "bin", "rows", "events", "logOdds", "points"]
    assert card.points.dtype == int and {"-999", "(missing)"} <= {*card.bin}
    points, bins, parts = np.zeros(len(table)), np.zeros(len(table)), local.contributions(table)
    for row in card.itertuples():
        rows = is_in(row.bin, table[row.column]).to_numpy()
        assert (row.rows, row.events) == (rows.sum(), table.bad[rows].sum())
        np.testing.assert_allclose(parts[row.column][rows], row.logOdds, atol=1e-9)
        points, bins = points + rows * row.points, bins + rows
    assert (bins == len(local.columns)).all()
    good, bad = local.predict_proba(table).T
    exact = scale[0] + scale[2] * np.log2(good / bad / scale[1])
    assert np.abs(points - exact).max() <= len(local.columns) / 2


def test_no_count_singles_out_a_row_nor_follows_from_the_others(tmp_path):
    table = loans()
    table.loc[0, "grade"] = None
    table.loc[table.index[table.purpose == "car"][2:], "bad"] = 0
    table.loc[table.index[table.purpose == "car"][:2], "bad"] = 1
    fit(table, featureTransform="steps", forcedFeatures=["grade", "purpose"]).save(tmp_path / "m")
    card = LocalModel.load(tmp_path / "m").scorecardTable().set_index(["column", "bin"])
    assert card.rows["grade"].isna().sum() == 2 and card.events["purpose"].isna().sum() == 2
    assert pd.isna(card.events["purpose", "car"]) and card.rows["purpose", "car"] > 1000
    assert not pd.concat([card.rows, card.events, card.rows - card.events]).isin([1, 2]).any()


def test_a_card_needs_steps_and_a_scale(local):
    with pytest.raises(ValueError, match="featureTransform='steps'"):
        fit(loans(300)).scorecardTable()
    with pytest.raises(ValueError, match="odds must be finite, and above 0"):
        local.scorecardTable(odds=0)


def test_the_command_and_spark_give_the_same_card(local, spark, tmp_path, capsys):
    table = loans()
    table.to_csv(file := tmp_path / "loans.csv", index=False)
    flags = ["--transform=steps", "--increasing=debt,grade", "--decreasing=years", "--json"]
    assert main(["train", str(file), "--label=bad", f"--model={tmp_path / 'm'}", *flags]) == 0
    printed = pd.DataFrame(json.loads(capsys.readouterr().out)["scorecard"])
    pd.testing.assert_frame_equal(printed, local.scorecardTable(), check_dtype=False)
    frame = spark.createDataFrame(table)
    model = TableLDA(labelCol="bad", featureTransform="steps", **OPTIONS).fit(frame)
    for other in (LocalModel.load(tmp_path / "m"), model):
        pd.testing.assert_frame_equal(other.scorecardTable(), local.scorecardTable())
        page = render_report(other)
        assert "The scorecard" in page and "may not rise with “years”" in page
        assert "<b>home" not in page and "&lt;b&gt;home" in page


def test_vectors_on_spark_get_the_card_and_the_scores_of_arrays(spark):
    table = loans(1500).dropna()
    x, y = table[["debt", "noise"]].to_numpy() - [20, 0], table.bad.to_numpy()
    options = {"featureTransform": "steps", "increasingFeatures": [0]}
    rows = [(Vectors.dense(row), float(label)) for row, label in zip(x, y, strict=True)]
    frame = spark.createDataFrame(rows, ["features", "label"])
    model, lda = DistributedSparseLDA(**options).fit(frame), SparseLDA(**options).fit(x, y)
    pd.testing.assert_frame_equal(model.scorecardTable(), lda.model_.scorecardTable())
    assert "(missing)" not in ", ".join(model.scorecardTable().bin)
    found = [row.probability for row in model.transform(frame).collect()]
    np.testing.assert_allclose(found, lda.predict_proba(x), atol=1e-9)


def test_a_study_keeps_a_number_monotone_and_refuses_a_category(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for seed, site in enumerate("ab"):
        table = loans(600, seed).query("debt >= 0").drop(columns="years")
        table.to_csv(f"{site}.csv", index=False)
    plan = "plan a.csv --label bad --output plan1.json --decreasing "
    assert main(f"{plan}grade".split()) == 1 and "is a category" in capsys.readouterr().err
    assert main(f"{plan}debt".split()) == 0
    sent = []
    for n in (1, 2):  # The list is chosen in the second round.
        for site in "ab":
            sent.append(f"{site}{n}.json")
            main(f"site {site}.csv --plan plan{n}.json --name {site} --output {sent[-1]}".split())
        main(["combine", *sent, "--plan=plan1.json", "--model=m", f"--next=plan{n + 1}.json"])
    columns = LocalModel.load("m").columns
    assert "grade" in columns and "debt" not in columns  # In the data, the risk rises with it.


def test_signs_that_suit_the_other_class_stop_the_fit(tmp_path, capsys):
    table = loans(2000)
    table["bad"] = np.where(table.bad, "bad", "good")
    table.to_csv(tmp_path / "loans.csv", index=False)
    train = ["train", str(tmp_path / "loans.csv"), "--label=bad", f"--model={tmp_path / 'm'}"]
    train += ["--increasing=debt,grade", "--decreasing=years", "--overwrite"]
    assert main(train) == 1 and "if you mean 'bad', set --positive bad" in capsys.readouterr().err
    assert main([*train, "--positive=bad"]) == 0
    printed = capsys.readouterr()
    assert "go against" not in printed.err and "95% interval\n" in printed.out  # and no empty p
    assert main([*train, "--positive=good"]) == 0 and "go against" in capsys.readouterr().err
    with pytest.raises(ValueError, match="make it the label 1"):
        fit(table, **OPTIONS)


def test_the_event_is_a_rare_class_though_it_comes_first():
    table = loans(6000).query("bad == 0 or noise > 1").drop(columns="noise")
    options = {"featureTransform": "steps", "forcedFeatures": ["grade"]}
    by_number = fit(table, **options).scorecardTable()
    named = fit(table.assign(bad=np.where(table.bad, "bad", "good")), **options)
    assert named.scorecardTable().attrs["event"] == "bad"
    assert "the odds against “bad”" in render_report(named)
    grades = [
        each.query("column == 'grade'").set_index("bin").sort_index()
        for each in (by_number, named.scorecardTable())
    ]
    assert (
        grades[0].events.equals(grades[1].events)
        and grades[1].points["A"] > grades[1].points["C"] + 30
    )
    np.testing.assert_allclose(grades[0].logOdds, grades[1].logOdds, atol=0.15)


def test_levels_are_shown_as_levels(local):
    panels = {axes.get_xlabel(): axes for axes in plots.plot_curves(local).axes}
    for name, ticks in (("grade", GRADES), ("purpose=shop", ["no", "yes"])):
        assert [each.get_text() for each in panels[name].get_xticklabels()] == ticks
        assert panels[name].lines[0].get_linestyle() == "None"
    parts = local.contributions(loans(5).assign(grade=GRADES)).grade
    np.testing.assert_allclose(panels["grade"].lines[0].get_ydata(), parts, atol=1e-9)
    page = render_report(local)
    assert "4 of the 5 columns" in page and "curveTable" not in page
    lines = str(local._model.summary).split("\n\n")[1].splitlines()
    assert {line.split()[0] for line in lines if " steps " in line} == {"debt", "grade", "years"}


@pytest.mark.parametrize("seed", range(4))
def test_the_mean_that_fills_missing_values_is_no_edge(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=4000).round(2)
    y = 2 * np.sign(x) + rng.logistic(size=4000) > 0
    x[:800] = np.nan
    model = SparseLDA(featureTransform="steps").fit(pd.DataFrame({"x": x}), y).model_
    bins = model.scorecardTable()["bin"].astype(str)
    assert bins.str.contains(r"\d").any() and not bins.str.contains(r"\.\d{4}").any()
