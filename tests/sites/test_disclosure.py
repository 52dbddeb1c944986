"""The tests play the coordinator, and try to read a row off a site's files."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pyspark_dslda import DistributedSparseLDA, SiteRequest, SiteSummary
from pyspark_dslda._federated.codec import dumps, from_json, to_json
from pyspark_dslda._federated.disclosure import Limits
from pyspark_dslda._federated.passes import Query
from pyspark_dslda._federated.site import Site
from pyspark_dslda._federated.study import first_request
from pyspark_dslda._federated.suppression import row_keys
from pyspark_dslda._settings.features import Features
from pyspark_dslda._settings.settings import Settings
from pyspark_dslda.core._moments.rows import Rows
from pyspark_dslda.core._scans.memory import ArrayRunner
from tests.core.arrays import Partitioned
from tests.marks import one_in
from tests.oracles import gaussian
from tests.sites.test_exchange import exchange, pooled, summary
from tests.spark.frames import error

seeds, limits = st.integers(0, 1000), st.sampled_from([3, 10])
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def at_one_site(x, y, weights=None):
    return x, y, np.full(len(y), "a"), np.ones(len(y)) if weights is None else weights


def request(step, d, **more):
    fields = from_json(Query, {"step": step, "candidates": [*range(d)], **more})
    ask = replace(fields, order=[*range(len(fields.candidates))])
    return SiteRequest(round=2, id="x", sites=["a"], rows_left_out={}, num_features=d, query=ask)


def files(x, y, min_rows, weights=None):
    """The site's answer to every kind of request."""
    d = x.shape[1]
    check = {"selected": [0, d - 1], "coefficients": [[1, 1], [0, 2]], "centres": [[1, 0], [0, 1]]}
    asked = [request(step, d) for step in ("moments", "quantiles", "screening")]
    asked += [request("screening", d, **check), request("moments", d, transform="sqrt")]
    rows = at_one_site(x, y, weights)
    site = Site(ArrayRunner(*rows), Limits(min_rows))
    asked.insert(0, first_request(Settings(), Features("x", d)))
    fields = site.audit | site.values_of(range(d)) | {"fingerprint": site.fingerprint}
    results = (site.result(each, "highs") for each in asked)
    return [fields | {"result": to_json(own), "withheld": withheld} for own, withheld in results]


def readable_rows(x, y, response):
    """Rows that some sum of the features in the covariance sets apart from all the others."""
    centred = x - np.array([x[y == k].mean(axis=0) for k in (0, 1)])[y]
    sent = centred[:, response.result.sent]
    own = np.eye(len(y)) - (y[:, None] == y) / np.bincount(y)[y]
    misses = own - sent @ np.linalg.lstsq(sent, own, rcond=1e-9)[0]
    return np.flatnonzero(np.abs(misses).max(axis=0) < 1e-6).tolist()


KINDS = (
    *("dose", "dose among gaps", "in one class", "only value", "wild", "wild, wide", "total"),
    *("total in one class", "near copy", "two flags", "tiny weights", "several"),
)


def planted(kind, seed, min_rows, value):
    """Patients, of whom the first is odd by `value`; their labels; and their weights."""
    n, d = (48, 90) if kind == "wild, wide" else (160, 3)
    (x, y), rng, weights = gaussian(n, d, seed), np.random.default_rng(seed), np.ones(n)
    alike, odd, other = np.flatnonzero(y == y[0]), np.zeros(n), rng.gamma(4, 5, n).round(1)
    odd[0], flag = value, rng.integers(0, 2, n)
    if kind == "dose among gaps":
        odd[1:13] = np.nan
    elif kind in ("in one class", "total in one class"):
        odd[y != y[0]] = rng.gamma(4, 5, n - len(alike))
    elif kind == "only value":
        odd = np.where(y == y[0], np.nan, other)
        odd[0] = value
    elif kind.startswith("wild"):
        odd = other + 100 * odd
    elif kind == "tiny weights":
        odd[alike[1 : min_rows + 3]], weights[alike[1 : min_rows + 3]] = other[: min_rows + 2], 1e-4
    elif kind == "several":
        odd[alike[1 : min_rows - 1]] = 30 + other[: min_rows - 2]
    columns = {
        "total": [other, odd, other + odd],
        "total in one class": [other, odd, other + odd],
        "near copy": [other, other + odd / 1000],
        "several": [other, other + odd],
        "two flags": [flag, np.where(np.arange(n) < 2, 1 - flag, flag)],
    }
    if kind == "two flags":  # What the flags would show is the rest of those two rows.
        x[0, 0] = value / 100
    return np.column_stack([x, *columns.get(kind, [odd])]), y, weights


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seeds, limits, st.booleans())
def test_no_file_changes_when_an_odd_patients_value_does(kind, seed, min_rows, is_sparse):
    seen = []
    for value in (37.5, 91.25):
        x, y, weights = planted(kind, seed, min_rows, value)
        seen.append(files(sparse.csr_matrix(x) if is_sparse else x, y, min_rows, weights))
    assert json.dumps(seen[0]) == json.dumps(seen[1])
    assert seen[0][0]["rows_left_out"] + len(seen[0][0]["withheld"]) <= min_rows + 4


def small_and_wild(seed, value):
    """25 rows of 12 flags and numbers, in which the first patient has two wild values."""
    (x, y), rng = gaussian(25, 12, seed), np.random.default_rng(seed)
    x[:, ::3], x[:, 1::3] = x[:, ::3] > 0.5, np.exp(x[:, 1::3])
    x[:, 10], x[:, 11] = rng.gamma(4, 5, 25).round(1), rng.gamma(4, 5, 25)
    x[0, 10:] += 100 * value, 50 * value
    return x, y


@pytest.mark.parametrize("seed", [175, 293])
def test_no_feature_stays_withheld_for_a_row_that_is_left_out(seed):
    one, other = (files(*small_and_wild(seed, value), 3) for value in (37.5, 91.25))
    assert json.dumps(one) == json.dumps(other) and not {10, 11} & {*one[0]["withheld"]}


@pytest.mark.parametrize("kind", KINDS)
def test_without_the_check_the_odd_value_shows(kind):
    tables = [planted(kind, 0, 3, value) for value in (37.5, 91.25)]
    one, other = (Site(ArrayRunner(*at_one_site(*each)), Limits(1)) for each in tables)
    assert not np.allclose(one.marginals.means, other.marginals.means, rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "rows", "withheld"),
    [("dose", 0, [3]), ("wild", 1, []), ("wild, wide", 0, [90]), ("total", 1, []), ("", 0, [])],
)
def test_the_row_or_the_feature_goes_whichever_costs_less(kind, rows, withheld):
    x, y, _ = planted(kind, 0, 3, 37.5)
    sent = summary(DistributedSparseLDA(), at_one_site(x if kind else x[:, :3], y), "a")
    assert (sent.rows_left_out, sent.withheld_features) == (rows, withheld)
    assert sent.numRows == len(y) - rows


def test_gaps_are_no_rows_and_take_the_mean_of_the_rows_that_are_kept():
    x, y = gaussian(100, 3)
    x[:10, 0], x[20, 0], x[np.flatnonzero(y)[2:], 1] = np.nan, 1e4, np.nan
    site = Site(ArrayRunner(*at_one_site(x, y)), Limits())
    known = np.setdiff1d(np.arange(10, 100), [20, *np.flatnonzero(y)[:2]])
    values = site.values_of([0])
    assert site.audit["rows_left_out"] == 3 and values["value_counts"] == [len(known)]
    assert values["value_means"][0] == pytest.approx(x[known, 0].mean())
    assert values["value_spreads"][0] == pytest.approx(x[known, 0].std(ddof=1))


@given(seeds, limits)
def test_what_is_left_out_is_the_same_for_any_order_and_partitions(seed, min_rows):
    x, y, _ = planted("two flags", seed, min_rows, 37.5)
    x[5, 1], sites = 500, np.full(len(y), "a")
    parts = np.array_split(np.random.default_rng(seed).permutation(len(y)), 3)
    one, other = (
        Site(runner, Limits(min_rows)).checked.suppression
        for runner in (ArrayRunner(x, y, sites), Partitioned(x, y, parts, sites=sites))
    )
    assert np.array_equal(one.keys, other.keys) and np.array_equal(one.features, other.features)
    assert len(one.keys) == 3


def test_with_more_features_than_rows_a_covariance_is_checked_when_it_is_asked_for():
    x, y = gaussian(60, 100)
    x[:, 99] = x[:, 0] + (np.arange(60) == 7)
    asked = request("moments", 100, candidates=[0, 50, 99])
    checked, unchecked = (
        summary(DistributedSparseLDA(), at_one_site(x, y), "a", asked, limits=Limits(n))
        for n in (3, 1)
    )
    assert checked.checked_together[0] == 12 and checked.result.sent == [1]
    assert readable_rows(x[:, [0, 50, 99]], y, unchecked) == [7]
    assert readable_rows(x[:, [0, 50, 99]], y, checked) == []


@pytest.mark.parametrize(
    "doses", [[37.5, 50, 61, 72, 85, 99], [37.5, 50, 61, 2, 2, 2], [2] * 30 + [7]]
)
def test_quantiles_show_no_rare_value(doses):
    (x, y), rare = gaussian(100, 2), [each for each in doses if doses.count(each) < 3]
    x[:, 1] = np.r_[doses, np.zeros(100 - len(doses))]
    asked = request("quantiles", 2)
    sent = summary(DistributedSparseLDA(), at_one_site(x, y), "a", asked).result
    shown = set(sent.slice_means[:, 1].round(9))
    assert shown - {0, 2} == ({round(np.mean(rare), 9)} if len(rare) > 2 else set())


def test_a_site_does_not_leave_out_a_row_that_its_first_summary_had():
    """The difference between its rounds would be that row."""
    lda, (x, y, _) = DistributedSparseLDA(refine=True), planted("wild", 0, 3, 37.5)
    asked = lda.nextRequest([summary(lda, at_one_site(x, y), "a", limits=Limits(1))])
    with pytest.raises(ValueError, match=r"leaves out 1 row\(s\) at site 'a', and left out 0"):
        summary(lda, at_one_site(x, y), "a", asked)


@pytest.mark.parametrize("head", [{"versions": [1]}, {"keepRows": ["a"], "formatVersion": 3}])
def test_no_request_gets_an_earlier_releases_check(head):
    old = request("moments", 4)._to_json() | {"formatVersion": 4} | head
    asked, lda = SiteRequest._from_bytes(dumps(old), "request"), DistributedSparseLDA()
    with pytest.raises(ValueError, match="must go on without this site"):
        summary(lda, at_one_site(*planted("wild", 0, 3, 37.5)[:2]), "a", asked)
    assert summary(lda, at_one_site(*gaussian(100, 4)), "a", asked).check == "pairs"


def flags_and_a_dose(seed, rows=150):
    """A number, a category of four levels, two flags, and a dose that most rows lack."""
    rng, (x, y) = np.random.default_rng(seed), gaussian(rows, 1, seed)
    levels = rng.choice(4, rows, p=[0.45, 0.3, 0.15, 0.1])[:, None] == np.arange(4)
    some = rng.random((rows, 3)) < [0.15, 0.85, 0.2]
    return np.c_[x, levels, some[:, :2], some[:, 2] * rng.gamma(4, 5, rows)], y


@given(seeds, st.booleans())
def test_a_covariance_has_no_small_cell_of_two_features(seed, is_sparse):
    x, y = flags_and_a_dose(seed)
    rows = at_one_site(sparse.csr_matrix(x) if is_sparse else x, y)
    site = Site(ArrayRunner(*rows), Limits())
    sent = site.result(request("moments", 8), "highs")[0].sent
    x = x[~np.isin(row_keys(Rows(x, y, rows[3])), site.checked.suppression.keys)]
    levels = [j for j in sent if 1 <= j <= 4]
    cells = [x[:, j] > 0 for j in sent if j] + [x[:, j] == 0 for j in sent if 1 <= j <= 6]
    cells = np.array([*cells, ~x[:, levels].any(axis=1)], int)
    assert not np.isin(cells @ cells.T, [1, 2]).any() and 0 in sent


def test_large_cells_cost_no_feature():
    sent = summary(
        DistributedSparseLDA(), at_one_site(*flags_and_a_dose(0, 3000)), "a", request("moments", 8)
    )
    assert sent.result.sent == [*range(8)]


def test_near_copies_are_withheld_together():
    x, y = gaussian(30, 100)
    x[:, 1] = x[:, 0] + 0.01 * (np.arange(30) == 7)
    assert {0, 1} <= {*summary(DistributedSparseLDA(), at_one_site(x, y), "a").withheld_features}


@given(seeds, limits, st.booleans())
def test_no_count_below_the_limit_can_be_worked_out(seed, min_rows, is_sparse):
    rng, y = np.random.default_rng(seed), np.arange(100) % 2
    levels = rng.choice(7, 100, p=rng.dirichlet(np.ones(7)))
    x = np.c_[rng.normal(size=100), levels[:, None] == np.arange(6)]
    rows = at_one_site(sparse.csr_matrix(x) if is_sparse else x, y)
    sent = summary(DistributedSparseLDA(), rows, "a", limits=Limits(min_rows))
    sizes = np.c_[sent.class_rows]
    ones = np.rint(sizes * sent.result.marginals.means[:, 1:])
    counts = np.c_[ones, sizes - ones, sizes - ones.sum(axis=1, keepdims=True)]
    assert counts[counts > 0].min() >= min_rows and sent.smallest_count >= min_rows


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
    one_in(
        3,
        [
            {},
            {"aggregation": "mean"},
            {"aggregation": "median"},
            {"refine": True},
            {"featureTransform": "normal", "refine": True},
            {"screenSize": 6},
        ],
    ),
)
def test_the_other_sites_serve_for_a_withheld_feature(params, tmp_path):
    (x, y), sites = gaussian(4000, 8), np.array(list("abcd"))[np.arange(4000) % 4]
    rows, lda = (x, y, sites, np.ones(4000)), DistributedSparseLDA(**params)
    expected = pooled(lda, rows)
    x[np.flatnonzero(sites == "b")[1:], 2] = 0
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
    sizes = {s.site: len(s.result.scatter) for s in summaries if s.round == 2}
    assert sizes == {"a": 40, "b": 40, "c": 40, "d": 10}
    model, expected = lda.combine(summaries), pooled(lda, rows)
    test = gaussian(20_000, 40, seed=1)
    assert error(model, *test) < error(expected, *test) + 0.01
    asked = lda.nextRequest(each for each in summaries if each.round == 1)
    wide = summary(lda, rows, "d", asked, limits=Limits(3, True))
    assert len(wide.result.scatter) == 40


def test_a_request_names_no_more_candidates_than_some_site_sends():
    x, y = gaussian(90, 40)
    rows, lda = (
        (x, y, np.repeat(["a", "b"], [30, 60]), np.ones(90)),
        DistributedSparseLDA(refine=True),
    )
    for own, count in ((Limits(), 20), (Limits(3, True), 40)):
        asked = lda.nextRequest(summary(lda, rows, site, limits=own) for site in "ab")
        assert len(asked.query.candidates) == count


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
