"""Dealing whole groups of rows, such as one patient's visits, to folds."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from pyspark_dslda._messages import Message
from pyspark_dslda.core._scans.runner import Partition, Records, group_code
from pyspark_dslda.core._scans.sharding import Groups, Sharding
from pyspark_dslda.core._scans.sum_pass import SumPass
from pyspark_dslda.core._scans.view import View

_MAX_COUNTED = 10_000  # pairs of a group and a class; a hash deals more than these evenly enough

Counts = Counter[tuple[str, int]]  # rows, by group and class


def deal_groups(view: View) -> Sharding:
    """The view's sharding with its groups' folds, after one scan that counts them."""
    sharding, groups = view.sharding, view.sharding.groups
    if not groups:
        return sharding
    job = SumPass("counting the groups", partial(_counts, groups), _added)
    counts = dict(view.run(job)).get("groups", Counts())
    names, holders = sorted({name for name, _ in counts}), Counter(label for _, label in counts)
    if groups.are_sites:
        if len(names) < groups.least or 1 in holders.values():  # A class would go with its site.
            return replace(sharding, groups=None)
        sharding = replace(sharding, folds=groups.apart_up_to)
    if not counts or len(counts) > _MAX_COUNTED:
        return sharding
    if len(names) < groups.least:
        is_set = len(names) > 1 and groups.least == groups.apart_up_to
        remedy = Message("Lower {@numFolds}, or name" if is_set else "Name")
        raise ValueError(
            Message(
                "{@groupCol} has only {count} group(s), and the folds need {least}. {remedy} "
                "a column with more values.",
                count=len(names),
                least=groups.least,
                remedy=remedy,
            )
        )
    if len(names) <= groups.apart_up_to:
        folds = {group_code(name): fold for fold, name in enumerate(names)}
        return replace(
            sharding, folds=len(names), groups=replace(groups, folds=folds, names=tuple(names))
        )

    # The largest group first, each to the fold that has the least of its classes so far.
    places = {name: at for at, name in enumerate(names)}
    shares = np.zeros((len(names), 1 + max(label for _, label in counts)))
    for (name, label), rows in counts.items():
        shares[places[name], label] = rows
    shares /= shares.sum(axis=0).clip(min=1)
    shuffled = np.random.default_rng(sharding.seed % 2**64).permutation(len(names))
    filled, folds = np.zeros((sharding.folds, shares.shape[1])), {}
    for at in shuffled[np.argsort(-shares.max(axis=1)[shuffled], kind="stable")]:
        fold = int(np.lexsort((filled.sum(axis=1), filled @ shares[at]))[0])
        filled[fold] += shares[at]
        folds[group_code(names[at])] = fold
    return replace(sharding, groups=replace(groups, folds=folds))


def _counts(groups: Groups, partition: Partition) -> Records:
    for batch in map(groups.of, partition.batches):
        if batch.groups is not None:
            yield (
                "groups",
                Counter(zip(batch.groups.tolist(), batch.rows.labels.tolist(), strict=True)),
            )


def _added(total: Counts, more: Counts) -> Counts:
    """It stops counting once there are too many."""
    return total + more if len(total) <= _MAX_COUNTED else total
