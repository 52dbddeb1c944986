"""A made-up credit table with text, booleans and gaps, and its features as pandas makes them."""

import numpy as np
import pandas as pd

JOBS = {"fixed": -1.2, "freelance": 0.3, "other": 1.2, "parttime": 0.8}


def loans(count=600, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "client_id": rng.choice(10**6, count, replace=False),
            "Age": rng.integers(20, 70, count),
            "income": rng.normal(100, 20, count).round(1),
            "job": rng.choice([*JOBS], count, p=[0.5, 0.25, 0.1, 0.15]),
            "owns.home": rng.random(count) < 0.4,
        }
    )
    odds = table.job.map(JOBS) - (table.income - 100) / 15
    table["status"] = np.where(rng.logistic(size=count) < odds, "bad", "good")
    table.loc[::11, "income"], table.loc[::20, "job"] = None, None
    return table


def by_hand(table):
    """Enough rows lack an income, and a job, for each gap to be a feature."""
    x = table.drop(columns=["client_id", "status"]).fillna(
        {"income": round(table.income.mean(), 10)}
    )
    x["owns.home"] = x["owns.home"].astype(str).str.lower()
    x.insert(2, "income=(missing)", 1.0 * table.income.isna())
    x["job"] = pd.Categorical(x.job.fillna("(missing)"), [*JOBS, "(missing)"])
    return pd.get_dummies(x, prefix_sep="=", dtype=float)
