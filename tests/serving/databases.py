"""Each runs a model's query on an Arrow table, and gives the result as a pandas table."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing, contextmanager
from datetime import date
from decimal import Decimal
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa

TABLE = 'my "visits'


def _quoted(name, quote='"'):
    return quote + name.replace(quote, 2 * quote) + quote


def _rows(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def _type_name(kind, text):
    if pa.types.is_decimal(kind):
        return f"decimal({kind.precision}, {kind.scale})"
    names = {"double": "double", "float": "real", "bool": "boolean", "int8": "smallint"}
    return (names | {"int64": "bigint", "date32[day]": "date"}).get(str(kind), text)


def on_sqlite(local, table, **options):
    columns = ", ".join(f"{_quoted(f.name)} {_type_name(f.type, 'text')}" for f in table.schema)
    rows = [[str(v) if isinstance(v, Decimal | date) else v for v in row] for row in _rows(table)]
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute(f"CREATE TABLE {_quoted(TABLE)} ({columns})")
        places = ", ".join("?" * table.num_columns)
        connection.executemany(f"INSERT INTO {_quoted(TABLE)} VALUES ({places})", rows)
        return pd.read_sql(local.to_sql(f"main.{TABLE}", "sqlite", **options), connection)


def on_duckdb(local, table, **options):
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.register("given", table)
        cells = []
        for at, field in enumerate(table.schema):
            cells.append(name := _quoted(field.name))
            if pa.types.is_dictionary(field.type):
                values = f"SELECT DISTINCT {name} FROM given WHERE {name} IS NOT NULL"
                connection.execute(f"CREATE TYPE enum{at} AS ENUM ({values})")
                cells[-1] = f"{name}::enum{at} AS {name}"
        connection.execute(f"CREATE TABLE {_quoted(TABLE)} AS SELECT {', '.join(cells)} FROM given")
        result = connection.execute(local.to_sql(TABLE, "duckdb", **options))
        return pd.DataFrame(result.fetchall(), columns=[each[0] for each in result.description])


def spark_frame(spark, table):
    kinds = (f"{_quoted(f.name, '`')} {_type_name(f.type, 'string')}" for f in table.schema)
    return spark.createDataFrame(_rows(table), ", ".join(kinds)).coalesce(1)


def on_spark(spark, local, table, **options):
    spark_frame(spark, table).createOrReplaceTempView("visits")
    rows = spark.sql(local.to_sql("visits", **options))
    return pd.DataFrame(rows.collect(), columns=rows.columns)


def _postgres_programs():
    """Those that `make test-all` fetched, or else the system's."""
    places = [Path(sys.prefix, "postgres", "bin"), *Path("/usr/lib/postgresql").glob("*/bin")]
    initdb = shutil.which("initdb", path=os.pathsep.join([*map(str, places), os.environ["PATH"]]))
    assert initdb, "This test needs PostgreSQL's server programs. `make test-all` fetches them."
    return Path(initdb).resolve().parent


@contextmanager
def postgres():
    """Gives `on_postgres`, for a new server that has only a socket in its own folder."""
    programs, user = _postgres_programs(), "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:  # The server refuses to run as root.
            shutil.chown(folder, user)

        def control(program, *flags):
            command = [programs / program, "-D", folder, *flags]
            subprocess.run(command, check=True, user=user, cwd=folder)

        def on_postgres(local, table, **options):
            client = [programs / "psql", "-h", folder, "-U", "test", "-d", "postgres", "-Xq"]
            view = f"CREATE VIEW scored AS {local.to_sql('visits', 'postgres', **options)}"
            script = f"BEGIN; {_postgres_table(table)} {view}; SELECT json_agg(scored) FROM scored;"
            command = [*client, "-At", "-v", "ON_ERROR_STOP=1"]
            done = subprocess.run(command, input=script.encode(), capture_output=True)
            assert not done.returncode, done.stderr.decode()
            return pd.DataFrame(json.loads(done.stdout))

        control("initdb", "-U", "test", "-E", "UTF8", "--no-locale", "--no-sync")
        control("pg_ctl", "start", "--wait", "--log=log", "-o", f"-k {folder} -h ''")
        try:
            yield on_postgres
        finally:
            control("pg_ctl", "stop", "--mode=immediate")


def _postgres_table(table):
    def literal(value):
        return "NULL" if value is None else _quoted(str(value), "'")

    enums, columns = "", []
    for at, (field, cells) in enumerate(zip(table.schema, table.columns, strict=True)):
        kind = _type_name(field.type, "text").replace("double", "float8")
        if pa.types.is_dictionary(field.type):
            values = ", ".join(map(literal, {*cells.to_pylist()} - {None}))
            enums, kind = f"{enums}CREATE TYPE enum{at} AS ENUM ({values}); ", f"enum{at}"
        columns.append(f"{_quoted(field.name)} {kind}")
    rows = ", ".join(f"({', '.join(map(literal, row))})" for row in _rows(table))
    return f"{enums}CREATE TABLE visits ({', '.join(columns)}); INSERT INTO visits VALUES {rows};"
