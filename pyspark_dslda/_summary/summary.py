"""A fit's summary, as attributes, tables, text and HTML."""

import html
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pyspark_dslda._model.additive import AdditiveModel
from pyspark_dslda._settings.settings import PIECEWISE
from pyspark_dslda._summary.odds import about_intervals, critical_value, odds_table
from pyspark_dslda._summary.record import SummaryData
from pyspark_dslda._summary.validation import MEASURES

_SHOWN_ROWS = 20
_SOLVERS = {"highs": "SciPy's HiGHS", "path": "the parametric simplex"}
WAYS = {
    "paper": "by the paper's method",
    "one round": "in one round",
    "path": "by the path of forward selection",
}


class Summary:
    """What `model.summary` returns. It is saved with the model.

    - `numRows`: those fitted on; not the `numSkipped`, or those of weight 0.
    - `way`: "paper", "one round" or "path". None if that was not saved.
    - `featureTransform`: what the features go through first.
    - `screening`: `kept`, `scans`, and whether the last check was `clean`; None if not screened.
    - `cvError`, with the choice of the `chosenParams` counted in; None if not tuned.
    - `groupErrors`: where each group was left out in turn, its error under the others' model.

    These are of the round over the `numShards`, and None if there was none:

    - `regParam`, `precisionRegParam`: the shards' mean λ and λ'. `shardTable` has each one's.
    - `hardThreshold`: t; None also where `fdr` selected the features.
    - `numPrograms`: the linear programs behind the average; `numRelaxed` took the fallback ridge.
    - `solver`: what solved them: "highs", "path", or both.
    """

    def __init__(self, model: AdditiveModel, record: SummaryData, coefficients: np.ndarray) -> None:
        """The `coefficients` are those of the features that the record has kept."""
        self._model, self._record, self._coefficients = model, record, coefficients
        self._features, self._classes = model.features, model.labels.classes
        self._kept = record.kept
        programs, settings, tuning = (
            record.programs or {},
            record.settings or {},
            record.tuning or {},
        )

        self.numRows, self.numSkipped = sum(record.classRows), record.numSkipped
        self.way, self.featureTransform = record.way, record.featureTransform
        self.screening: dict[str, Any] | None = None
        if facts := record.screening:
            self.screening = {
                "kept": len(self._kept),
                "scans": facts["scans"],
                "clean": facts["clean"],
            }
        self.cvError: float | None = tuning.get("error")
        self.chosenParams: dict[str, Any] = dict(tuning.get("chosen", {}))
        self.groupErrors = dict(record.groupErrors or {})

        self.numShards, self.hardThreshold = len(record.shards), record.threshold
        self.regParam: float | None = settings.get("regParam")
        self.precisionRegParam: float | None = settings.get("precisionRegParam")
        self.numPrograms: int | None = programs.get("count")
        self.numRelaxed: int = sum(shard["relaxed"] for shard in record.shards)
        self.solver = " and ".join(programs.get("solvers", [])) or None

    @property
    def intervalsHold(self) -> bool:
        """Whether the p-values and intervals can be trusted. If not, `notes` says why."""
        return self._record.settled().intervalsHold

    @property
    def aboutIntervals(self) -> str:
        """What the intervals are of, and whether they allow for the selection of the features."""
        return about_intervals(self._record.settled())

    @property
    def notes(self) -> list[str]:
        """The fit's warnings, and lesser remarks."""
        return list(self._record.settled().notes)

    def coefficientTable(self, level: float = 0.95) -> pd.DataFrame:
        """A row a feature, with intervals at this confidence `level`.

        `coefficient` is the model's, and `debiased` is the same with no shrinkage. `stdError`,
        `pValue`, `lower` and `upper` are of that. `aboutIntervals` says whether selection is
        allowed for. After the path they come from a refit of the list, and `debiasedPValue` tests
        among all the features.
        A level is tested against its `reference`, whose coefficient is taken as given.
        With more than two classes there is a row for each `label` and feature, and `jointPValue`
        tests the feature over all classes.
        After the path, `stability` is the share of the folds that selected a feature, and
        `standIn` is a near copy that other folds took in its place.

        With `screenSize` set, or above 15,000 features, only the kept features have rows, with
        their `index`.
        """
        table, screening = self._kept_table(level), self._record.screening
        if not screening or not screening.get("listsAll"):
            return table
        count, d = len(self._coefficients), self._features.width
        table.index = table.pop("index").to_numpy() + d * (table.index // len(self._record.scales))
        table = table.reindex(range(count * d)).fillna({"coefficient": 0.0})
        table["feature"] = self._features.all_names * count
        filled = {"transform": self.featureTransform, "label": np.repeat(self._classes[:count], d)}
        return table.assign(**{name: filled[name] for name in filled if name in table})

    def _kept_table(self, level: float = 0.95) -> pd.DataFrame:
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1; got {level!r}.")
        record, (count, d) = self._record.settled(), self._coefficients.shape
        inference = record.inference or {}
        debiased, errors = (
            np.array(inference.get(name, np.full((count, d), np.nan)), dtype=float)
            for name in ("debiased", "stdError")
        )
        if inference:
            errors[np.isnan(errors)] = np.inf  # a constant feature
        among_all = 2 * special.ndtr(-np.abs(debiased) / errors)
        p_values, joint = among_all.copy(), np.array(inference.get("jointPValue", [np.nan] * d))
        reach = special.ndtri((1 + level) / 2) * errors
        if has_own_list := record.refit is not None:
            reach[:] = np.nan  # Those of all the features are not of the list's coefficients.
        if refit := record.refit:
            at = np.searchsorted(self._kept, refit["features"])
            debiased[:, at], joint[at] = refit["estimates"], np.array(refit["jointPValues"], float)
            own = np.nan_to_num(np.array(refit["stdErrors"], float), nan=np.inf)
            errors[:, at], reach[:, at] = own, critical_value(refit, level) * own
            p_values[:, at] = np.array(refit["pValues"], float)
        is_stretched = record.stretched & (self._coefficients != 0)
        fitted = np.where(is_stretched, self._coefficients, debiased)
        columns = {
            "coefficient": self._coefficients,
            "debiased": debiased,
            "stdError": errors,
            "pValue": p_values,
            "lower": np.minimum(debiased - reach, fitted),
            "upper": np.maximum(debiased + reach, fitted),
        }
        if has_own_list:
            columns["debiasedPValue"] = among_all
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        table.insert(0, "feature", self._features.named(self._kept) * count)
        if refit and any(refit["references"]):
            references = pd.Series(refit["references"], refit["features"]).reindex(self._kept)
            table["reference"] = np.tile(references.to_numpy(), count)
        if record.screening:
            table.insert(1, "index", record.screening["features"] * count)
        if self._record.featureTransform != "none":
            table.insert(1, "transform", self.featureTransform)
        if count > 1:
            table.insert(0, "label", np.repeat(self._classes, d))
            table["jointPValue"] = np.tile(joint, count)
        steady = self._steadiness().reindex(np.tile(self._kept, count))
        return table.assign(**{name: steady[name].to_numpy() for name in ("stability", "standIn")})

    def oddsRatioTable(self, level: float = 0.95) -> pd.DataFrame:
        """A row a selected feature: its `oddsRatio` for one unit, or against its `reference` level.

        After the path they are the refit's. Otherwise they are the model's own, with the debiased
        intervals. `lower`, `upper` and `pValue` are given only if `intervalsHold`. With more than
        two classes they are of each `label` against the first. A curved column has no row: see the
        model's `curveTable()`.
        """
        is_used = np.tile(np.isin(self._kept, self._model.selected), len(self._coefficients))
        return odds_table(self._model, self._record, self._kept_table(level)[is_used], level)

    def validationTable(self) -> pd.DataFrame:
        """A row a `measure` on held-out rows, with its `value` and `stdError`.

        They are "error", "logLoss" and "areaUnderROC"; with more than two classes, that is the
        mean of each against the rest. It is empty unless the path or tuning held something out.
        """
        found = self._record.settled("validation").validation or {}
        rows = [(name, *found.get(name, [np.nan] * 2)) for name in MEASURES if found]
        table = pd.DataFrame(rows, columns=["measure", "value", "stdError"])
        return table.astype({"value": float, "stdError": float})

    def periodTable(self) -> pd.DataFrame:
        """Under `timeCol`: each later period's start, rows and measures, as fitted before it."""
        return pd.DataFrame(self._record.periods or [], columns=["from", "rows", *MEASURES])

    def stabilityTable(self) -> pd.DataFrame:
        """A row for each `feature` that is `selected`, or that some fold of the path took.

        `stability` is the share of the folds that took it, and `standIn` a near copy that others
        took in its place. It is empty unless the path had folds.
        """
        order = ["stability", "selected"]
        return self._steadiness().sort_values(order, ascending=False, ignore_index=True)

    def _steadiness(self) -> pd.DataFrame:
        """`stabilityTable`, by the features' indices."""
        found = self._record.stability or {}
        own, others = found.get("features", []), found.get("runnersUp", [])
        table = pd.DataFrame(index=pd.Index(own + others, dtype=int))
        return table.assign(
            feature=np.array(self._features.named(own + others), object),
            selected=np.arange(len(table)) < len(own),
            stability=np.array(found.get("shares", []) + found.get("runnerUpShares", [])),
            standIn=pd.Series(
                found.get("standIns", []) + [None] * len(others), table.index, object
            ),
        )

    def shardTable(self) -> pd.DataFrame:
        """A row a shard: its size, its λ and λ', and how far it is from the median shard."""
        table = pd.DataFrame([{**row, "error": row.get("error")} for row in self._record.shards])
        if self.groupErrors.keys() == set(table["shard"]):
            table["leftOutError"] = table["shard"].map(self.groupErrors)
        return table.astype(dict.fromkeys(["regParam", "precisionRegParam", "error"], float))

    def tuningTable(self) -> pd.DataFrame:
        """A row for each setting that cross-validation tried; empty if the model was not tuned."""
        return pd.DataFrame(self._record.tuning["table"] if self._record.tuning else [])

    def pathTable(self) -> pd.DataFrame:
        """A row for each size of the path; empty if the path did not run.

        `added` names the features that came in since the row above. `error` and `logLoss` are on
        held-out rows, and are a little too low at the size that they were used to mark `chosen`.
        """
        rows = self._record.path["table"] if self._record.path else []
        table = pd.DataFrame(rows, columns=["size", "added", "error", "logLoss", "chosen"])
        table["added"] = [", ".join(row["added"]) for row in rows]
        return table.astype({"size": int, "error": float, "logLoss": float, "chosen": bool})

    def _strengths(self) -> dict[int, float]:
        """The selected features' indices, strongest first, with the weight for one standard
        deviation. With more than two classes, that is the largest of the classes' in size.
        """
        effects = self._coefficients * self._record.scales
        largest = effects[np.abs(effects).argmax(axis=0), np.arange(effects.shape[1])]
        order = np.argsort(-np.abs(largest), kind="stable")[: np.count_nonzero(largest)]
        return {int(self._kept[j]): float(largest[j]) for j in order}

    def _stability(self) -> dict[int, tuple[float, str | None]]:
        """For each selected feature's index, its `stability` and its `standIn`, if it has them."""
        rows = self._steadiness().query("selected").itertuples()
        return {row.Index: (row.stability, row.standIn) for row in rows}

    def _selected_table(self) -> pd.DataFrame:
        """The model's rows of `coefficientTable`, by the effect of one `scale`."""
        effects = np.abs(self._coefficients * self._record.scales).ravel()
        order = np.argsort(-effects, kind="stable")[: np.count_nonzero(effects)]
        scales = self._record.scales * len(self._coefficients)
        return self._kept_table().assign(scale=scales).iloc[order]

    def _headline(self) -> str:
        selected, d = len(self._model.selected), self._features.width
        line = (
            f"Sparse LDA on {selected} of {d} features; "
            f"{len(self._classes)} classes, {self.numRows:,} rows, {self.numShards} shard(s)."
        )
        line += f" Fitted {WAYS[self.way]}. {self._solved()}".rstrip() if self.way else ""
        if len(self._classes) == 2:
            line += f" A positive score means {self._classes[1]}."
        return line if self.cvError is None else f"{line} Cross-validated error {self.cvError:.3f}."

    def _solved(self) -> str:
        """What the shards did, in a sentence or two; empty with no first round."""
        if not (programs := self._record.programs):
            return ""
        settings, parts = self._record.settings or {}, []
        if programs["count"]:
            solvers = " and ".join(_SOLVERS[each] for each in programs["solvers"])
            how = f" with {solvers}" if solvers else ""
            parts.append(f"solved {programs['count']:,} linear programs{how}")
        if closed := programs["closedForms"]:
            ridge = settings.get("ridge", 0)
            parts.append(f"sent {closed:,} closed-form estimate(s), with a ridge of {ridge:.3g}")
        values = {"λ": self.regParam if programs["count"] else None, "λ'": self.precisionRegParam}
        values["t"] = None if self._record.path else self.hardThreshold
        listed = ", ".join(f"{name} = {v:.3g}" for name, v in values.items() if v is not None)
        work = f"The m = {self.numShards:,} shard(s) {' and '.join(parts)}"
        sentences = [work + f"; {listed}" * bool(listed) + "."] * bool(parts)
        if programs.get("chosen"):
            sentences.append("The shards' held-out rows chose among the unset penalties.")
        if why := programs.get("whyRounds"):
            rounds = "A second round was taken" if self._record.path else "One round was enough"
            sentences.append(f"{rounds}, as {why}.")
        return " ".join(sentences)

    def _tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        selected = self._selected_table().drop(columns="scale")
        if self.featureTransform in PIECEWISE:  # Lines, levels and words have none.
            shaped = [term.input for term in self._model.on_features.terms if not term.is_straight]
            is_shaped = np.isin(self._kept[selected.index % len(self._kept)], shaped)
            shown = selected["transform"].where(is_shaped, "")
            selected["transform"] = shown if shaped else None
        groups = pd.DataFrame(self.groupErrors.items(), columns=["group", "error"])
        for title, table in (
            ("Selected features", selected),
            ("On held-out rows", self.validationTable().dropna()),
            ("Shards", self.shardTable()),
            ("Each group, left out", groups),
        ):
            if len(table) > _SHOWN_ROWS:
                title += f" (first {_SHOWN_ROWS} of {len(table)} rows)"
            if len(table):
                yield title, table.dropna(axis=1, how="all").head(_SHOWN_ROWS)

    def _all_notes(self) -> list[str]:
        return [self.aboutIntervals] * self.intervalsHold + self.notes

    def __repr__(self) -> str:
        tables = [
            f"{title}\n{table.to_string(index=False, float_format=_short)}"
            for title, table in self._tables()
        ]
        notes = "\n".join(f"Note: {note}" for note in self._all_notes())
        return "\n\n".join(filter(None, [self._headline(), *tables, notes]))

    def _repr_html_(self) -> str:
        tables = "".join(
            f"<h4>{title}</h4>{table.to_html(index=False, float_format=_short, border=0)}"
            for title, table in self._tables()
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._all_notes())
        return f"<div><p>{html.escape(self._headline())}</p>{tables}<ul>{notes}</ul></div>"


def _short(value: float) -> str:
    return f"{value:.3g}"
