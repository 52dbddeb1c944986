"""Each runs a model's query on a pandas table, and gives the result in the table's order."""

import sqlite3
from contextlib import closing

import duckdb
import pandas as pd

TABLE = 'my "visits'


def on_sqlite(local, table):
    with closing(sqlite3.connect(":memory:")) as connection:
        table.to_sql(TABLE, connection, index=False)
        return pd.read_sql(local.to_sql(f"main.{TABLE}", "sqlite"), connection)


def on_duckdb(local, table):
    with duckdb.connect() as connection:
        connection.register(TABLE, table.assign(row_number=range(len(table))))
        result = connection.sql(local.to_sql(TABLE, "duckdb")).df()
    return result.sort_values("row_number", ignore_index=True).drop(columns="row_number")


def on_spark(spark, local, table):
    cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    spark.createDataFrame(cells, list(table)).coalesce(1).createOrReplaceTempView("visits")
    rows = spark.sql(local.to_sql("visits"))
    return pd.DataFrame(rows.collect(), columns=rows.columns)
