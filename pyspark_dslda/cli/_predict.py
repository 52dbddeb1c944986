"""`dslda predict`."""

from argparse import Namespace
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from pyspark_dslda._cells.arrays import named_type
from pyspark_dslda._cells.names import Columns
from pyspark_dslda._cells.text import key
from pyspark_dslda._io.formats.engine import Engine
from pyspark_dslda._io.formats.output import is_text, table_output, write_output
from pyspark_dslda._io.rows import Batches
from pyspark_dslda._model.additive import predictions, probabilities
from pyspark_dslda._tables.matching import level_notes, prepare
from pyspark_dslda._tables.scoring import Scorer, skipped_note
from pyspark_dslda.cli._inputs import model_of, source_of
from pyspark_dslda.cli._results import Result


def predict(engine: Engine, args: Namespace) -> Result:
    inputs = args.input, args.labels, args.model
    target = table_output(engine.storage, args.output, args.overwrite, *inputs)
    saved = model_of(engine, args)
    if args.explain:
        saved.check_means()  # Refuses an older model before the input is read.
    prepared = prepare(source_of(engine, args), saved.schema_in_use, labelled=False)
    table, width = prepared.table, len(prepared.table.names)
    table.notes += level_notes(prepared)
    scorer, labels = Scorer(table, saved, prepared.encoding), pa.array(saved.classNames)
    if saved.labels.type and not is_text(args.output):
        labels = labels.cast(named_type(saved.labels.type))

    kinds = {"prediction": labels.type}
    kinds |= {f"probability_{name}": pa.float64() for name in saved.labels.classes}
    for rank in range(1, (reasons := min(args.explain or 0, len(saved.columns))) + 1):
        kinds |= {f"reason_{rank}": pa.string(), f"part_{rank}": pa.float64()}
    shown = list(range(width - sum(map(len, table.entries.values()))))
    if args.transpose:  # Only the samples' names and descriptions, and not every gene.
        shown = sorted({*table.annotations, Columns(table.names).get(saved.labels.column) or 0})
    names = [table.renamed.get(index, name) for index, name in enumerate(table.names)]
    added, taken = [*kinds], {key(names[index]) for index in shown}
    while taken & {key(name) for name in added}:
        added = [f"dslda_{name}" for name in added]

    step = partial(_outputs, scorer, labels, saved.columns, reasons, saved.skips_invalid)
    output = replace(table, names=names).extended(step, [*zip(added, kinds.values(), strict=True)])
    if args.transpose or table.entries:
        output = output.picked([*shown, *range(width, len(output.names))])
    engine.describe("writing the predictions")
    write_output(target, output, prepared.encoding.decimal)
    count_skipped = partial(_count_skipped, scorer)
    skipped = sum(
        table.rows.scan(scorer.reader.columns, count_skipped) if saved.skips_invalid else []
    )
    table.notes += skipped_note(skipped)
    count = prepared.found.rows - skipped
    fields = {"rows": prepared.found.rows, "output": args.output, "columns": added}
    return Result(fields, [f"Wrote {count:,} predictions to {args.output}"], table.notes)


def _outputs(
    scorer: Scorer,
    labels: pa.Array,
    names: list[str],
    reasons: int,
    skips: bool,
    batch: pa.RecordBatch,
) -> list[pa.Array]:
    """They are null for a row that is skipped."""
    values, scores = scorer(batch)
    if not ((valid := np.isfinite(scores).all(axis=1)).all() or skips):
        raise ValueError("a feature that the model uses is missing or infinite; fill it")
    columns = [labels.take(predictions(scores[valid], scorer.shifts))]
    columns += map(pa.array, probabilities(scores[valid]).T)
    if reasons:
        parts = scorer.model.contributions(values[valid], scorer.shifts)[:, :-1]
        for at in np.argsort(-abs(parts), axis=1, kind="stable").T[:reasons]:
            columns += [pa.array(names).take(at), pa.array(parts[range(len(parts)), at])]
    places = pa.array(np.cumsum(valid) - 1, mask=~valid)
    return [column.take(places) for column in columns]


def _count_skipped(scorer: Scorer, batches: Batches) -> int:
    return sum(int(np.sum(~np.isfinite(scorer(batch)[1]).all(axis=1))) for batch in batches)
