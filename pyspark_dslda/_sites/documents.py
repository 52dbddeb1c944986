"""The files that travel: versioned JSON with a checksum. docs/format.md lists their fields."""

import hashlib
import json
import os
import re
from itertools import accumulate
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from pyspark_dslda._local.storage import LocalStorage
from pyspark_dslda._local.writer import Kind, Output

FORMAT_VERSION = 4
MAX_BYTES = 2**30
# Parsing takes about 80 bytes for each list or object. A plan of a million columns has that many.
_MAX_CONTAINERS, _MAX_DEPTH = 3_000_000, 16
_FORMAT = re.compile(r'\{\s*"format": ?"dslda ([a-z ]+)"')

_Self = TypeVar("_Self", bound="Document")


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def kind_of(content: bytes) -> str | None:
    """What a file says that it is, in any encoding of Unicode."""
    named = re.search(rb'"format": ?"dslda ([a-z ]+)"', content.replace(b"\0", b""))
    return named[1].decode() if named else None


def check_size(size: int, source: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{source} is over {MAX_BYTES >> 20:,} MB, the limit for a file that sites exchange. "
            "Check that it is the right file, or plan with fewer features."
        )


def read_file(path: str | os.PathLike[str]) -> bytes:
    check_size(Path(path).stat().st_size, os.fspath(path))
    try:
        return Path(path).read_bytes()
    except MemoryError:
        raise _out_of_memory(os.fspath(path)) from None


def _out_of_memory(source: str) -> ValueError:
    return ValueError(
        f"{source} is too large for the memory here. Check that it is the right file."
    )


def _check_nesting(text: str, source: str) -> None:
    """By the brackets alone, before anything is built of them."""
    if text.count("[") + text.count("{") <= _MAX_CONTAINERS:
        outside = re.sub(r'"[^"\\]*(?:\\.[^"\\]*)*"?|[^][{}"]+', "", text)
        depths = accumulate(1 if bracket in "[{" else -1 for bracket in outside)
        if max(depths, default=0) <= _MAX_DEPTH:
            return
    raise ValueError(
        f"{source} has over {_MAX_CONTAINERS:,} lists and objects, or nests them over "
        f"{_MAX_DEPTH} deep, as no file of dslda does. Get the file as it was written."
    )


class Document:
    _kind: ClassVar[str]
    _keys: ClassVar[dict[str, type]]  # those that are read before a round is decoded

    def __init__(self, fields: dict[str, Any]) -> None:
        self._fields = {"format": f"dslda {self._kind}", "formatVersion": FORMAT_VERSION, **fields}
        self._fields.pop("checksum", None)
        self._checksum = digest(self._fields)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a local file, whole or not at all. Only a file of the same kind is replaced."""
        kind = Kind(self._kind, rb'\{\s*"format": ?"dslda %b"' % self._kind.encode())
        Output(LocalStorage(), os.fspath(path), kind, overwrite=True).write(self._to_bytes())

    @classmethod
    def load(cls: type[_Self], path: str | os.PathLike[str]) -> _Self:
        """Read a local file. It is only ever parsed as JSON."""
        return cls._from_bytes(read_file(path), os.fspath(path))

    def _to_bytes(self) -> bytes:
        return f"{_layout({**self._fields, 'checksum': self._checksum}, '')}\n".encode()

    @classmethod
    def _from_bytes(cls: type[_Self], content: bytes, source: str) -> _Self:
        try:
            return cls._parsed(content, source)
        except MemoryError:
            raise _out_of_memory(source) from None

    @classmethod
    def _parsed(cls: type[_Self], content: bytes, source: str) -> _Self:
        # Mail and editors may change the encoding or the line ends, which changes no value.
        text = content.decode(json.detect_encoding(content), errors="replace")
        if site := re.search(r'"site": ?"([^"]*)"', text[:1000]):
            source += f" (site {site[1]!r})"
        _check_nesting(text, source)
        try:
            fields = json.loads(text)
        except ValueError:
            cut = not text.strip() or text.lstrip().startswith("{")
            what = "cut short or damaged. Get a new copy" if cut else f"not a {cls._kind}"
            raise ValueError(f"{source} is {what}.") from None
        found = fields.get("format") if isinstance(fields, dict) else None
        if found != f"dslda {cls._kind}":
            other = f"a {found[6:]}, " if str(found).startswith("dslda ") and found else ""
            raise ValueError(f"{source} is {other}not a {cls._kind}.")
        version = fields.get("formatVersion")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(
                f"{source} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade pyspark-dslda to a newer version."
            )
        document = cls(fields)
        typed = all(isinstance(fields.get(key), kind) for key, kind in cls._keys.items())
        if not typed or fields.get("checksum") != document._checksum:
            raise ValueError(
                f"{source} was edited or damaged: its checksum does not match. Get the file as it "
                "was written."
            )
        return document


class SiteSummary(Document):
    """One site's statistics for one round. It comes from `DistributedSparseLDA.summarize`."""

    _kind = "site summary"
    _keys: ClassVar = {
        **dict.fromkeys(("site", "request", "step"), str),
        **dict.fromkeys(("round", "numFeatures", "skippedRows"), int),
        **dict.fromkeys(("classNames", "classRows", "fingerprint"), list),
    }

    @property
    def site(self) -> str:
        return self._fields["site"]

    @property
    def round(self) -> int:
        return self._fields["round"]

    @property
    def numRows(self) -> int:
        return sum(self._fields["classRows"])

    @property
    def withheld(self) -> list[str]:
        """The features that the site kept to itself, as too few of its rows stand out in them."""
        return self._named(self._fields.get("withheld", []))

    def _named(self, features: list[int]) -> list[str]:
        names = self._fields["featureNames"]
        return [f"{names}_{j}" if isinstance(names, str) else names[j] for j in features]

    @property
    def _unsent(self) -> int:
        """How many candidates vary at the site, and are left out of its covariance."""
        result = self._fields["result"] or {}
        if "sent" not in result:
            return 0
        return sum(each > 0 for each in result["marginals"]["variances"]) - len(result["sent"])

    def _remarks(self) -> list[str]:
        """What both ends are told of what was not sent."""
        remarks, names = [], [*map(repr, self.withheld)]
        if names:
            more = f" and {len(names) - 10:,} more" * (len(names) > 10)
            remarks.append(
                f"Site {self.site!r} withheld {', '.join(names[:10])}{more}, as the values of a "
                "few rows would show. The other sites' data serve for them."
            )
        if count := self._fields.get("rowsLeftOut"):
            remarks.append(
                f"Site {self.site!r} left out {count:,} row(s) that stand alone, in a rare or wild "
                "value or in a sum of columns, and whose values would show."
            )
        if self._unsent:
            remarks.append(
                f"Site {self.site!r} left {self._unsent:,} candidate(s) out of its covariance, as "
                "its rows would show. The other sites' correlations serve for them."
            )
        return remarks

    def __repr__(self) -> str:
        return f"SiteSummary(site={self.site!r}, round={self.round}, numRows={self.numRows})"


class SiteRequest(Document):
    """What the sites are to compute next. It comes from `DistributedSparseLDA.nextRequest`."""

    _kind = "site request"
    _keys: ClassVar = {"round": int, "id": str, "sites": list, "numFeatures": int, "ask": dict}

    @property
    def round(self) -> int:
        return self._fields["round"]

    @property
    def sites(self) -> list[str]:
        """Those that must answer it."""
        return list(self._fields["sites"])

    def _began(self, site: str) -> int:
        """The version of the site's first summary.

        Later ones must pass that version's check, or the difference between two would be rows.
        """
        if site in self._fields.get("keepRows", []):  # as version 3 says it
            return 2
        usual = self._fields["formatVersion"] if self.round > 1 else FORMAT_VERSION
        return dict(zip(self.sites, self._fields.get("versions", []), strict=False)).get(
            site, usual
        )

    def __repr__(self) -> str:
        return f"SiteRequest(round={self.round}, sites={self.sites})"


def _layout(value: Any, indent: str) -> str:
    """A line for each field, and for each entry of a list of objects."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = (f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False)
