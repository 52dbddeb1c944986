import copy
import json
import pickle

import numpy as np
import pytest

from pyspark_dslda._messages import (
    PARAMS,
    Message,
    by_interface,
    from_json,
    joined,
    option,
    to_json,
    worded,
)
from pyspark_dslda._tables.sentences import SKLEARN
from pyspark_dslda.cli._wording import COMMAND_LINE

NOTE = Message(
    "{name!r} has {rows:,} rows. Set {@way='one round'} or {@regScale=0.5}, or {remedy}{more}.",
    code="few_rows",
    name="{@way} groupCol --drop",
    rows=np.int64(1200),
    remedy=joined(" or ", [option("dropCols", ["a b", "c"]), option("groupCol")]),
    more=by_interface(flags=", or pass --transpose"),
)
START = "'{@way} groupCol --drop' has 1,200 rows. Set "
IN_FLAGS = (
    "--way one-round or --param regScale=0.5, or --drop 'a b,c' or --group, or pass --transpose."
)


@pytest.mark.parametrize(
    ("interface", "end"),
    [
        (PARAMS, "way='one round' or regScale=0.5, or dropCols=['a b', 'c'] or groupCol."),
        (SKLEARN, "way='one round' or regScale=0.5, or DataFrame.drop or groups."),
        (COMMAND_LINE, IN_FLAGS),
    ],
)
def test_each_interface_words_the_options_and_leaves_the_users_text(interface, end):
    assert worded(NOTE, interface) == START + end
    assert worded(worded(NOTE, COMMAND_LINE), interface) == START + end


@pytest.mark.parametrize(
    "trip",
    [
        copy.deepcopy,
        lambda note: pickle.loads(pickle.dumps(ValueError(note))).args[0],
        lambda note: from_json(json.loads(json.dumps(to_json(note)))),
    ],
)
def test_a_message_keeps_its_code_and_fields(trip):
    back = trip(NOTE)
    assert (back, back.code, back.fields["rows"]) == (NOTE, "few_rows", 1200)
    assert worded(back, COMMAND_LINE) == START + IN_FLAGS
    assert trip("an old {note}") == "an old {note}"


def test_a_stored_template_reaches_no_attribute():
    with pytest.raises(KeyError):
        from_json({"code": "", "template": "{a.__class__}", "fields": {"a": 1}})
