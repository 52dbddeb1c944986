"""The cases of `interfaces` that need no Java. The peers are scikit-learn's, after pandas."""

import io
import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn import metrics
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, StandardScaler

import pyspark_dslda
from benchmarks.claims import CATEGORIES, COLUMNS, NUMBERS, SHAPES, WAYS, Case, Cases, Claims
from pyspark_dslda import LocalModel
from pyspark_dslda._io.storage import Storage
from pyspark_dslda.cli import main
from pyspark_dslda.report import render_report
from pyspark_dslda.sklearn import SparseLDA

_IMPORTS = "import pandas, scipy.linalg, scipy.optimize, scipy.sparse, scipy.special"


class Lasso(LogisticRegression):
    def fit(self, X: Any, y: Any) -> Any:
        self.C = 1 / (0.002 * len(y))  # the penalty that MLlib gets
        return super().fit(X, y)


def lasso() -> Lasso:
    return Lasso(l1_ratio=1, solver="liblinear")


def linear(has_text: bool = False) -> Any:
    numbers = make_pipeline(SimpleImputer(), StandardScaler())
    parts: list[Any] = [(numbers, NUMBERS), (OneHotEncoder(handle_unknown="ignore"), [*CATEGORIES])]
    parts += [(CountVectorizer(binary=True), "note")] * has_text
    return make_pipeline(make_column_transformer(*parts), lasso())


def additive() -> Any:
    """Boosted trees that each split one column: the fastest peer with curves."""
    coder = make_column_transformer((OrdinalEncoder(), [*CATEGORIES]), remainder="passthrough")
    trees = HistGradientBoostingClassifier(
        interaction_cst="no_interactions", categorical_features=[*range(len(CATEGORIES))]
    )
    return make_pipeline(coder, trees)


def peer_of(shape: str) -> tuple[str, Any]:
    return ("lasso pipeline", linear()) if "lines" in shape else ("additive boosting", additive())


def measures(model: Any, table: pd.DataFrame, y: Any) -> Any:
    chances = model.predict_proba(table)[:, 1]
    errors = metrics.confusion_matrix(y, chances > 0.5)
    return errors, metrics.log_loss(y, chances), metrics.roc_auc_score(y, chances)


def plain_figures(count: int) -> None:
    for _ in range(count):
        (figure := Figure()).subplots().plot(range(10))
        figure.savefig(io.BytesIO(), format="svg")


def command(*arguments: object) -> str:
    """In this process, as a start costs each command the same."""
    with redirect_stdout(out := io.StringIO()), redirect_stderr(err := io.StringIO()):
        if main([*map(str, arguments)]):
            raise RuntimeError(err.getvalue())
    return out.getvalue()


class InMemory:
    def __init__(self, data: Claims) -> None:
        self.data = data

    @cached_property
    def peer(self) -> Any:
        return linear().fit(self.data.table, self.data.y)

    @cached_property
    def fitted(self) -> SparseLDA:
        return SparseLDA().fit(self.data.table, self.data.y)

    def _scoring(self, ours: Callable[[Any], Any], rows: Any, is_floor: bool = False) -> Case:
        name = (
            f"{'floor: ' * is_floor}the lasso pipeline scores {'them' if len(rows) > 1 else 'it'}"
        )
        return Case(partial(ours, rows), name, partial(self.peer.predict_proba, rows))

    def _scoring_arrays(self, ours: Callable[[SparseLDA], Any], rows: int | None = None) -> Case:
        x, y = self.data.x, self.data.y
        own, peer = ours(SparseLDA().fit(x, y)), lasso().fit(x[:2000], y[:2000])
        name = f"the lasso scores {'it' if rows else 'them'}"
        return Case(
            partial(own.predict_proba, x[:rows]), name, partial(peer.predict_proba, x[:rows])
        )


class OfScikitLearn(InMemory):
    def cases(self) -> Cases:
        data = self.data
        return {
            **{name: partial(self._arrays, params) for name, params in WAYS.items()},
            "fit, tuned": partial(self._arrays, {"tune": True}),
            "fit, sites": lambda: self._arrays({}, data.whole["site"]),
            "fit, wide": self._wide,
            **{name: partial(self._table, name) for name in SHAPES},
            "table, text": self._text,
            "transform, arrays": partial(self._scoring_arrays, lambda own: own),
            "transform, table": lambda: self._scoring(self.fitted.predict_proba, data.table),
        }

    def _arrays(self, params: dict[str, Any], sites: Any = None) -> Case:
        rows, name = (self.data.x, self.data.y), f"{'floor: one ' * ('tune' in params)}lasso"
        return Case(
            partial(SparseLDA(**params).fit, *rows, sites), name, partial(lasso().fit, *rows)
        )

    def _wide(self) -> Case:
        rows = self.data.wide, self.data.y[: len(self.data.wide)]
        return Case(partial(SparseLDA().fit, *rows), "lasso, wide", partial(lasso().fit, *rows))

    def _table(self, shape: str) -> Case:
        rows, (name, peer) = (self.data.table, self.data.y), peer_of(shape)
        return Case(partial(SparseLDA(**SHAPES[shape]).fit, *rows), name, partial(peer.fit, *rows))

    def _text(self) -> Case:
        rows = self.data.whole[[*COLUMNS, "note"]], self.data.y
        ours = SparseLDA(textCols=["note"], featureTransform="none")
        return Case(partial(ours.fit, *rows), "words, then lasso", partial(linear(True).fit, *rows))


class OfLocalModel(InMemory):
    @cached_property
    def model(self) -> LocalModel:
        return self.fitted.model_.toLocal()

    def cases(self) -> Cases:
        data, arrays = self.data, partial(self._scoring_arrays, lambda own: own.model_.toLocal())
        return {
            "transform, arrays": arrays,
            "transform, one array": partial(arrays, 1),
            "transform, table": lambda: self._scoring(self.model.predict_proba, data.table),
            "transform, one row": lambda: self._scoring(self.model.predict_proba, data.table[:1]),
            "reasons": lambda: self._scoring(self.model.contributions, data.table, True),
            "monitor": lambda: self._scoring(self.model.driftTable, data.table, True),
            "evaluate": lambda: Case(
                partial(self.model.evaluate, data.table, data.y),
                "scikit-learn's metrics",
                partial(measures, self.peer, data.table, data.y),
            ),
            "save and load": self._round_trip,
            "report": self._report,
            "export, SQL in DuckDB": self._sql,
            "export, MLflow": self._mlflow,
        }

    def _round_trip(self) -> Case:
        model, path, plain = self.model, self.data.path("model"), self.data.path("plain.json")
        model.save(path, overwrite=True)
        document = json.loads(Path(path, "metadata", "part-00000").read_text())

        def ours() -> None:
            model.save(path, overwrite=True)
            LocalModel.load(path)

        def floor() -> None:
            Storage().write(plain, json.dumps(document).encode())
            json.loads(Path(plain).read_text())

        return Case(ours, "floor: its JSON to disk and back", floor)

    def _report(self) -> Case:
        ours = partial(render_report, self.model, self.model.evaluate(self.data.table, self.data.y))
        floor = partial(plain_figures, ours().count("<figure"))
        return Case(ours, "floor: as many plain figures", floor)

    def _sql(self) -> Case:
        import duckdb

        (database := duckdb.connect(config={"threads": 1})).from_df(self.data.table).create("t")

        def ours(_: Any) -> None:
            database.sql(self.model.to_sql("t", "duckdb"))["probability_1"].fetchnumpy()

        return self._scoring(ours, self.data.table)

    def _mlflow(self) -> Case:
        import mlflow.sklearn

        peer, example, path = self.peer, self.data.table[:1], self.data.path("their MLflow")

        def theirs() -> None:
            shutil.rmtree(path, ignore_errors=True)
            options = {"pip_requirements": [], "serialization_format": "cloudpickle"}
            options["code_paths"] = pyspark_dslda.__path__  # Ours carries its code, too.
            mlflow.sklearn.save_model(peer, path, input_example=example, **options)

        ours = partial(self.model.to_mlflow, self.data.path("MLflow"), overwrite=True)
        return Case(ours, "mlflow.sklearn, with the same code", theirs)


_FLAGS = {
    "fit, one round": "--way one-round --partitions 4",
    "fit, paper": "--way paper --partitions 4",
    "fit, sites": "--site site",
    "fit, tuned": "--tune --transform none",
    "table, lines": "--transform none",
    "table, curves": "",
    "table, steps": "--transform steps",
    "table, monotone": "--increasing amount --decreasing years",
    "table, text": "--text note --transform none",
}
_FORMATS: dict[str, tuple[Any, Any]] = {
    "csv": (partial(pd.DataFrame.to_csv, index=False), pd.read_csv),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "jsonl": (
        partial(pd.DataFrame.to_json, orient="records", lines=True),
        partial(pd.read_json, lines=True),
    ),
}


class OfCommands(InMemory):
    def file(self, format: str = "csv", more: str = "") -> str:
        if not Path(path := self.data.path(f"claims {more}.{format}")).exists():
            _FORMATS[format][0](self.data.whole[[*COLUMNS, *more.split(), "label"]], path)
        return path

    @cached_property
    def model(self) -> str:
        command("train", self.file(), "--label=label", flag := f"--model={self.data.path('m')}")
        return flag

    def cases(self) -> Cases:
        return {
            **{name: partial(self._train, name) for name in _FLAGS},
            "table, lines, Parquet": partial(self._train, "table, lines", "parquet"),
            "table, lines, JSON": partial(self._train, "table, lines", "jsonl"),
            "sites' files": self._study,
            "transform": self._predict,
            "transform, Parquet": partial(self._predict, "parquet"),
            "transform, JSON": partial(self._predict, "jsonl"),
            "reasons": partial(self._predict, "csv", "--explain=3"),
            "evaluate": partial(self._measuring, "evaluate"),
            "monitor": partial(self._measuring, "monitor"),
            "report": self._report,
            "a new process": self._start,
        }

    def _train(self, feature: str, format: str = "csv") -> Case:
        flags, more = _FLAGS[feature].split(), {"fit, sites": "site", "table, text": "note"}
        path = self.file(format, more.get(feature, ""))
        name, peer = peer_of(feature if feature in SHAPES else "lines")
        name, peer = ("words, then lasso", linear(True)) if "--text" in flags else (name, peer)

        def theirs() -> None:
            table = _FORMATS[format][1](path)
            peer.fit(table.drop(columns="label"), table["label"])

        flags += ["--label=label", f"--model={self.data.path('trained')}", "--overwrite"]
        name = f"{'floor: ' * ('--tune' in flags)}read {format}, {name}"
        return Case(partial(command, "train", path, *flags), name, theirs)

    def _study(self) -> Case:
        at, sites = self.data.path, self.data.whole.groupby("site")
        for site, rows in sites:
            rows[[*COLUMNS, "label"]].to_csv(at(f"{site}.csv"), index=False)

        def ours() -> None:
            plan = f"--plan={at('plan')}", "--overwrite"
            command("plan", at("north.csv"), "--label=label", f"--output={at('plan')}", plan[1])
            for site in sites.groups:
                command("site", at(f"{site}.csv"), *plan, f"--name={site}", f"--output={at(site)}")
            rounds = f"--model={at('study')}", f"--next={at('next')}"
            command("combine", *map(at, sites.groups), *plan, *rounds)

        return self._train("table, lines")._replace(ours=ours)

    def _predict(self, format: str = "csv", *flags: str) -> Case:
        (write, read), path, peer = _FORMATS[format], self.file(format), self.peer

        def theirs() -> None:
            chances = peer.predict_proba(table := read(path))
            added = {"prediction": np.argmax(chances, 1), "p0": chances[:, 0], "p1": chances[:, 1]}
            write(table.assign(**added), self.data.path(f"theirs.{format}"))

        output = f"--output={self.data.path(f'ours.{format}')}", "--overwrite"
        ours = partial(command, "predict", path, self.model, *output, *flags)
        return Case(ours, f"{'floor: ' * bool(flags)}read {format}, score, write", theirs)

    def _measuring(self, name: str) -> Case:
        path, peer, y = self.file(), self.peer, self.data.y
        reference = f"{'floor: ' * (name == 'monitor')}read csv, scikit-learn's metrics"
        ours = partial(command, name, path, self.model)
        return Case(ours, reference, lambda: measures(peer, pd.read_csv(path), y))

    def _report(self) -> Case:
        page, evaluate = Path(self.data.path("report.html")), self._measuring("evaluate").theirs
        flags = f"--input={self.file()}", f"--output={page}", "--overwrite"
        (ours := partial(command, "report", self.model, *flags))()
        count = page.read_text().count("<figure")

        def floor() -> None:
            evaluate()
            plain_figures(count)

        return Case(ours, "floor: metrics, and as many plain figures", floor)

    def _start(self) -> Case:
        """It exports SQL, which is the least that a command can do."""
        flags = ["--to=sql", "--table=t", f"--output={self.data.path('q.sql')}", "--overwrite"]
        run = partial(subprocess.run, check=True, capture_output=True)
        ours = partial(run, [sys.executable, "-m", "pyspark_dslda", "export", self.model, *flags])
        floor = partial(run, [sys.executable, "-c", _IMPORTS])
        return Case(ours, "floor: importing pandas and SciPy", floor)
