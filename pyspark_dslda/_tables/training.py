"""A fit on a raw table. Every front end comes here."""

from contextlib import nullcontext
from dataclasses import replace
from itertools import chain

from pyspark_dslda._cells.names import listing
from pyspark_dslda._messages import Message, by_interface, option
from pyspark_dslda._preprocessing.learning import TrainingData, learn
from pyspark_dslda._preprocessing.order import sort_by_meaning
from pyspark_dslda._preprocessing.request import Request, settings_of
from pyspark_dslda._preprocessing.source import Source
from pyspark_dslda._settings.features import with_indices
from pyspark_dslda._settings.small_counts import MIN_ROWS
from pyspark_dslda._settings.ways import has_first_round
from pyspark_dslda._summary.evaluation import Evaluation
from pyspark_dslda._summary.fitted_model import FittedModel, checked_thresholds
from pyspark_dslda._summary.notes import signed_features
from pyspark_dslda._summary.scorecard import card_of, cells_of
from pyspark_dslda._summary.validation import periods_of
from pyspark_dslda._tables.scoring import Scorer, Tally, training_bins
from pyspark_dslda.core._fitting.fit import check_settings, fit
from pyspark_dslda.core._path.selection import Selection

_NARROW, _MOST_UNSCREENED = 150, 350  # features: of one column, and of all such columns


def train(
    source: Source, request: Request, measures: bool = False
) -> tuple[FittedModel, list[str], Evaluation | None]:
    """The model, and the notes on the table.

    If it `measures`, one more scan gives the results on the held-out rows, or else on all.
    """
    checked_thresholds(request.options.get("thresholds"))
    check_settings(asked := settings_of(request.fit_params))
    if is_curved := not (request.options.get("featureTransform") or has_first_round(asked)):
        request = replace(request, options={**request.options, "featureTransform": "curves"})
    data = learn(source, request, MIN_ROWS, is_plan=False)
    table, reader, encoding = data.table, data.reader, data.schema.encoding
    if is_curved and encoding.vector:
        del data.params["featureTransform"]
    if data.unlisted:
        text = "values of {names} that few rows have are not named, and get no term of their own"
        table.notes.append(Message(text, "rare_levels", names=listing([*data.unlisted])))

    # Text is slow to parse, and a view may be slow to compute.
    with table.rows.cached() if measures and table.format != "parquet" else nullcontext():
        source.engine.describe("fitting")
        model = _fitted(data, request)
        scorer = Scorer(table, model, encoding.only(model.in_use))
        if "bins" not in model.record.pending:
            model.record.bins = training_bins(table, reader, scorer, model)
        cells = cells_of(model) if model.has_card and not encoding.vector else None
        if not measures and cells is None:
            return model, table.notes, None
        if request.holdout and data.rows == model.summary.numRows + model.summary.numSkipped:
            raise ValueError(f"--holdout {request.holdout:g} held out none of the {data.rows} rows")
        source.engine.describe("measuring the error")
        sums = Tally(scorer, reader, measures, cells=cells).on(table)
        if cells is not None:
            model.record.card = card_of(model, sums["card", ""], model.record.positive)
        if not measures:
            return model, table.notes, None
        model.record.settled()  # while the rows are cached
    evaluation = sums.evaluation(model, reader.skips_invalid)
    model.record.inputSums = sums["totals", ""].tolist()
    return model, table.notes, evaluation


def _check_event(selection: Selection, classes: list[str]) -> None:
    """The alphabet has put one class second, and the user may have meant the other."""
    along, against = map(len, signed_features(selection))
    if against >= 2 and against > 2 * along:
        text = (
            "{@increasingFeatures} and {@decreasingFeatures} are of the odds of {second!r}, and "
            "{against} of their columns clearly go the other way; if you mean {first!r}, {remedy}"
        )
        named = Message("set {positive}", positive=option("positiveLabel", classes[0]))
        remedy = by_interface(named, sklearn="make it the label 1")
        raise ValueError(
            Message(text, first=classes[0], second=classes[1], against=against, remedy=remedy)
        )


def _fitted(data: TrainingData, request: Request) -> FittedModel:
    features, schema, encoding = data.features, data.schema, data.schema.encoding
    settings = with_indices(settings_of(data.params), features)
    grouped, places = {*chain(*settings.featureGroups or ())}, encoding.places
    columns = [tuple(own) for own in places.values() if len(own) > 1 and own[0] not in grouped]
    dummies = chain(*(places[feature.column] for feature in encoding.features if feature.dummies))
    columns = columns if settings.numTopFeatures else []
    narrow = [j for own in places.values() if len(own) <= _NARROW for j in own]
    narrow = narrow if len(narrow) <= _MOST_UNSCREENED else []
    settings = replace(
        settings, columns=tuple(columns), dummies=tuple(dummies), unscreened=tuple(narrow)
    )

    result = fit(data.table.rows.runner(data.reader, settings), settings)
    classes = schema.labels.classes
    if result.selection and request.positive is None and not sort_by_meaning(classes):
        _check_event(result.selection, classes)
    model = FittedModel.of(result, settings, features, classes, encoding=encoding)
    if request.time:
        model.record.periods = periods_of(result, data.reader.fold.names)
    if settings.groupCol and not request.group:  # It would name subjects.
        model.record.groupErrors = None
    texts = [feature.column for feature in encoding.features if feature.kind == "text"]
    own = {"groupCol": None, "positiveLabel": request.positive, "textCols": texts or None}
    return model.on_table(schema, data.params | own | request.params)
