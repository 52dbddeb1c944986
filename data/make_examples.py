"""Writes the made-up loans and patients of the manual's examples, beside this file."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

HERE = Path(__file__).parent
WORDS = ["new", "old", "family", "plans", "summer", "repair", "bills", "move", "help", "small"]


def loans(rng: np.random.Generator, n: int, start: str, days: int, debt: float) -> pd.DataFrame:
    """`debt` is the mean debt ratio. The region and the amount tell nothing."""
    issued = pd.Timestamp(start) + pd.to_timedelta(np.sort(rng.integers(days, size=n)), "D")
    history = rng.integers(30, 4000, n)
    grade = rng.choice(5, n, p=[0.25, 0.3, 0.2, 0.15, 0.1])
    income = rng.lognormal(10.8, 0.5, n).round(-2)
    ratio = rng.gamma(4, debt / 4, n).round(1)
    home = rng.choice(["rent", "mortgage", "own"], n, p=[0.45, 0.4, 0.15])
    has_income, is_urgent = rng.random(n) > 0.06, rng.random(n) < 0.1
    log_odds = (
        -2.6
        + 0.5 * grade
        + np.where(has_income, -1.2 * (np.log(income) - 10.8), 1)
        + 0.09 * np.clip(ratio - 18, -5, 20)
        - 0.0004 * (history - 2000)
        + 0.6 * (home == "rent")
        + 1.2 * is_urgent
    )
    remarks = [" ".join(rng.choice(WORDS, 3, replace=False)) for _ in range(n)]
    columns = {
        "issued": issued,
        "customer_since": issued - pd.to_timedelta(history, "D"),
        "grade": np.array(list("ABCDE"))[grade],
        "income": pd.Series(income, dtype="Int64").where(has_income),
        "debt_ratio": ratio,
        "amount": 500 * rng.integers(2, 60, n),
        "home": home,
        "region": rng.choice(["north", "south", "east", "west"], n),
        "remark": np.char.add(np.where(is_urgent, "urgent ", ""), remarks),
        "status": np.where(rng.random(n) < expit(log_odds), "default", "repaid"),
    }
    return pd.DataFrame(columns)


def patients(rng: np.random.Generator, n: int, base: float) -> pd.DataFrame:
    """`base` is the hospital's own log odds. The pulse and the sex tell nothing."""
    age, pressure = rng.normal(60, 10, n).round(), rng.normal(130, 15, n).round()
    smokes = rng.random(n) < 0.35
    log_odds = base + 0.07 * (age - 60) + 0.04 * (pressure - 130) + smokes
    columns = {
        "age": age.astype(int),
        "sex": rng.choice(["female", "male"], n),
        "smoker": np.where(smokes, "yes", "no"),
        "pressure": pressure.astype(int),
        "pulse": rng.normal(72, 9, n).round().astype(int),
        "outcome": np.where(rng.random(n) < expit(log_odds), "ill", "healthy"),
    }
    return pd.DataFrame(columns)


def main() -> None:
    rng = np.random.default_rng(0)
    tables = {
        "loans": loans(rng, 3000, "2021-01-01", 1095, debt=18),
        "new_loans": loans(rng, 900, "2024-01-01", 91, debt=25),
        "hospitals/north": patients(rng, 400, -0.9),
        "hospitals/south": patients(rng, 300, -0.6),
        "hospitals/west": patients(rng, 300, -0.8),
        "hospitals/example": patients(rng, 40, -0.7),
    }
    (HERE / "hospitals").mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(HERE / f"{name}.csv", index=False)


if __name__ == "__main__":
    main()
