"""The exchange of files, with each site's rows in memory."""

import json
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pyspark_dslda import (
    DistributedSparseLDA,
    DistributedSparseLDACV,
    DistributedSparseLDAModel,
    SiteRequest,
    SiteSummary,
)
from pyspark_dslda._federated.disclosure import Limits
from pyspark_dslda._federated.documents import Document, SiteEvaluation
from pyspark_dslda._federated.plan import Plan
from pyspark_dslda._federated.respond import summarize_rows
from pyspark_dslda._federated.study import study_settings
from pyspark_dslda._settings.features import Features, with_indices
from pyspark_dslda._settings.ways import may_refine
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda.core._fitting.fit import fit
from pyspark_dslda.core._scans.memory import ArrayRunner
from tests.marks import crossed, slow, thorough
from tests.oracles import gaussian
from tests.spark.frames import assert_same_model, error
from tests.studies import MORE_STUDIES, STUDIES, STUDIES_4, study_rows

ROOT = Path(__file__).parents[2]
LONG_STUDIES = ("screening", "everything")
FITS = {
    "plain": ({}, 1),
    "paper": ({"regScale": 1, "precisionRegScale": 2, "hardThreshold": 0.1}, 1),
    "naive": ({"method": "naive"}, 1),
    "fdr": ({"fdr": 0.1}, 1),
    "median": ({"aggregation": "median", "refine": True}, 2),
    "refine": ({"refine": True}, 2),
    "top": ({"numTopFeatures": 3, "forcedFeatures": ["x_9"], "featureGroups": [[0, 7]]}, 2),
    "sqrt": ({"featureTransform": "sqrt"}, 1),
    "normal": ({"featureTransform": "normal"}, 2),
    "everything": ({"screenSize": 8, "featureTransform": "normal", "refine": True}, 6),
}


def hospitals(classes=2, d=12, n=800, unit=1):
    """Four sites. The last has this `unit`, and with many classes the first lacks one."""
    (x, y), sites = gaussian(n, d, classes=classes), np.array(list("abcd"))[np.arange(n) % 4]
    x[sites == "d"] *= unit
    keep = (sites != "a") | (y < 2)
    return x[keep], y[keep], sites[keep], (1.0 + np.arange(n) % 3)[keep]


def summary(lda, rows, site, request=None, name=None, limits=Limits()):  # noqa: B008
    own, d = [part[rows[2] == site] for part in rows], rows[0].shape[1]
    runner, settings = ArrayRunner(*own), replace(lda._settings(), solver="highs")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return summarize_rows(runner, Features("x", d), [], settings, name or site, request, limits)


def exchange(lda, rows, folder):
    summaries, request = [], None
    while request or not summaries:
        for site in "cadb":
            summary(lda, rows, site, request).save(path := folder / f"{len(summaries)}.json")
            summaries.insert(len(summaries) // 2, SiteSummary.load(path))
        if request := lda.nextRequest(summaries):
            request.save(folder / f"request{request.round}.json")
            request = SiteRequest.load(folder / f"request{request.round}.json")
    return summaries


def pooled(lda, rows):
    features = Features("x", rows[0].shape[1])
    settings = with_indices(study_settings(lda._settings()), features)
    if may_refine(settings):  # Between files, a second round must be asked for.
        settings = replace(settings, refine=False)
    fitted = FittedModel.of(fit(ArrayRunner(*rows), settings), settings, features, [])
    return DistributedSparseLDAModel._of(fitted, lda)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("kind", "classes"), crossed(FITS, [2, 3]))
def test_files_give_the_model_of_a_site_column(kind, classes, tmp_path):
    (params, rounds), rows = FITS[kind], hospitals(classes, unit=50 if kind == "median" else 2)
    lda = DistributedSparseLDA(solver="highs", **params)
    summaries = exchange(lda, rows, tmp_path)
    model, expected = lda.combine(summaries), pooled(lda, rows)
    assert model.selectedFeatures and len(summaries) >= 4 * rounds
    assert rounds > 2 or len(summaries) == 4 * rounds
    assert_same_model(model, expected)
    both = model.summary, expected.summary
    differing = "Do not rely", "Site 'd' seems to have other units"
    notes = [[note for note in each.notes if not note.startswith(differing)] for each in both]
    assert notes[0] == notes[1]
    tables = [each.coefficientTable() for each in both]
    is_refitted = model.summary.way == "path"  # One refit has the rows, and the other moments.
    name = "debiasedPValue" if is_refitted else "stdError"
    np.testing.assert_allclose(*(each[name] for each in tables), rtol=1e-6)
    assert tables[0]["lower"].isna().equals(tables[1]["lower"].isna())

    manual = (ROOT / "docs" / "format.md").read_text(encoding="utf-8")
    text = "".join(path.read_text() for path in tmp_path.iterdir())
    assert {name for name in re.findall(r'"(\w\w+)":', text) if f"`{name}`" not in manual} == set()


@pytest.mark.parametrize(("d", "n"), [(5, 800), (300, 200)])
def test_a_summary_is_small_and_holds_no_value_of_a_row(d, n):
    rows = hospitals(d=d, n=n)
    text = summary(DistributedSparseLDA(), rows, "a")._to_bytes().decode()
    assert len(text) < 1500 * d
    numbers = np.array(re.findall(r"-?\d+\.\d+", text), dtype=float)
    assert not np.isin(numbers.round(10), rows[0].round(10)).any()


def test_a_new_site_joins_the_old_summaries():
    lda, rows = DistributedSparseLDA(), hospitals()
    old = [summary(lda, rows, site) for site in "abc"]
    assert lda.combine(old).summary.numShards == 3
    assert_same_model(lda.combine([*old, summary(lda, rows, "d")]), pooled(lda, rows))


def test_summaries_that_do_not_belong_together_are_named(tmp_path):
    lda, rows = DistributedSparseLDA(refine=True), hospitals()
    both = sorted(exchange(lda, rows, tmp_path), key=lambda each: (each.round, each.site))
    first, second = both[:4], both[4:]
    fewer = [part[4:] for part in rows]
    changed = summary(lda, fewer, "a", lda.nextRequest(first))
    for summaries, message in [
        ([], "no summaries"),
        (first, "needs round 2"),
        ([*both, first[1]], "site 'b' is repeated. Give it once"),
        ([*first, summary(lda, fewer, "b")], "site 'b' is repeated.*own site name"),
        ([*first, summary(lda, rows, "b", name="e")], "'b' and 'e' sent the very same"),
        (both[:-1], "Round 2 has no summary from site 'd'"),
        (both[1:], "'a' has a summary of round 2, but none of round 1"),
        ([*first[1:], *second[1:]], "sites 'b', 'c', 'd' is of another request"),
        ([*first, changed, *second[1:]], "rows of site 'a' changed"),
        ([summary(DistributedSparseLDA(regScale=3), rows, "a"), *first[1:]], "'a'.*other Params"),
        ([summary(lda, hospitals(d=11), "d"), *first[:3]], "'d' has 11 features"),
    ]:
        with pytest.raises(ValueError, match=message):
            lda.combine(summaries)
    with pytest.raises(ValueError, match="this fit takes 1 round"):
        DistributedSparseLDA().combine(both)
    for refused in (
        DistributedSparseLDACV(),
        DistributedSparseLDA(logisticRefit=True),
        DistributedSparseLDA(groupCol="patient"),
    ):
        with pytest.raises(ValueError, match=r"not offered between sites.* reveal"):
            refused.combine(first)


def test_damaged_files_are_named(tmp_path):
    lda, path = DistributedSparseLDA(), tmp_path / "a.json"
    original = summary(lda, hospitals(), "a")
    text = original._to_bytes().decode()
    for content, message in [
        (text[: len(text) // 2], "site 'a'.* cut short"),
        (text.replace('"skippedRows": 0', '"skippedRows": 1'), "site 'a'.* edited"),
        (text.replace('"formatVersion": 5', '"formatVersion": 6'), "site 'a'.*Upgrade"),
        ("[1]", "not a site summary"),
        ("x,y", "not a site summary"),
    ]:
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            SiteSummary.load(path)
    with pytest.raises(FileExistsError):
        original.save(path)
    path.write_text(json.dumps(json.loads(text), indent=4), encoding="utf-16")
    assert SiteSummary.load(path).numRows == 200
    short = replace(original.result.marginals, variances=original.result.marginals.variances[1:])
    with pytest.raises(ValueError, match=r"site 'a'.*misshapen"):
        lda.combine([replace(original, result=replace(original.result, marginals=short))])
    path.write_bytes(replace(original, class_rows=["200"])._to_bytes())
    with pytest.raises(ValueError, match=r"site 'a'.*misshapen"):
        SiteSummary.load(path)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_saved_summaries_of_format_1_combine():
    folder = ROOT / "tests" / "saved_models" / "sites1"
    lda = DistributedSparseLDA(regScale=1, precisionRegScale=2, hardThreshold=0.1)
    model = lda.combine(map(SiteSummary.load, folder.glob("paper-*.json")))
    assert_same_model(model, pooled(lda, hospitals(d=5, unit=50)))
    model = DistributedSparseLDA().combine(map(SiteSummary.load, folder.glob("plain-*.json")))
    then = [0.008975, -0.000478, 0.019652, -0.02179, 0]  # as the last release combined them
    np.testing.assert_allclose(model.coefficients, then, atol=1e-4)
    for path in folder.glob("request*.json"):
        assert summary(lda, hospitals(d=5, unit=50), "a", SiteRequest.load(path)).numRows == 200


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    [slow(n) if n == "everything" else thorough(n) if n in LONG_STUDIES else n for n in STUDIES],
)
def test_a_study_of_format_1_ends_well_from_any_round(name):
    folder, (params, shape) = ROOT / "tests" / "saved_models" / "studies1", STUDIES[name]
    lda, rows = DistributedSparseLDA(**params), study_rows(**shape)
    saved = [SiteSummary.load(path) for path in (folder / name).glob("?-*.json")]
    x, y, _ = study_rows(**shape, n=20_000, seed=1)
    then = json.loads((folder / "errors.json").read_text())[name]

    def check(summaries):
        model = lda.combine(summaries)
        z, used = np.zeros_like(x), model.selectedFeatures
        z[:, used] = model._fitted.basis(x[:, used])
        assert error(model, z, y) < then + 0.02

    check(saved)
    for last in range(1, max(each.round for each in saved)):
        # The sites answer the old request that they have been sent, and then any new ones.
        summaries = [each for each in saved if each.round <= last]
        request = SiteRequest.load(folder / name / f"request{last + 1}.json")
        while request:
            summaries += [summary(lda, rows, site, request) for site in "abc"]
            request = lda.nextRequest(summaries)
        check(summaries)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [thorough(n) if n in LONG_STUDIES else n for n in MORE_STUDIES])
def test_a_study_of_format_2_ends_well_from_any_round(name):
    folder, (params, shape) = ROOT / "tests/saved_models/studies2" / name, MORE_STUDIES[name]
    lda, rows = DistributedSparseLDA(**params), study_rows(**shape)
    saved = [SiteSummary.load(path) for path in folder.glob("?-*.json")]
    then = json.loads((folder / "model.json").read_text())
    for last in range(1, max(each.round for each in saved) + 1):
        summaries = [each for each in saved if each.round <= last]
        sent = folder / f"request{last + 1}.json"
        request = SiteRequest.load(sent) if sent.exists() else None
        while request:
            summaries += [summary(lda, rows, site, request) for site in "abc"]
            request = lda.nextRequest(summaries)
        model = lda.combine(summaries)
        assert model.selectedFeatures == then["features"]
        found = model.coefficientMatrix.toArray()[:, then["features"]]
        np.testing.assert_allclose(found, then["coefficients"], rtol=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", STUDIES_4)
def test_a_finished_study_of_format_4_combines_to_the_same_model(name):
    folder = ROOT / "tests/saved_models/studies4" / name
    then = json.loads((folder / "model.json").read_text())
    lda = DistributedSparseLDA(**STUDIES_4[name][0])
    model = lda.combine(map(SiteSummary.load, folder.glob("?-*.json")))
    assert model.selectedFeatures == then["features"]
    found = model.coefficientMatrix.toArray()[:, then["features"]]
    np.testing.assert_allclose(found, then["coefficients"], rtol=1e-4)
    np.testing.assert_allclose(model.interceptVector, then["intercepts"], atol=1e-4)


def test_every_released_file_opens_and_is_the_same_when_saved_again():
    paths = (ROOT / "tests" / "saved_models").rglob("*.json")
    documents = [Document.load(path) for path in paths if b'"dslda ' in path.read_bytes()[:30]]
    assert {*map(type, documents)} == {Plan, SiteEvaluation, SiteRequest, SiteSummary}
    for document in documents:
        assert type(document)._from_bytes(document._to_bytes(), "again") == document


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["studies1/ranked", "studies4/refine"])
def test_old_summaries_still_combine_once_they_are_saved_again(name, tmp_path):
    paths = sorted((ROOT / "tests" / "saved_models" / name).glob("?-*.json"))
    lda = DistributedSparseLDA(**(STUDIES_4 | STUDIES)[name.partition("/")[2]][0])
    for path in paths:
        SiteSummary.load(path).save(tmp_path / path.name)
    models = (lda.combine(map(SiteSummary.load, each)) for each in (paths, tmp_path.iterdir()))
    assert_same_model(*models)
