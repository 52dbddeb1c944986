"""Messages on a table name the command line's flags, and those of Python must name its own."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from pyspark_dslda._cells.names import TURN_HINT
from pyspark_dslda._messages import PARAMS as TABLE_LDA
from pyspark_dslda._messages import Message, keywords, worded
from pyspark_dslda._settings.settings import OPTIONS
from pyspark_dslda.core._errors import Refusal

#: For the flags that `TableLDA` has a Param for.
PARAMS = {
    "features": "inputCols",
    "drop": "dropCols",
    "categorical": "categoricalCols",
    "force": "forcedFeatures",
    "positive": "positiveLabel",
    **{role: f"{role}Col" for role in ("label", "site", "group", "weight", "fold")},
}
SKLEARN = keywords(
    "sklearn",
    {
        "inputCols": "forcedFeatures",
        "dropCols": "DataFrame.drop",
        "categoricalCols": "astype('category')",
        "groupCol": "groups",
    },
)
# Advice that only the command line can take, and what stands in its place.
_CLAUSES = {
    rf"\s{re.escape(TURN_HINT)}": "",
    r", or pass --(missing|replace)=.* if that is what they mean": "",
    r"pass --decimal point or --decimal comma": "convert the column to numbers",
    r", or pass --decimal": "",
    r"; --(positive-above|not-missing)\b.*": "",
    r"(?<=Mend those rows), .*": ".",
    r"use --param forcedFeatures.*": "fit on the vectors themselves",
}
# A quoted name is the user's. A flag's own value goes, as the message has named those columns.
_PART = re.compile(
    r"""(?<!\w)'[^']*'|(pass )?--([a-z]+)"""
    r"""(?: (?!or |and |is |takes |names )(?:'[^']*'|[^\s()]*[^\s().,;]))?"""
)


def in_python(message: str, names: Mapping[str, str] = PARAMS) -> str:
    if isinstance(message, Message):
        template = message.template[:1].upper() + message.template[1:]
        sentence = Message(template, code=message.code, **message.fields)
        return worded(sentence, TABLE_LDA if names is PARAMS else SKLEARN)

    def reworded(match: re.Match[str]) -> str:
        return "use " * bool(match[1]) + names[match[2]] if match[2] in names else match[0]

    for clause, other in _CLAUSES.items():
        message = re.sub(clause, other, message)
    start = message.partition(" ")[0]
    if start.isalpha() and start.islower() and start not in (*OPTIONS, "thresholds"):
        message = message[0].upper() + message[1:]
    return _PART.sub(reworded, message)


@contextmanager
def errors_in_python(names: Mapping[str, str] = PARAMS) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if type(error) in (ValueError, Refusal) and error.args and isinstance(error.args[0], str):
            error.args = (in_python(error.args[0], names),)
        raise


def as_sentences(notes: Iterable[str], names: Mapping[str, str] = PARAMS) -> list[str]:
    """It also warns of each, but of gaps, which are no surprise."""
    texts = [in_python(note, names) for note in dict.fromkeys(notes)]
    sentences = [_with_full_stop(text, names) for text in texts]
    for sentence in sentences:
        if "missing value(s)" not in sentence:
            warnings.warn(sentence, stacklevel=4)
    return sentences


def _with_full_stop(text: str, names: Mapping[str, str]) -> str:
    if text[-1] in ".?":
        return text
    if not isinstance(text, Message):
        return text + "."
    return in_python(Message(text.template + ".", code=text.code, **text.fields), names)
