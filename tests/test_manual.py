"""Each page's examples run in their order, as a reader would paste them at the root of a clone.

A `python` block runs whole. Of a `sh` block, the `dslda` commands run, and so does the job of a
`spark-submit`. A `text` block holds lines that the block before it prints.
"""

import glob
import io
import re
import shlex
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyspark_dslda import LocalModel, TableLDA
from pyspark_dslda._settings.settings import OPTIONS
from pyspark_dslda.cli import main
from pyspark_dslda.cli._arguments import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LOOP = re.compile(r"^for (\w+) in (.*); do\n(.*\n)done$", re.MULTILINE)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def commands(script: str) -> Iterator[list[str]]:
    """The arguments for `dslda`. A glob is expanded once the commands before it have run."""
    script = LOOP.sub(
        lambda loop: "".join(loop[3].replace(f"${loop[1]}", each) for each in loop[2].split()),
        script.replace("\\\n", " "),
    )
    for line in script.splitlines():
        line = re.sub(r"^spark-submit .*jobs/(\w+)\.py", r"dslda \1", line)
        line = re.sub(r"(?<= )[\w/]*\*\S*", lambda m: shlex.join(sorted(glob.glob(m[0]))), line)
        program, *arguments = shlex.split(line, comments=True) or [""]
        if program == "dslda":
            yield arguments


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a page, and gives the variables that it leaves."""
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)

    def run_page(name, **variables):
        printed = ""
        for language, code in BLOCK.findall((ROOT / name).read_text(encoding="utf-8")):
            if language == "text":
                lines = [line.split() for line in printed.splitlines()]
                assert all(line.split() in lines for line in code.splitlines()), printed
                continue
            with redirect_stdout(io.StringIO()) as output:
                if language == "python":
                    # The JVM has a working directory of its own.
                    exec(re.sub(r'"(?=(data|out)/)', f'"{tmp_path}/', code), variables)
                else:
                    assert language == "sh"
                    for arguments in commands(code):
                        assert main(arguments) == 0, arguments
            printed = output.getvalue()
        return variables

    return run_page


def error(model: str, table: str, label: str) -> float:
    rows = pd.read_csv(f"data/{table}.csv")
    return np.mean(LocalModel.load(f"out/{model}").predict(rows) != rows[label])


def test_the_readme(run, spark):
    page = run("README.md")
    assert page["model"].evaluate(page["test"]).error < 0.08
    assert LocalModel.load("out/first").columns[0] in Path("out/first.html").read_text()
    assert error("paper-model", "breast_cancer", "diagnosis") < 0.08


def test_python(run, spark):
    page = run("docs/python.md", spark=spark)
    assert {"grade", "debt_ratio", "income"} < {*page["model"].selectedColumns}
    assert {row.predictedLabel for row in page["scored"].collect()} == {"default", "repaid"}
    assert page["ratios"].set_index("feature").loc["debt_ratio", "pValue"] < 1e-6
    missed, found = page["model"].evaluate(page["test"]).confusionMatrix[1]
    assert found / (missed + found) == pytest.approx(0.8, abs=0.02)
    assert "remark=urgent" in page["words"]
    assert {9, 10} <= {*page["paper"].selectedFeatures}


def test_scorecards(run, spark):
    import duckdb

    page = run("docs/scorecards.md", spark=spark)
    card, saved = page["card"], page["local"]
    assert card["points"].tolist() == pd.read_csv("out/card.csv")["points"].tolist()
    bins = card[card["bin"].str.contains(r"\d")].groupby("column")["points"]
    assert bins.get_group("income").is_monotonic_increasing
    assert bins.get_group("debt_ratio").is_monotonic_decreasing
    assert "The scorecard" in Path("out/card.html").read_text()

    loans = pd.read_csv("data/new_loans.csv")
    with duckdb.connect() as database:
        database.register("loans", loans)
        scored = database.sql(Path("out/card.sql").read_text()).df()
    np.testing.assert_allclose(scored["probability_default"], page["p"])
    parts = saved.contributions(loans)
    points = [
        own["points"].to_numpy()[np.abs(parts[[name]].to_numpy() - [own["logOdds"]]).argmin(axis=1)]
        for name, own in card.groupby("column")
    ]
    np.testing.assert_allclose(sum(points), page["scores"], atol=len(points) / 2)


def test_the_command_line(run):
    run("docs/cli.md")
    scored = pd.read_csv("out/scored.csv")
    assert {"probability_default", "reason_2", "part_2"} < {*scored}
    assert np.mean(scored["prediction"] == scored["status"]) > 0.68


def test_files(run):
    run("docs/files.md")
    assert {"age", "pressure"} <= {*LocalModel.load("out/two-files").columns}


def test_sites(run, spark):
    page = run("docs/sites.md", spark=spark)
    assert error("study", "hospitals/west", "outcome") < 0.35
    assert {"age", "pressure", "smoker"} <= {*LocalModel.load("out/refined").columns}
    assert Path("out/plan-again.json").exists() and not Path("out/plan-last.json").exists()
    assert page["model"].summary.numShards == 2


def test_serving(run):
    page = run("docs/serving.md")
    log_odds = np.log(page["probabilities"][:, 1] / page["probabilities"][:, 0])
    np.testing.assert_allclose(page["parts"].sum(axis=1), log_odds, atol=1e-9)
    assert '"bank"."loans"' in Path("out/score.sql").read_text()
    assert Path("out/mlflow/requirements.txt").exists()
    assert {*LocalModel.load("out/from-pandas").columns} == {*page["lda"].get_feature_names_out()}


def test_clusters(run):
    run("docs/clusters.md")
    assert error("submitted", "simulated", "label") < 0.22


def test_the_method(run):
    run("docs/method.md")
    for way in ("paper", "round", "path"):
        assert error(f"by-{way}", "simulated", "label") < 0.22


def test_the_architecture(run):
    np.testing.assert_allclose(run("docs/architecture.md")["beta"], [2, 0])


def test_the_formats(run):
    page, text = run("docs/format.md"), (ROOT / "docs/format.md").read_text(encoding="utf-8")
    names = [*page["document"], *page["document"]["model"], *page["kinds"]]
    assert page["kinds"] and [name for name in names if f"`{name}`" not in text] == []
    assert f"| `formatVersion` | {page['document']['formatVersion']} |" in text


def test_every_param_and_flag_is_in_the_manual():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    parsers = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for each in parsers for flag in re.findall(r"--[\w-]+", each.format_usage())}
    names = {*OPTIONS, *(param.name for param in TableLDA().params), *flags}
    assert names - {*re.findall(r"[\w-]+", text)} == set()


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in titles]
            assert anchor in slugs, f"{path}#{anchor}"
