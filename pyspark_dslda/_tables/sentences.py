"""Messages on a table are in lower case, for the command line. Python gets sentences."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pyspark_dslda._messages import PARAMS, Interface, Message, code_of, keywords, worded
from pyspark_dslda.core._errors import Refusal

SKLEARN = keywords(
    "sklearn",
    {
        "inputCols": "forcedFeatures",
        "dropCols": "DataFrame.drop",
        "categoricalCols": "astype('category')",
        "groupCol": "groups",
    },
)


@contextmanager
def errors_in_python(interface: Interface = PARAMS) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if type(error) in (ValueError, Refusal) and error.args and isinstance(error.args[0], str):
            error.args = (_sentence(error.args[0], "", interface),)
        raise


def as_sentences(notes: Iterable[str], interface: Interface = PARAMS) -> list[str]:
    """It also warns of each, but of gaps, which are no surprise."""
    ends = {note: "" if worded(note, interface).endswith((".", "?")) else "." for note in notes}
    sentences = [_sentence(note, end, interface) for note, end in ends.items()]
    for sentence in sentences:
        if code_of(sentence) != "gaps":
            warnings.warn(sentence, stacklevel=4)
    return sentences


def _sentence(text: str, end: str, interface: Interface) -> str:
    """A start that is a field, such as an option's name, stays as it is."""
    own = text.template if isinstance(text, Message) else text
    own = (own[0].upper() + own[1:] if own.partition(" ")[0].islower() else own) + end
    if not isinstance(text, Message):
        return own
    return worded(Message(own, code=text.code, **text.fields), interface)
