from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from scipy import sparse

from pyspark_dslda._messages import worded
from pyspark_dslda._preprocessing.learning import learn
from pyspark_dslda.cli._arguments import build_parser
from pyspark_dslda.cli._inputs import request_of, source_of
from pyspark_dslda.cli._route import engine_for
from pyspark_dslda.cli._wording import COMMAND_LINE


@contextmanager
def _as_printed():
    try:
        yield
    except ValueError as error:
        raise ValueError(worded(error.args[0], COMMAND_LINE)) from error


def _rows(reader, batches):
    rows = []
    for batch, labels in map(reader.labelled, batches):
        x, _ = reader.features(batch)
        rows += np.c_[x.toarray() if sparse.issparse(x) else x, labels].tolist()
    return rows


@pytest.fixture
def read(route, tmp_path):
    """Gives the features' names, each row's features and class, and the notes."""

    def read(content, *flags, name="f.csv", source=None):
        if content is not None:
            (tmp_path / name).write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        source = source or str(tmp_path / name)
        command = ["train", source, "--label=y", "--model=m", "--param=maxFeatures=100", *flags]
        args = build_parser().parse_args([*command, *route])
        with engine_for(args) as engine, _as_printed():
            data = learn(source_of(engine, args), request_of(args))
            parts = data.table.rows.scan(data.reader.columns, partial(_rows, data.reader))
        notes = [worded(note, COMMAND_LINE) for note in data.table.notes]
        return data.schema.encoding.names, [row for part in parts for row in part], notes

    return read
