"""Self-tuning against MLlib's CrossValidator, 5 folds each."""

from functools import partial

from benchmarks.harness import cached, mllib, mllib_validator, race, show, start_spark
from benchmarks.worlds import paper
from pyspark_dslda import DistributedSparseLDACV
from pyspark_dslda.datasets import simulate


def main() -> None:
    frame, world = cached(simulate(start_spark(), 200_000)), paper()
    validator = mllib_validator(mllib())
    ours, model = race({"": partial(DistributedSparseLDACV().fit, frame)})[""]
    theirs, best = race({"": lambda: validator.fit(frame).bestModel}, rounds=1)[""]
    settings = len(model.summary.tuningTable())
    show(
        "Tuning, N = 200,000, d = 200",
        ["tuner", "settings", "seconds", "times faster", "error"],
        [
            ["CrossValidator on MLlib", 6, theirs, 1.0, world.error_of(best)],
            ["DistributedSparseLDACV", settings, ours, theirs / ours, world.error_of(model)],
        ],
    )


if __name__ == "__main__":
    main()
