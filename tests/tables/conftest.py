import pytest

from pyspark_dslda.cli._arguments import build_parser
from pyspark_dslda.cli._session import session
from pyspark_dslda.cli._train import read_training_data


@pytest.fixture
def read(classic, tmp_path):
    def read(content, *flags, name="f.csv", source=None):
        if content is not None:
            (tmp_path / name).write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        source = source or str(tmp_path / name)
        args = build_parser().parse_args(["train", source, "--label", "y", "--model", "m", *flags])
        with session(None, False) as spark:
            data = read_training_data(spark, args, max_features=100)
            rows = [[*row.features.toArray(), row.label] for row in data.frame.collect()]
        return data.encoding.names, rows, data.notes

    return read
