"""Runs the named benchmarks, or all of them, each in a process of its own."""

import os
import subprocess
import sys

SPEED = (
    *("large", "paper_way", "flight_curves", "width", "real_speed", "fits", "shards"),
    *("solvers", "auto_solver", "gene_tables", "raw_table", "transform", "interfaces"),
    "table_options",
)
ACCURACY = ("simulation", "error_bars", "real_data", "tables", "hospitals")

names = sys.argv[1:] or [*SPEED, *ACCURACY]
if unknown := set(names) - {*SPEED, *ACCURACY}:
    sys.exit(f"There is no benchmark {min(unknown)!r}. There are: {', '.join(SPEED + ACCURACY)}.")
# One BLAS thread a process, as Spark sets it for a task of one core.
environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
for name in names:
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=environment, check=True)
