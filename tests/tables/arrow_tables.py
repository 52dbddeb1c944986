"""Random tables with a column of each Arrow type that people have."""

import datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa

_DAY, _FAR = datetime.date(2021, 3, 1), [datetime.date(1, 1, 1), datetime.date(9999, 12, 31)]


def _times(rng, n, unit, zone=None):
    ticks = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[unit]
    return pa.array(rng.integers(-(10**9) * ticks, 2 * 10**9 * ticks, n), pa.timestamp(unit, zone))


def _late(rng, n):
    return pa.array(rng.integers(0, 253 * 10**15, n), pa.timestamp("us", "UTC"))  # to the year 9987


def _words(rng, n):
    return rng.choice(["Köln", "a, b", 'say "no"', "two\nlines", " 東京"], n).tolist()


def _records(rng, n, at):
    return pa.StructArray.from_arrays([pa.array(_words(rng, n)), at], ["where", "at"])


#: Those that Spark has too.
SPARKS = {
    "flag": lambda rng, n: pa.array(rng.random(n) < 0.5),
    "tiny": lambda rng, n: pa.array(rng.integers(-9, 9, n), pa.int8()),
    "single": lambda rng, n: pa.array(rng.integers(-99, 99, n) / 4, pa.float32()),
    "amount": lambda rng, n: pa.array(
        [Decimal(int(cents)) / 100 for cents in rng.integers(0, 10**6, n)], pa.decimal128(12, 2)
    ),
    "word": lambda rng, n: pa.array(_words(rng, n)),
    "day": lambda rng, n: pa.array(rng.choice([_DAY, *_FAR], n).tolist()),
    "until": lambda rng, n: pa.array(
        [
            datetime.datetime.combine(day, datetime.time(2, 30))
            for day in rng.choice([_DAY, *_FAR], n)
        ]
    ),
    "instant": lambda rng, n: _times(rng, n, "us", "UTC"),
    "bytes": lambda rng, n: pa.array([rng.bytes(3) for _ in range(n)]),
    "tags": lambda rng, n: pa.array([_words(rng, rng.integers(3)) for _ in range(n)]),
    "record": lambda rng, n: _records(rng, n, _times(rng, n, "us", "UTC")),
    "pairs": lambda rng, n: pa.array(
        [[("k", at)] for at in range(n)], pa.map_(pa.string(), pa.int32())
    ),
}
#: Those that Spark reads as another type.
NEARLY_SPARKS = {
    "count": lambda rng, n: pa.array(rng.integers(0, 255, n), pa.uint8()),
    "huge": lambda rng, n: pa.array(rng.integers(0, 9, n, np.uint64) * np.uint64(2**61 - 1)),
    "long word": lambda rng, n: pa.array(_words(rng, n), pa.large_string()),
    "category": lambda rng, n: pa.array(_words(rng, n)).dictionary_encode(),
    "stay": lambda rng, n: pa.array(rng.integers(0, 10**6, n), pa.duration("s")),
    "wait": lambda rng, n: pa.array(rng.integers(0, 10**12, n), pa.duration("ns")),
    "tick": lambda rng, n: _times(rng, n, "ns"),
    "in Tokyo": lambda rng, n: _times(rng, n, "ns", "Asia/Tokyo"),
    "in Paris": lambda rng, n: _times(rng, n, "ms", "Europe/Paris"),
    "visit": lambda rng, n: _records(rng, n, _times(rng, n, "ns", "Asia/Tokyo")),
    "nothing": lambda rng, n: pa.nulls(n),
}
#: Those that Spark cannot read.
NOT_SPARKS = {
    "clock": lambda rng, n: pa.array(rng.integers(0, 3, n) * 10**10, pa.time64("us")),
    "grade": lambda rng, n: pa.DictionaryArray.from_arrays(
        rng.integers(0, 3, n, np.int8), ["low", "mid", "high"], ordered=True
    ),
}
#: For INT96, in which PyArrow 14 writes times before 1970 wrongly.
LATE_INSTANTS = {
    "ends": _late,
    "contract": lambda rng, n: _records(rng, n, _late(rng, n)),
}
ALL = SPARKS | NEARLY_SPARKS | NOT_SPARKS


def random_table(seed, makers, rows=120):
    """With gaps, in any order, beside the columns `id`, `x` and `y`."""
    rng = np.random.default_rng(seed)
    y = np.arange(rows) % 2
    columns = {"id": pa.array(range(rows)), "x": pa.array((rng.normal(size=rows) + 2 * y).round(4))}
    for name in rng.permutation([*makers]).tolist():
        kept = pa.array(range(rows), mask=rng.random(rows) < 0.1)
        columns[name] = makers[name](rng, rows).take(kept)
    return pa.table(columns | {"y": np.array(["no", "yes"])[y].tolist()})
