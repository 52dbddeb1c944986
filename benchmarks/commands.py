"""Each command on the demo's table, in a new process, beside importing pandas and SciPy."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import race, show

_TABLE = Path(__file__).parents[1] / "data" / "breast_cancer.csv"
_IMPORTS = "import pandas, scipy.linalg, scipy.optimize, scipy.sparse, scipy.special"
_COMMANDS = {
    "train": [_TABLE, "--label=diagnosis", "--model=model"],
    "predict": [_TABLE, "--model=model", "--output=out.csv"],
    "report": ["--input", _TABLE, "--model=model", "--output=report.html"],
    "site": [_TABLE, "--plan=plan.json", "--name=north", "--output=north.json"],
}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments: object) -> None:
            command = [sys.executable, *map(str, arguments)]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)

        dslda = partial(python, "-m", "pyspark_dslda")
        dslda("plan", _TABLE, "--label=diagnosis", "--output=plan.json")
        entrants = {"imports": partial(python, "-c", _IMPORTS)}
        for name, flags in _COMMANDS.items():
            entrants[name] = partial(dslda, name, *flags, "--overwrite")
            entrants[f"{name} on Spark"] = partial(entrants[name], "--master=local[*]")
        took = {name: pair[0] for name, pair in race(entrants, 5, long_enough=5).items()}
    rows = (
        [name, own := took[name], own / took["imports"], far := took[f"{name} on Spark"], far / own]
        for name in _COMMANDS
    )
    header = ["command", "seconds", "times the imports", "seconds on Spark", "times faster"]
    show(f"Commands on 569 rows; the imports take {took['imports']:.2f} s", header, rows)


if __name__ == "__main__":
    main()
