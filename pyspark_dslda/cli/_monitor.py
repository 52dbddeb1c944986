"""`dslda monitor`."""

from argparse import Namespace
from typing import Any

from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._summary.drift import SCORE, SHIFTED, STABLE
from pyspark_dslda._summary.validation import MEASURES
from pyspark_dslda._tables import monitoring
from pyspark_dslda.cli._inputs import model_of, source_of
from pyspark_dslda.cli._layout import table
from pyspark_dslda.cli._results import Result


def monitor(engine: Engine, args: Namespace) -> Result:
    model = model_of(engine, args)
    periods, notes = monitoring.monitor(source_of(engine, args), model, args.by, measures=True)
    whole, *groups = (_fields(period, model.numClasses) for period in periods)
    indices = zip(periods[0].drift["column"], periods[0].drift["psi"], strict=True)
    rows = [(name, _rating(psi), f"{psi:.3f}") for name, psi in sorted(indices, key=_worst_first)]
    lines = [f"{whole['rows']:,} rows against the training rows:", ""]
    lines += table(["column", "", "PSI"], rows, text_columns=2)
    if groups or "labelledRows" in whole:
        lines += ["", *_by_group(args.by or "", whole, groups)]
    return Result(whole | {"by": args.by, "groups": groups}, lines, notes)


def _fields(period: monitoring.Period, classes: int) -> dict[str, Any]:
    *columns, (_, score) = zip(period.drift["column"], period.drift["psi"], strict=True)
    fields = {} if period.name is None else {"group": period.name}
    own: dict[str, Any] = fields | {"rows": period.rows, "psi": dict(columns), "scorePsi": score}
    if found := period.evaluation:
        own |= {"labelledRows": found.numRows, "error": found.error, "logLoss": found.logLoss}
        if classes == 2 and found.confusionMatrix.sum(axis=1).all():
            own["areaUnderROC"] = found.areaUnderROC
    return own


def _by_group(by: str, whole: dict[str, Any], groups: list[dict[str, Any]]) -> list[str]:
    measures, rows = [name for name in MEASURES if name in whole], []
    for own in [*groups, whole]:
        worst = max(own["psi"], key=own["psi"].get, default="")
        cells = [own.get("group", "(all)") or "(none)", worst, f"{own['psi'].get(worst, 0):.3f}"]
        cells += [f"{own['scorePsi']:.3f}", f"{own['rows']:,}"]
        cells += [f"{own.get('labelledRows', 0):,}"] * bool(measures)
        rows.append(cells + [f"{own[name]:.3f}" if name in own else "" for name in measures])
    header = [by, "most moved", "its PSI", "score's PSI", "rows", *["labelled"] * bool(measures)]
    return table(header + [MEASURES[name] for name in measures], rows, text_columns=2)


def _worst_first(row: tuple[str, float]) -> tuple[bool, float]:
    return row[0] != SCORE, -row[1]


def _rating(psi: float) -> str:
    return "shifted" if psi > SHIFTED else "moving" if psi >= STABLE else "stable"
