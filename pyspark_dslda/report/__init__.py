"""A model as one HTML page. It needs the `plot` extra; the pictures are also in `plots`."""

from pyspark_dslda.report._page import render_report

__all__ = ["render_report"]
