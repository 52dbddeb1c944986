"""The tests play the coordinator, and try to read a row off a site's files."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pyspark_dslda import DistributedSparseLDA, SiteRequest, SiteSummary
from pyspark_dslda._sites.disclosure import Limits
from tests.oracles import gaussian
from tests.sites.test_exchange import exchange, pooled, summary
from tests.spark.frames import error

seeds, limits = st.integers(0, 1000), st.sampled_from([3, 10])
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def at_one_site(x, y):
    return x, y, np.full(len(y), "a"), np.ones(len(y))


def request(step, d, **more):
    ask = {"step": step, "features": None, "transform": "none", "knots": None, "scores": None}
    ask |= {"excluded": [], "candidates": [*range(d)], "selected": None, "centres": None, **more}
    return SiteRequest({"round": 2, "id": "x", "sites": ["a"], "numFeatures": d, "ask": ask})


def files(x, y, min_rows):
    """The site's answer to every kind of request."""
    d = x.shape[1]
    check = {
        "selected": [0, d - 1],
        "coefficients": [[1, 1], [0, 2]],
        "centres": np.eye(2).tolist(),
    }
    asked = [None, *(request(step, d) for step in ("moments", "quantiles", "screening"))]
    return [
        summary(DistributedSparseLDA(), at_one_site(x, y), "a", each, limits=Limits(min_rows))
        for each in [*asked, request("screening", d, **check)]
    ]


def readable_rows(x, y, answer):
    """Rows that some sum of the features in the covariance sets apart from all the others."""
    centred = x - np.array([x[y == k].mean(axis=0) for k in (0, 1)])[y]
    sent = centred[:, answer._fields["result"]["sent"]]
    own = np.eye(len(y)) - (y[:, None] == y) / np.bincount(y)[y]
    misses = own - sent @ np.linalg.lstsq(sent, own, rcond=1e-9)[0]
    return np.flatnonzero(np.abs(misses).max(axis=0) < 1e-6).tolist()


@given(seeds, limits, st.sampled_from([0.0, 1.0, 13.37]), st.data())
def test_nothing_depends_on_the_values_of_a_few(seed, min_rows, usual, data):
    """The usual value is that of a category, of a zero or of a filled gap."""
    (x, y), rng = gaussian(120, 5, seed), np.random.default_rng(seed)
    few = np.flatnonzero(y == 0)[: data.draw(st.integers(1, min_rows - 1))]
    x[y == 0, 4] = usual
    seen = []
    for _ in range(2):
        x[few, 4] = rng.normal(size=len(few))
        seen.append([each._to_bytes() for each in files(x, y, min_rows)])
        few = np.flatnonzero(y == 0)[-1:]
        x[y == 0, 4] = usual
    assert seen[0] == seen[1] and json.loads(seen[0][0])["withheld"] == [4]


@given(seeds, limits, st.sampled_from(["rare", "blank", "near copy", "wild"]))
def test_no_covariance_singles_out_a_row(seed, min_rows, kind):
    (x, y), rng = gaussian(240, 3, seed), np.random.default_rng(seed)
    levels, row = rng.integers(0, 3, 240), rng.integers(240)
    levels[row] = {"rare": 3, "blank": 4}.get(kind, 0)
    x = np.c_[x, levels[:, None] == np.arange(4), x[:, 0]]
    x[row, -1] += kind == "near copy"
    x[row, 1] = 1e9 if kind == "wild" else x[row, 1]
    checked, unchecked = (files(x, y, limit)[1] for limit in (min_rows, 1))
    assert readable_rows(x, y, unchecked) == [row] and not unchecked.withheld
    assert readable_rows(x, y, checked) == []


@given(seeds, limits, st.booleans())
def test_no_count_below_the_limit_can_be_worked_out(seed, min_rows, is_sparse):
    rng, y = np.random.default_rng(seed), np.arange(100) % 2
    levels = rng.choice(7, 100, p=rng.dirichlet(np.ones(7)))
    x = np.c_[rng.normal(size=100), levels[:, None] == np.arange(6)]
    rows = at_one_site(sparse.csr_matrix(x) if is_sparse else x, y)
    sent = summary(DistributedSparseLDA(), rows, "a", limits=Limits(min_rows))._fields
    ones = np.rint(50 * np.array(sent["result"]["marginals"]["means"])[:, 1:])
    counts = np.c_[ones, 50 - ones, 50 - ones.sum(axis=1)]
    assert counts[counts > 0].min() >= min_rows and sent["smallestCount"] >= min_rows
    assert np.array_equal(
        ones.any(axis=0) | np.isin(range(1, 7), sent["withheld"]), x[:, 1:].any(axis=0)
    )


def test_a_curve_that_picks_out_one_row_is_caught():
    x, y = gaussian(100, 2)
    second, first = np.sort(x[:, 0])[-2:]
    curves = {
        "knots": [[second, first], [-9, 9]],
        "scores": [[0, 1], [-9, 9]],
        "transform": "normal",
    }
    asked = request("moments", 2, **curves)
    assert summary(DistributedSparseLDA(), at_one_site(x, y), "a", asked).withheld == ["x_0"]


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"aggregation": "mean"},
        {"aggregation": "median"},
        {"refine": True},
        {"featureTransform": "normal", "refine": True},
        {"screenSize": 6},
    ],
)
def test_the_other_sites_serve_for_a_withheld_feature(params, tmp_path):
    (x, y), sites = gaussian(4000, 8), np.array(list("abcd"))[np.arange(4000) % 4]
    rows, lda = (x, y, sites, np.ones(4000)), DistributedSparseLDA(**params)
    expected = pooled(lda, rows)
    x[np.flatnonzero((sites == "b") & (y == 0))[1:], 2] = 0
    model = lda.combine(exchange(lda, rows, tmp_path))
    # In a second round that site's quarter of the rows count at the mean, which shrinks the weight.
    shrinkage = 0.3 if model.summary.way == "path" else 0.15
    assert model.coefficients[2] == pytest.approx(expected.coefficients[2], rel=shrinkage)
    test = gaussian(20_000, 8, seed=1)
    assert error(model, *test) < error(expected, *test) + 0.005
    notes = " ".join(model.summary.notes)
    assert "Site 'b' withheld 'x_2'" in notes and "uneven" not in notes


def test_a_small_site_sends_a_small_covariance_and_stops_no_study(tmp_path):
    x, y = gaussian(930, 40)
    sites = np.repeat(list("abcd"), [300, 300, 300, 30])
    rows, lda = (x, y, sites, np.ones(930)), DistributedSparseLDA(refine=True)
    summaries = exchange(lda, rows, tmp_path)
    sizes = {s.site: len(s._fields["result"]["scatter"]) for s in summaries if s.round == 2}
    assert sizes == {"a": 40, "b": 40, "c": 40, "d": 10}
    model, expected = lda.combine(summaries), pooled(lda, rows)
    test = gaussian(20_000, 40, seed=1)
    assert error(model, *test) < error(expected, *test) + 0.01
    asked = lda.nextRequest(each for each in summaries if each.round == 1)
    wide = summary(lda, rows, "d", asked, limits=Limits(3, True))
    assert len(wide._fields["result"]["scatter"]) == 40


def test_a_request_names_no_more_candidates_than_some_site_sends():
    x, y = gaussian(90, 40)
    rows, lda = (
        (x, y, np.repeat(["a", "b"], [30, 60]), np.ones(90)),
        DistributedSparseLDA(refine=True),
    )
    for own, count in ((Limits(), 20), (Limits(3, True), 40)):
        asked = lda.nextRequest(summary(lda, rows, site, limits=own) for site in "ab")
        assert len(asked._fields["ask"]["candidates"]) == count


def test_sorted_rows_under_a_second_name_are_refused():
    (x, y), lda = gaussian(100), DistributedSparseLDA()
    order = np.argsort(x[:, 0])
    both = [
        summary(lda, at_one_site(x[at], y[at]), "a", name=name)
        for name, at in (("a", ...), ("b", order))
    ]
    with pytest.raises(ValueError, match="'a' and 'b' sent the very same"):
        lda.combine(both)


def test_sites_of_one_class_each_are_named():
    (x, y), lda = gaussian(100), DistributedSparseLDA()
    rows = x, y, np.where(y, "cases", "controls"), np.ones(100)
    with pytest.raises(ValueError, match=r"'cases' has '1'; 'controls' has '0'.*Add a site"):
        lda.combine(summary(lda, rows, site) for site in ("cases", "controls"))


def test_large_and_deep_files_are_refused_unparsed(tmp_path):
    path, head = tmp_path / "big.json", '{"format": "dslda site summary", "site": "[a", "x": '
    for body in ("[" * 17 + "]" * 17, "[" * 200_000, "[" + "[]," * 3_000_000 + "[]]"):
        path.write_text(head + body + "}")
        with pytest.raises(ValueError, match=r"big\.json.*over 3,000,000 lists.*16 deep"):
            SiteSummary.load(path)
    with path.open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(ValueError, match=r"big\.json is over 1,024 MB"):
        SiteSummary.load(path)
