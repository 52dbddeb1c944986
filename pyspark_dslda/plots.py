"""Pictures of a model and of its results. They need matplotlib, the `plot` extra.

Each function returns a matplotlib `Figure`. As the last line of a cell it shows in a notebook, and
`savefig` writes it. pyplot is not involved, so there is nothing to close.
"""

from pyspark_dslda.report._plots import (
    plot_calibration,
    plot_coefficients,
    plot_curves,
    plot_path,
    plot_precision_recall,
    plot_roc,
    plot_scores,
    plot_sites,
    plot_tuning,
)

__all__ = [
    "plot_calibration",
    "plot_coefficients",
    "plot_curves",
    "plot_path",
    "plot_precision_recall",
    "plot_roc",
    "plot_scores",
    "plot_sites",
    "plot_tuning",
]
