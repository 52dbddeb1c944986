"""Weka's ARFF, by the parser that scikit-learn uses."""

import re

import pandas as pd

_QUOTED = r"""'(?:\\.|[^'\\\n])*'|"(?:\\.|[^"\\\n])*\""""
_TYPE = re.compile(rf"(?im)^([ \t]*@attribute\s+(?:{_QUOTED}|\S+)\s+)(date\b.*|integer\b)")


def read_arff(text: str) -> tuple[pd.DataFrame, list[str]]:
    """The table, and the columns that it declares as nominal."""
    text = re.sub(rf"({_QUOTED})|[ \t]*%.*", r"\1", text.replace("\r\n", "\n"))  # comments
    rows = re.sub(_QUOTED, "''", re.split(r"(?im)^\s*@data\b", text)[-1])
    if re.search(r"(?m),\s*\{[^{}\n]*\}\s*$", rows):
        raise ValueError("its rows have weights, which the command line does not take")
    import arff

    # The parser knows no dates, and would round an "integer", which Weka takes for any number.
    text = _TYPE.sub(lambda m: m[1] + ("string" if m[2][0] in "dD" else "numeric"), text)
    found = arff.loads(text)
    frame = pd.DataFrame(found["data"], columns=[name for name, _ in found["attributes"]])
    return frame, [name for name, kind in found["attributes"] if isinstance(kind, list)]
