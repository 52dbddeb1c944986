from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from shutil import copytree

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import PipelineModel

from pyspark_dslda import LocalModel
from pyspark_dslda.cli import main
from pyspark_dslda.sklearn import SparseLDA
from tests.marks import slow
from tests.serving import databases
from tests.serving.worlds import BAD, GAP, TABLES, UNSEEN, World, plain

#: For `SparseLDA`: the names of the columns, the labels and the transform.
PLAIN = {
    "booleans": (["order", "Ünï code", "a`b"], [False, True], "normal"),
    "floats": (["source", "cell1", "x"], [0.0, 1.0, 2.0, 5.0], "none"),
    "bends": (["u", "v", "w"], ["a", "b", "c"], "curves"),
    "digits": (["a", "b"], ["1", "2"], "sqrt"),
}


@dataclass
class Fitted:
    world: World
    local: LocalModel
    folder: Path
    meant: pd.DataFrame  # what the training cells mean
    names: list[str]  # of the features
    lda: SparseLDA | None = None

    @cached_property
    def pipeline(self):
        # Spark's own loader may refuse the colon.
        return PipelineModel.load(
            str(copytree(self.folder / "model", self.folder.with_name("copy")))
        )

    def draw(self, seed, proper_types=False):
        """A table, and each row's right answer: none where it is refused, and `in_doubt`."""
        table, rows = self.world.draw(seed, not self.lda, proper_types)
        x = pd.DataFrame([self._features(row) for row in rows])[self.names].to_numpy()
        is_valid = ~np.isnan(x).any(axis=1)
        expected = answers(self.local, x[is_valid]).set_axis(np.flatnonzero(is_valid))
        expected = expected.astype({"prediction": object}).reindex(range(len(rows)))
        return table, expected.assign(in_doubt=[any(c.in_doubt for c in r.values()) for r in rows])

    def _features(self, row):
        features = {}
        for column in self.world.columns:
            name, means = column.name, row[column.name].means
            if column.levels:
                # An unseen category is the average row, and so is a gap that training never had.
                is_average = means == UNSEEN or (means == GAP and not column.has_gaps)
                features |= {
                    f"{name}={level}": np.mean((self.meant[name] if is_average else means) == level)
                    for level in column.levels
                }
                is_gap = ~self.meant[name].isin(column.levels) if is_average else means == GAP
                features[f"{name}=(missing)"] = np.mean(is_gap)
                continue
            features[f"{name}=(missing)"] = float(means == GAP)
            if means == GAP:
                features[name] = np.nan if self.lda else self.meant[name].mean()
            else:
                features[name] = np.nan if means == BAD else means
        return features


@pytest.fixture(scope="session")
def fitted(tmp_path_factory):
    """Gives the model of `dslda train` for a decimal mark, or that of `SparseLDA` for a name."""

    @cache
    def fit(name):
        folder = tmp_path_factory.mktemp("fitted") / "run_10:30"
        world = TABLES.get(name) or plain(*PLAIN[name][:2])
        cells, meant, labels = world.training()
        if name in PLAIN:
            every = {"refinePrune": False} if name == "bends" else {"forcedFeatures": [*meant]}
            lda = SparseLDA(featureTransform=PLAIN[name][2], **every)
            return Fitted(
                world, lda.fit(meant, labels).model_.toLocal(), folder, meant, [*meant], lda
            )
        file = folder.with_name("train.csv")
        cells.assign(y=labels).to_csv(file, sep={".": ",", ",": ";"}[name], index=False)
        flags = ["--label=y", "--missing=-999", "--replace=<5=2", "--replace=99=2"]
        # Of the one that is not forced, the fit takes only some categories.
        flags += [f"--force={column.name}" for column in world.columns if column.name != "x1"]
        flags += [f"--categorical={column.name}" for column in world.columns if column.levels]
        assert main(["train", str(file), f"--model={folder / 'model'}", *flags]) == 0
        local = LocalModel.load(folder / "model")
        return Fitted(world, local, folder, meant, local._model.inputs.names)

    return fit


@pytest.fixture(scope="session")
def on_postgres():
    with databases.postgres() as run:
        yield run


@pytest.fixture(params=["sqlite", "duckdb", "spark", slow("postgres")])
def database(request):
    """Runs a model's query on an Arrow table."""
    if request.param == "spark":
        return partial(databases.on_spark, request.getfixturevalue("spark"))
    if request.param == "postgres":
        return request.getfixturevalue("on_postgres")
    return getattr(databases, f"on_{request.param}")


@pytest.fixture(autouse=True)
def quiet_mlflow(monkeypatch, tmp_path):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "store").as_uri())


def answers(local, rows):
    names = [f"probability_{label}" for label in local.classes]
    return pd.DataFrame(local.predict_proba(rows), columns=names).assign(
        prediction=local.predict(rows)
    )


def assert_same_answers(found, expected, prefix=""):
    chances = [name for name in expected if name.startswith(f"{prefix}probability_")]
    assert len(chances) > 1
    np.testing.assert_allclose(found[chances].astype(float), expected[chances], rtol=0, atol=1e-9)
    assert found[f"{prefix}prediction"].tolist() == expected[f"{prefix}prediction"].tolist()
