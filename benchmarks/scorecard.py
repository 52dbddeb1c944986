"""A monotone scorecard on the loans, beside interpret's EBM and optbinning's scorecard.

Name some of `METHODS` to run only those. The peers need interpret-core and optbinning, which the
package does not install.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd
from sklearn.metrics import log_loss, roc_auc_score

from benchmarks.harness import show
from benchmarks.worlds import data_dir
from pyspark_dslda.sklearn import SparseLDA

COLUMNS = 10
# The way that a lender expects the risk to go. Every number has one.
INCREASING = [
    *("loan_amnt", "term", "int_rate", "installment", "grade", "sub_grade", "dti", "delinq_2yrs"),
    *("inq_last_6mths", "pub_rec", "revol_bal", "revol_util", "pub_rec_bankruptcies", "open_acc"),
]
DECREASING = [
    *("emp_length", "annual_inc", "mths_since_last_delinq", "mths_since_last_record", "total_acc"),
]

#: The model, its columns, and the rows of its table.
Fitted = tuple[Any, int, int]


def _ours(x: pd.DataFrame, y: pd.Series) -> Fitted:
    lda = SparseLDA(
        featureTransform="steps",
        numTopFeatures=COLUMNS,
        increasingFeatures=INCREASING,
        decreasingFeatures=DECREASING,
    ).fit(x, y)
    card = lda.model_.scorecardTable()
    return lda, card["column"].nunique(), len(card)


def _ebm(x: pd.DataFrame, y: pd.Series) -> Fitted:
    from interpret.glassbox import ExplainableBoostingClassifier

    model = ExplainableBoostingClassifier(interactions=0, n_jobs=1).fit(x, y)
    return model, x.shape[1], sum(map(len, model.term_scores_))


def _optbinning(x: pd.DataFrame, y: pd.Series, cutoff: float | None = None) -> Fitted:
    from optbinning import BinningProcess, Scorecard
    from sklearn.linear_model import LogisticRegression

    own = {"monotonic_trend": "auto_asc_desc", "cat_cutoff": cutoff}
    binning = BinningProcess(
        list(x),
        selection_criteria={"iv": {"strategy": "highest", "top": COLUMNS}},
        binning_fit_params=dict.fromkeys(x, own),
    )
    model = Scorecard(binning, LogisticRegression()).fit(x, y)
    return model, COLUMNS, int(model.table()["Bin"].astype(str).ne("Special").sum())


METHODS: dict[str, Callable[[pd.DataFrame, pd.Series], Fitted]] = {
    "ours": _ours,
    "EBM": _ebm,
    "optbinning": _optbinning,
    "optbinning-pooled": partial(_optbinning, cutoff=0.01),  # or it overfits the zip codes
}


def loans(table: pd.DataFrame, methods: list[str]) -> Iterator[list[Any]]:
    """Fitted on those issued before 2011, with no dates, and tested on the rest."""
    is_early, y = table["issue_d"] < "2011", table["label"] == "bad"
    x = table.drop(columns=["label", "issue_d", "earliest_cr_line"])
    x = x.astype({name: object for name in x if not pd.api.types.is_numeric_dtype(x[name])})
    for name in methods:
        METHODS[name](x[:2000], y[:2000])  # Imports and compiling are not timed.
        start = time.process_time()
        model, columns, rows = METHODS[name](x[is_early], y[is_early])
        seconds, risks = time.process_time() - start, model.predict_proba(x[~is_early])[:, 1]
        measures = (f"{each(y[~is_early], risks):.4f}" for each in (roc_auc_score, log_loss))
        yield [name, *measures, columns, rows, seconds]


if __name__ == "__main__" and (root := data_dir()):
    warnings.simplefilter("ignore")
    table = pd.read_csv(root / "tables/lending_club.csv.gz")
    header = ["fit", "area under ROC", "log loss", "columns", "rows", "CPU seconds"]
    show("The loans", header, loans(table, sys.argv[1:] or [*METHODS]))
