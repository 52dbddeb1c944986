"""Every scorer gives the answer that a row's cells mean, or else NULL or a refusal."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from pyspark_dslda import TableLDAModel
from pyspark_dslda.cli import main
from tests.marks import cases, crossed, one_in, slow
from tests.serving.bodies import as_csv, as_json, without_doubt_in_csv
from tests.serving.conftest import PLAIN, answers, assert_same_answers
from tests.serving.databases import spark_frame
from tests.serving.worlds import TABLES

pytestmark = pytest.mark.filterwarnings("ignore")
MODELS, SEEDS = [*TABLES, *PLAIN], range(cases(7))


class Stream:
    """Has Arrow's stream interface, and nothing else."""

    def __init__(self, table):
        self.__arrow_c_stream__ = table.__arrow_c_stream__


FORMS = {
    "arrow": lambda table: table,
    "batch": lambda table: table.combine_chunks().to_batches()[0],
    "stream": Stream,
    "polars": lambda table: pytest.importorskip("polars").from_arrow(table),
    "pandas": lambda table: table.to_pandas(integer_object_nulls=True),
    "pandas on arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "records": lambda table: table.to_pylist(),
    "columns": lambda table: table.to_pydict(),
}


def check(score, table, expected, error=ValueError, tries=None):
    """For a scorer that refuses a table with a bad row. Some bad rows are tried, each alone."""
    is_valid = expected["prediction"].notna().to_numpy()
    assert_same_answers(score(table.filter(is_valid)), expected[is_valid])
    for at in np.flatnonzero(~is_valid)[:tries]:
        with pytest.raises(error, match=r"finite|no number|decimals or thousands"):
            score(table.take([at]))


@pytest.mark.parametrize(("name", "form"), crossed(MODELS, FORMS))
def test_local_model(fitted, name, form):
    model = fitted(name)
    for seed in SEEDS:
        check(lambda table: answers(model.local, FORMS[form](table)), *model.draw(seed))
    assert [*map(repr, model.local.classes.tolist())] == [*map(repr, model.world.labels)]


@pytest.mark.parametrize("seed", one_in(len(SEEDS), SEEDS))
@pytest.mark.parametrize("name", MODELS)
def test_sql(fitted, database, name, seed):
    model = fitted(name)
    table, expected = model.draw(seed)
    found = database(model.local, table, any_types=True).sort_values("row", ignore_index=True)
    assert [*found] == [*table.column_names, "prediction", *expected.columns[:-2]]
    is_null = found.iloc[:, table.num_columns :].isna()
    is_refused = expected["prediction"].isna() | (expected["in_doubt"] & is_null["prediction"])
    wrong = is_null.ne(is_refused, axis=0).any(axis=1)
    assert not wrong.any(), table.filter(wrong.to_numpy()).to_pylist()
    # What a client makes of a label's type is its own matter.
    found = found[~is_refused].astype({"prediction": model.local.classes.dtype})
    assert_same_answers(found, expected[~is_refused])


@pytest.mark.parametrize("seed", one_in(len(SEEDS), SEEDS))
@pytest.mark.parametrize("name", MODELS)
def test_short_sql_is_right_or_null(fitted, database, name, seed):
    model = fitted(name)
    table, expected = model.draw(seed, proper_types=True)
    found = database(model.local, table).sort_values("row", ignore_index=True)
    is_given = found["prediction"].notna()
    assert is_given.any() and expected["prediction"][is_given].notna().all()
    found = found[is_given].astype({"prediction": model.local.classes.dtype})
    assert_same_answers(found, expected[is_given])


@pytest.mark.parametrize("seed", [0, *map(slow, SEEDS[1:])])
@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("kind", ["TableLDAModel", slow("PipelineModel")])
def test_spark(spark, fitted, kind, name, seed):
    model = fitted(name)

    stage = model.pipeline if kind == "PipelineModel" else TableLDAModel._of(model.local._model)

    def score(table):
        rows = stage.transform(spark_frame(spark, table)).collect()
        names = [f"probability_{label}" for label in model.local.classes]
        found = pd.DataFrame([row.probability.toArray() for row in rows], columns=names)
        return found.assign(prediction=model.local.classes[[int(row.prediction) for row in rows]])

    check(score, *model.draw(seed), error=Exception, tries=1)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_predict_command(fitted, route, seed, tmp_path):
    model, given, output = fitted("."), tmp_path / "in.parquet", tmp_path / "out.parquet"
    table, expected = model.draw(seed)
    is_valid = expected["prediction"].notna().to_numpy()
    pq.write_table(table := table.filter(is_valid), given)
    flags = [f"--model={model.folder / 'model'}", f"--output={output}", "--explain=9", *route]
    assert main(["predict", str(given), *flags]) == 0
    found = pd.read_parquet(output).sort_values("row").astype({"prediction": int})
    assert_same_answers(found, expected[is_valid])

    parts = model.local.contributions(table)[model.local.columns]
    for rank, strongest in enumerate(np.argsort(-parts.abs().to_numpy(), kind="stable").T, 1):
        assert found[f"reason_{rank}"].tolist() == parts.columns[strongest].tolist()
        own = parts.to_numpy()[range(len(parts)), strongest]
        np.testing.assert_allclose(found[f"part_{rank}"], own, atol=1e-9)
    assert f"reason_{rank + 1}" not in found


@pytest.mark.parametrize(("name", "body"), crossed(MODELS, [None, as_json, as_csv]))
def test_mlflow(fitted, name, body):
    server = pytest.importorskip("mlflow.pyfunc.scoring_server")
    model = fitted(name)
    if not (folder := model.folder / "mlflow").exists():
        model.local.to_mlflow(folder)
    pyfunc = pytest.importorskip("mlflow.pyfunc").load_model(str(folder))

    schema = pyfunc.metadata.get_input_schema()
    texts = [each.name for each in schema if getattr(each.type, "name", "") == "string"]

    def score(table):
        if body is None:
            rows = FORMS["pandas"](table).set_index("row")
            for text in texts:
                rows[text] = table[text].cast("string").to_pandas().set_axis(rows.index)
            return pyfunc.predict(rows).loc[rows.index]
        reply = server.invocations(*body(table), pyfunc, schema)
        return pd.DataFrame(json.loads(reply.response)["predictions"])

    for seed in SEEDS:
        table, expected = model.draw(seed)
        if body is as_csv:
            table, expected = without_doubt_in_csv(model, table, expected)
        check(score, table, expected)
