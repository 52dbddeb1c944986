"""How the command line names the options that Python knows as Params."""

import shlex
from typing import Any

from pyspark_dslda._messages import Interface
from pyspark_dslda._settings.settings import FLAGS

_FLAGS = {
    **{name: flag.name for name, flag in FLAGS.items()},
    "DistributedSparseLDACV": "--tune",
    "DistributedSparseLDA": "no --tune",
    "categoricalCols": "--categorical",
    "decreasingFeatures": "--decreasing",
    "dropCols": "--drop",
    "forcedFeatures": "--force",
    "groupCol": "--group",
    "increasingFeatures": "--increasing",
    "inputCols": "--features",
    "labelCol": "--label",
    "minRows": "--min-rows",
    "positiveLabel": "--positive",
    "siteCol": "--site",
    "textCols": "--text",
    "timeCol": "--time",
    "weightCol": "--weight",
}


def _spell(param: str, value: Any) -> str:
    if (flag := _FLAGS.get(param)) is None or value is False:
        return f"--param {param}" + ("" if value is None else f"={shlex.quote(str(value))}")
    if value is None or value is True:
        return flag
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return f"{flag} {text.replace(' ', '-') if param == 'way' else shlex.quote(text)}"


COMMAND_LINE = Interface("flags", _spell)
