"""The library's messages name Params, and the command line's must name flags."""

import re

from pyspark_dslda import DistributedSparseLDACV

_FLAGS = {
    "DistributedSparseLDACV": "--tune",
    "DistributedSparseLDA": "no --tune",
    "featureTransform": "--transform",
    "forcedFeatures": "--force",
    "groupCol": "--group",
    "labelCol": "--label",
    "logisticRefit": "--logistic",
    "minRows": "--min-rows",
    "numPartitions": "--partitions",
    "numTopFeatures": "--top",
    "refine": "--refine",
    "siteCol": "--site",
}
# A quoted name is the user's, and a flag is right as it is.
_PART = re.compile(
    r"""(?<!\w)'[^']*'|--param(?: \S+)?|--\S+|\b([A-Za-z]+)(?:=('\w+'|\w+(?:\.\d+)?))?"""
)


def in_flags(message: str) -> str:
    def reworded(match: re.Match[str]) -> str:
        name, value = match[1], (match[2] or "").strip("'")
        if name in _FLAGS and value != "False":
            return _FLAGS[name] + (f" {value}" if value not in ("", "True") else "")
        is_param = name and "doc" in dir(getattr(DistributedSparseLDACV, name, None))
        if is_param and (value or not name.islower()):  # "method" alone is a plain word.
            return f"--param {name}" + f"={value}" * bool(value)
        return match[0]

    return message if "--param has no" in message else _PART.sub(reworded, message)
