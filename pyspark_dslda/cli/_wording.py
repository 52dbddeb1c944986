"""The library's messages name Params, and the command line's must name flags."""

import re
import shlex
from typing import Any

from pyspark_dslda._messages import Interface, Message, worded
from pyspark_dslda._settings.settings import FLAGS, OPTIONS

_FLAGS = {
    **{name: flag.name for name, flag in FLAGS.items()},
    "DistributedSparseLDACV": "--tune",
    "DistributedSparseLDA": "no --tune",
    "forcedFeatures": "--force",
    "groupCol": "--group",
    "labelCol": "--label",
    "minRows": "--min-rows",
    "siteCol": "--site",
    "weightCol": "--weight",
}
_TABLE_FLAGS = {
    "inputCols": "--features",
    "dropCols": "--drop",
    "categoricalCols": "--categorical",
    "positiveLabel": "--positive",
    "increasingFeatures": "--increasing",
    "decreasingFeatures": "--decreasing",
    "timeCol": "--time",
    "textCols": "--text",
    "overwrite": "--overwrite",
}


def _spell(param: str, value: Any) -> str:
    flag = (_FLAGS | _TABLE_FLAGS).get(param)
    if flag is None or value is False:
        return f"--param {param}" + ("" if value is None else f"={shlex.quote(str(value))}")
    if value is None or value is True:
        return flag
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return f"{flag} {text.replace(' ', '-') if param == 'way' else shlex.quote(text)}"


COMMAND_LINE = Interface("flags", _spell)

# A quoted name is the user's, and a flag is right as it is.
_PART = re.compile(
    r"""(?<!\w)'[^']*'|--param(?: \S+)?|--\S+|\b([A-Za-z]+)(?:=('[\w ]+'|\w+(?:\.\d+)?))?"""
)


def in_flags(message: str) -> str:
    if isinstance(message, Message):
        return worded(message, COMMAND_LINE)

    def reworded(match: re.Match[str]) -> str:
        name, value = match[1], (match[2] or "").strip("'")
        if name in ("way", "seed", "tune") and not value:  # Alone, these are plain words.
            return match[0]
        if name in _FLAGS and value != "False":
            return _FLAGS[name] + (
                f" {value.replace(' ', '-')}" if value not in ("", "True") else ""
            )
        is_param = name in (*OPTIONS, "thresholds", "featuresCol")
        if is_param and (value or not name.islower()):  # "method" alone is a plain word.
            return f"--param {name}" + f"={value}" * bool(value)
        return match[0]

    return message if "--param has no" in message else _PART.sub(reworded, message)
