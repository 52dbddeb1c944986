"""A model as one HTML page, for readers who did not fit it."""

from collections.abc import Iterator

import numpy as np

from pyspark_dslda._messages import code_of
from pyspark_dslda._summary.evaluation import Evaluation
from pyspark_dslda._summary.fitted_model import FittedModel
from pyspark_dslda._summary.record import ON_P_VALUES, is_rare
from pyspark_dslda._summary.shareable import shareable
from pyspark_dslda._summary.summary import WAYS
from pyspark_dslda.report import _html, _plots
from pyspark_dslda.report._evidence import (
    cohort_section,
    evaluations_section,
    odds_section,
    periods_section,
    sites_evaluation,
    validation_section,
)
from pyspark_dslda.report._features import features_section, scorecard_section
from pyspark_dslda.report._scored import results_section


def render_report(
    model: _plots.Model, evaluation: Evaluation | None = None, title: str = "Sparse LDA model"
) -> str:
    """A self-contained page: what the model says, its caveats, its plots and its tables.

    With an `evaluation`, from `model.evaluate`, it adds the results on that data. The page has no
    scripts and fetches nothing. Write it as UTF-8.
    """
    model = shareable(_plots.described(model))
    if evaluation is not None and len(evaluation.confusionMatrix) != model.numClasses:
        raise ValueError("The evaluation is of another model. Pass model.evaluate(dataset).")
    parts = [
        *_overview(model, evaluation),
        *_cautions(model, evaluation),
        *cohort_section(model),
        *features_section(model),
        *scorecard_section(model),
        *odds_section(model),
        *evaluations_section(model),
        *validation_section(model),
        *periods_section(model),
        *_path(model),
        *(results_section(model, evaluation) if evaluation else ()),
    ]
    parts += [*_left_out(model), *_sites(model), *_tuning(model), *_method(model)]
    return _html.page(title, parts)


def _overview(model: FittedModel, evaluation: Evaluation | None) -> Iterator[str]:
    summary, names, used = model.summary, model.classNames, len(model.selected)
    task = f"tells {len(names)} classes apart"
    if len(names) == 2:
        task = f"tells “{names[1]}” from “{names[0]}”"
    offered, what = model.features.width, "features"
    if not model.inputs.vector:
        used, offered, what = len(model.in_use), len(model.inputs.features), "columns"
    text = f"This model {task} with {used:,} of the {offered:,} {what} on offer."
    strongest = summary._selected_table()
    if not used:
        text = "This model uses no features, so it gives every record the same prediction."
    elif len(names) == 2 and not model.record.curves:
        for label, sign in ((1, 1), (0, -1)):
            if found := list(strongest["feature"][sign * strongest["coefficient"] > 0]):
                text += f" Higher values of {_listed(found)} point to “{names[label]}”."
    else:
        text += f" It leans most on {_listed(list(strongest['feature'].unique()))}."
    yield _html.paragraph(text)

    is_of_sites = model.shard_kind == "site" and summary.numShards > 1
    sites = f", at {summary.numShards:,} sites" if is_of_sites else ""
    facts = [
        (f"{summary.numRows:,}", f"records learned from{sites}"),
        (f"{used:,} of {offered:,}", f"{what} used"),
    ]
    # With a rare class, a low share of wrong predictions would flatter a model that never finds it.
    sizes = model.record.classRows if evaluation is None else evaluation.confusionMatrix.sum(axis=1)
    has_rare = is_rare(np.array(sizes)).any()
    if summary.cvError is not None and not has_rare:
        facts.append((f"{summary.cvError:.1%}", "wrong in cross-validation"))
    if has_rare and (area := (model.record.validation or {}).get("areaUnderROC")):
        facts.append((f"{area[0]:.2f}", "area under the ROC curve in cross-validation"))
    if evaluation is not None:
        which = ", training ones among them" if evaluation._training_share else " scored"
        rows = f"{evaluation.numRows:,} records{which}"
        if has_rare:
            k = min(np.flatnonzero(sizes), key=lambda k: sizes[k])
            found = evaluation.confusionMatrix[k, k] / sizes[k]
            facts.append((f"{found:.1%}", f"of “{names[k]}” found, in {rows}"))
        else:
            facts.append((f"{evaluation.error:.1%}", f"wrong on {rows}"))
    yield _html.tiles(facts)


def _cautions(model: FittedModel, evaluation: Evaluation | None) -> Iterator[str]:
    texts = [
        "The model finds associations, not causes. A feature that it left out may still matter.",
        "Each weight holds with the other features fixed. Related features can offset one another.",
    ]
    if evaluation is not None:
        texts.append(
            "The records scored here include training records, so the results flatter the model. "
            "Score held-out records for a fair estimate."
            if evaluation._training_share
            else "The results are fair only if the model did not learn from these records."
        )
        texts[:0] = [
            f"At its cut-off the model finds only {found:.0%} of “{model.classNames[k]}”. "
            "That class is rare, so the share predicted right says little. Lower its threshold."
            for k, found in evaluation._missed_classes().items()
        ][:3]
        if evaluation.numSkipped:
            texts.append(f"{evaluation.numSkipped:,} records with missing values were not scored.")
    elif not (model.record.tuning or model.record.validation or sites_evaluation(model)):
        texts.append("This report does not show how often the model is right. Test it on new data.")
    yield _html.heading("Read with care")
    # The page shows no intervals that do not hold, and has its own words for a transform.
    notes = [
        note for note in model.summary.notes if code_of(note) not in (ON_P_VALUES, "transform")
    ]
    yield _html.cautions([*texts, *notes])


def _path(model: FittedModel) -> Iterator[str]:
    table = model.summary.pathTable().dropna()
    if len(table) < 2 or not (path := model.record.path):
        return
    tested = "records that the fit had not seen"
    if path["testedOn"] == "sites":
        tested = "sites that the fit had not seen, estimated from their statistics"
    measure, title = _plots.path_measure(model)
    yield _html.heading("How long the list needs to be")
    yield _html.picture(
        _plots.plot_path(model),
        f"The {title.lower()} against the number of features",
        f"Features were added one at a time, the most useful first, and tested on {tested}. The "
        "choice weighs how good the probabilities are, so it need not be the lowest mark.",
    )
    rows = []
    for row in path["table"]:
        size = f"{row['size']}" + " (chosen)" * row["chosen"]
        rows.append([_listed(row["added"]), size, f"{row[measure]:.3f}"])
    yield _html.table(["Added", "Size", title], rows)


def _left_out(model: FittedModel) -> Iterator[str]:
    if errors := model.summary.groupErrors:
        kind = "site" if model.params.get("groupCol") == model.params.get("siteCol") else "group"
        yield _html.heading(f"How it does at a new {kind}")
        yield _html.paragraph(f"Each {kind} was scored by a model that never saw it.")
        rows = [[name, f"{error:.1%}"] for name, error in errors.items()]
        yield _html.table([kind.title(), "Error when left out"], rows)


def _sites(model: FittedModel) -> Iterator[str]:
    if model.summary.numShards < 2:
        return
    kind = model.shard_kind
    yield _html.heading(f"Do the {kind}s agree?")
    shards = model.summary.shardTable().sort_values("distance", ascending=False, kind="stable")
    outliers = list(shards["shard"][shards["outlier"]])
    yield _html.paragraph(
        "The records were split into parts, called shards. " * (kind == "shard")
        + (f"Far from the rest: {_listed(outliers)}." if outliers else f"No {kind} is an outlier.")
    )
    yield _html.picture(
        _plots.plot_sites(model),
        f"Each {kind}'s distance from the median {kind}",
        "The distance is the largest of three differences: in a feature's average (in standard "
        "deviations), in a feature's spread, and in how well the model separates the classes. "
        "A large one can mean another population, other units or faulty labels.",
    )
    rows = [
        [s.shard, s.note or "used" + ", outlier" * s.outlier, f"{s.rows:,}", f"{s.distance:.2f}"]
        for s in shards.itertuples()
    ]
    yield _html.table([kind.title(), "Status", "Records", "Distance"], rows, 2)


def _tuning(model: FittedModel) -> Iterator[str]:
    summary = model.summary
    if summary.cvError is None:
        return
    yield _html.heading("How the settings were chosen")
    yield _html.paragraph(
        f"{len(summary.tuningTable())} settings were compared by cross-validation: each was fitted "
        "on a part of the records and tested on the rest, in turns. With the luck of picking the "
        f"best one taken out, {summary.cvError:.1%} of the predictions were wrong."
    )
    if summary.tuningTable()["refine"].all() and summary.way:
        return  # The path's picture shows them.
    yield _html.picture(
        _plots.plot_tuning(model),
        "The error of each setting against its number of features",
        "Each mark is one setting. The choice also weighs how good the probabilities are, and "
        "prefers fewer features, so it need not be the lowest mark.",
    )


def _method(model: FittedModel) -> Iterator[str]:
    summary = model.summary
    values = {"method": model.params.get("method", "debiased"), **(model.record.settings or {})}
    way = f" {WAYS[summary.way]}," if summary.way else ""
    listed = ", ".join(
        f"{name}={_html.number(value) if isinstance(value, float) else value}"
        for name, value in values.items()
    )
    yield _html.heading("Method")
    yield _html.paragraph(
        "Sparse linear discriminant analysis (Tian and Gu, “Communication-efficient Distributed "
        "Sparse Linear Discriminant Analysis”), from pyspark-dslda. "
        f"It was fitted{way} with {listed}. {summary._solved()}".rstrip()
    )


def _listed(names: list[str]) -> str:
    items = [f"“{name}”" for name in names[:3]]
    if len(names) > 3:
        items.append(f"{len(names) - 3:,} more")
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
